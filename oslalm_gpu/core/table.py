"""A row of the tables of corrections and of priors. It names its class, so that ``--help`` imports none."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, make_dataclass
from importlib import import_module
from typing import Any

from .options import Options


@dataclass(frozen=True)
class Row:
    path: str
    """Of its class, as in "oslalm_gpu.prepare.detector.drift:Drift"."""
    switch: str | None = None
    """The option that turns it on. Without one it always is."""
    options: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    """Those that it adds, each as (type, ``option(...)``). They become flags, config keys and keywords."""
    whole_scan: bool = False
    """Whether it needs all the rays, however small the grid."""

    def is_on(self, options: Options) -> bool:
        value = self.switch is None or getattr(options, self.switch)
        return callable(value) or bool(value)

    def load(self) -> Any:
        module, _, name = self.path.partition(":")
        return getattr(import_module(module), name)


def added_options(title: str, rows: Iterable[Row]) -> Any:
    """The rows' options as one group. They go by keyword only, so a new one moves no other's place."""
    specs = [(name, kind, spec) for row in rows for name, (kind, spec) in row.options.items()]
    namespace = {"__doc__": title, "__module__": __name__}
    return make_dataclass(title, specs, bases=(Options,), namespace=namespace, frozen=True, kw_only=True)

"""Flags and config keys, made from the dataclasses of options."""

import inspect
import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from ..core.errors import InputError, naming
from ..core.options import Options, alternatives, check_names
from ..io.options import GeometryOptions, OutputOptions, ProjectionOptions, ReadOptions
from ..model.settings import (
    DeviceSettings,
    GridSettings,
    HistorySettings,
    JobOptions,
    ObjectiveSettings,
    PriorSettings,
    RefinementSettings,
    Settings,
    SolverSettings,
)
from ..prepare.options import Corrections
from .help_page import show_all_flags

READING = (ProjectionOptions, GeometryOptions, Corrections)
SOLVING = (
    GridSettings,
    ObjectiveSettings,
    PriorSettings,
    SolverSettings,
    RefinementSettings,
    DeviceSettings,
    HistorySettings,
)
GROUPS: tuple[type[Options], ...] = (Settings, JobOptions, ReadOptions, Corrections, OutputOptions)


_HELP_ALL = inspect.Parameter(
    "help_all",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        bool | None,
        typer.Option(
            "--help-all",
            help="Show every flag and exit.",
            callback=show_all_flags,
            is_eager=True,
            show_default=False,
        ),
    ],
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _flag_type(kind: Any) -> Any:
    """What the parser converts to. Anything less plain arrives as text, for the dataclass to convert."""
    parts = [part for part in alternatives(kind) if part is not NoneType]
    fixed_tuple = get_origin(parts[0]) is tuple and Ellipsis not in get_args(parts[0])
    return parts[0] if len(parts) == 1 and (fixed_tuple or parts[0] in (bool, int, float)) else str


def _parameters(group: type[Options]) -> Iterator[inspect.Parameter]:
    for spec in fields(group):
        kind, text, name = group.kinds()[spec.name], spec.metadata["help"], flag(spec.name)
        words = [
            word for part in alternatives(kind) if get_origin(part) is Literal for word in get_args(part)
        ]
        plain = _flag_type(kind)
        if words and not spec.metadata["metavar"]:
            text += f" One of {', '.join(words)}."
        if spec.default is not None and spec.default is not False:
            text += f" Default: {'on' if spec.default is True else spec.default}."
        described = typer.Option(
            f"{name}/--no-{name[2:]}" if plain is bool else name,
            help=text,
            metavar=spec.metadata["metavar"] or {int: "N", float: "X", str: "NAME"}.get(plain),
            show_default=False,
            rich_help_panel=(group.__doc__ or "").partition("\n")[0],
        )
        annotation = Annotated[plain | None, described]  # type: ignore[valid-type]
        yield inspect.Parameter(
            spec.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )


def with_flags(*groups: type[Options]) -> Callable[[Any], Any]:
    """Give a command a flag for each option. They arrive in its ``**flags``, as None unless given."""

    def decorate(command: Any) -> Any:
        own = [
            part for part in inspect.signature(command).parameters.values() if part.kind != part.VAR_KEYWORD
        ]
        parameters = own + [part for group in groups for part in _parameters(group)] + [_HELP_ALL]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {part.name: part.annotation for part in parameters}
        return command

    return decorate


def gather(config: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The config's values under the flags'. Paths in a config are relative to it."""
    values: dict[str, Any] = {}
    if config is not None:
        from ..io.files.text import read_toml

        with naming(config):
            for key, value in _flattened(read_toml(config)):
                if key in values:
                    raise InputError(f"{key} is given twice; keep one.")
                values[key] = value
            check_names(values, *GROUPS)
            values = {key: _checked(key, value, config.parent) for key, value in values.items()}
    return values | {name: value for name, value in flags.items() if value is not None}


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables only group a config's keys, and a key may be spelt like its flag."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield key.replace("-", "_"), value


def _checked(key: str, value: Any, folder: Path) -> Any:
    group = next(group for group in GROUPS if key in group.kinds())
    value = group.checked(key, value)
    if group.kinds()[key] is Any:  # A volume, which a config can only name.
        value = Path(str(value))
    if isinstance(value, tuple) and all(isinstance(item, Path) for item in value):
        return tuple(folder / item for item in value)
    return folder / value if isinstance(value, Path) else value


def as_flags(values: Mapping[str, Any]) -> str:
    return shlex.join(as_arguments(values))


def as_arguments(values: Mapping[str, Any]) -> list[str]:
    """The flags that give these values."""
    kinds = {name: kind for group in GROUPS for name, kind in group.kinds().items()}
    arguments = []
    for name, value in values.items():
        items = list(map(str, value)) if isinstance(value, tuple | list) else [str(value)]
        if isinstance(value, bool):
            arguments.append(flag(name if value else f"no_{name}"))
        elif _flag_type(kinds[name]) is str:
            arguments += [flag(name), ",".join(items)]
        else:
            arguments += [flag(name), *items]
    return arguments

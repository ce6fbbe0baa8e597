"""From counts to line integrals and weights that a solver can trust: corrections and calibration.

The names in ``__all__`` are public. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Corrections": "options",
    "axis_of": "axis",
    "convert_counts": "counts",
    "correct": "pipeline",
    "correct_beam_hardening": "pipeline",
    "estimate_axis": "calibration",
    "fill_gaps": "gaps",
    "mask_outliers": "pipeline",
    "remove_drift": "pipeline",
    "remove_rings": "pipeline",
    "with_axis": "axis",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__

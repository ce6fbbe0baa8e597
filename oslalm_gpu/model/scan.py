"""A scan in memory."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..core.arrays import Float32, Indices, as_float32, chunks
from ..core.errors import InputError
from ..core.messages import note
from ..core.threads import each_chunk
from .geometry import Geometry
from .geometry.frame import Frame
from .geometry.vectors import split_key

_AXES = "view, row, column"
LARGEST_LINE_INTEGRAL = 50.0
"""No detector resolves a transmission of exp(−50): typical values beyond it are of another kind."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scan:
    """A scan's data with their geometry. Index it like its arrays to crop it or to select views.

    A sample that is not finite, or whose weight is not positive, gets weight 0 and a finite value. The
    caller's arrays are shared if they are fit for use, and never changed.

    Args:
        line_integrals: y = log(flat / counts), as (view, row, column).
        geometry: Where each view's source and pixels are.
        weights: Each sample's inverse variance, of any scale, as (view, row, column). Default: exp(−y).
        mu_water: Water's attenuation in 1/mm, for HU.
        metadata: JSON values to pass on to the volume.
    """

    line_integrals: Float32
    geometry: Geometry
    weights: Float32
    mu_water: float | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """What a reader passes on to the volume writers, as JSON values."""
    _borrowed: ClassVar[bool] = False
    """Whether the arrays are a part of another scan's."""
    _warnings: ClassVar[tuple[str, ...] | None] = None
    """What reading and correcting it warned of. A file does not keep that, as options may mend it."""

    def __init__(
        self,
        line_integrals: Any,
        geometry: Geometry,
        weights: Any = None,
        mu_water: float | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        values = as_float32(line_integrals, "line_integrals", geometry.shape, _AXES)
        if mu_water is not None and not 0 < mu_water < np.inf:
            raise InputError(f"mu_water is {mu_water}; give water's attenuation in 1/mm, about 0.02.")
        if weights is None:
            with np.errstate(over="ignore"):
                weights = np.negative(values)
                np.exp(weights, out=weights)
        values, weights = _usable(values, as_float32(weights, "weights", geometry.shape, _AXES))
        _set(
            self,
            line_integrals=values,
            geometry=geometry,
            weights=weights,
            mu_water=None if mu_water is None else float(mu_water),
            metadata=dict(metadata or {}),
        )

    def __getitem__(self, key: Any) -> "Scan":
        views, rows, columns = split_key(key)
        values, weights = (
            np.ascontiguousarray(array[views, rows, columns]) for array in (self.line_integrals, self.weights)
        )
        # The metadata say which corrections the arrays have had, so they are shared if the arrays are.
        borrowed = np.may_share_memory(values, self.line_integrals)
        return twin(
            self,
            geometry=self.geometry[key],
            line_integrals=values,
            weights=weights,
            metadata=self.metadata if borrowed else dict(self.metadata),
            _borrowed=borrowed,
        )

    def read(self, views: slice | Indices = slice(None), rows: slice = slice(None)) -> "Scan":
        """The part with these ``views`` and ``rows``."""
        return self[views, rows]

    def bin(self, rows: int = 1, columns: int = 1) -> "Scan":
        """Merge ``rows`` × ``columns`` pixels into the mean of the usable ones, with its inverse variance."""
        geometry = self.geometry.bin(rows, columns)
        values, weights = np.empty(geometry.shape, np.float32), np.empty(geometry.shape, np.float32)

        def total(array: Any) -> Float32:
            array = array[:, : geometry.rows * rows, : geometry.columns * columns]
            merged = sum(array[:, row::rows] for row in range(rows))
            return np.asarray(sum(np.asarray(merged)[:, :, column::columns] for column in range(columns)))

        for views in chunks(geometry.views, self.line_integrals[0].size):
            usable = (self.weights[views] > 0).astype(np.float32)
            count = total(usable)
            values[views] = total(self.line_integrals[views] * usable) / np.maximum(count, 1)
            variance = total(usable / np.maximum(self.weights[views], np.float32(1e-30)))
            weights[views] = count**2 / np.where(count > 0, variance, 1)
        return twin(Scan(values, geometry, weights, self.mu_water, self.metadata), _warnings=self._warnings)

    def __repr__(self) -> str:
        return f"Scan({self.geometry!r}, mu_water={self.mu_water})"


def _set(scan: Scan, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(scan, name, value)


def twin(scan: Scan, **changes: Any) -> Scan:
    """Like ``dataclasses.replace``, for values that need no check. All else is shared."""
    other = copy(scan)
    _set(other, **changes)
    return other


def in_frame(scan: Scan, frame: Frame) -> Scan:
    """The same rays. The arrays are shared, unless the images are transposed."""
    names = ("line_integrals", "weights") if frame.transposed else ()
    swapped = {name: np.ascontiguousarray(getattr(scan, name).swapaxes(1, 2)) for name in names}
    return twin(scan, geometry=frame.geometry(scan.geometry), **swapped)


def changeable(scan: Scan) -> Scan:
    """The scan itself, or a copy if its arrays are read-only or a part of another scan's."""
    if not scan._borrowed and scan.line_integrals.flags.writeable and scan.weights.flags.writeable:
        return scan
    arrays = {"line_integrals": scan.line_integrals.copy(), "weights": scan.weights.copy()}
    return twin(scan, **arrays, metadata=dict(scan.metadata), _borrowed=False)


def overwrite(scan: Scan, other: Scan) -> None:
    """Make a scan another one. Only for the functions of ``prepare``, which promise to work in place."""
    _set(scan, **vars(other))


def warnings_of(scan: Scan) -> tuple[str, ...] | None:
    """What was warned of while a scan was read and corrected; None if it has not been."""
    return scan._warnings


def with_warnings(scan: Scan, texts: Iterable[str]) -> Scan:
    """They stay with the scan and its parts."""
    return twin(scan, _warnings=tuple(dict.fromkeys([*(scan._warnings or ()), *texts])))


def _usable(values: Float32, weights: Float32) -> tuple[Float32, Float32]:
    """Give bad samples weight 0 and value 0, in copies made at the first one."""

    def if_spoilt(views: slice) -> slice | None:
        y, w = values[views], weights[views]
        return None if np.isfinite([y.min(), y.max(), w.max()]).all() and w.min() >= 0 else views

    count = 0
    for views in filter(None, each_chunk(if_spoilt, len(values), values[0].size, 1 << 22)):
        y, w = values[views], weights[views]
        bad = ~(np.isfinite(y) & np.isfinite(w) & (w >= 0))
        if not count:
            values, weights = values.copy(), weights.copy()
        count += int(bad.sum())
        values[views][bad] = weights[views][bad] = 0
    if count:
        note(f"{count:,} samples are not finite or have a negative weight; they get weight 0.")
    return values, weights

"""Volumes that a user gives on the returned grid, and the way between that grid and the solved one."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.interface import Images, Volume
from ..core.arrays import Float32, Float64, Mask, Region, as_float32, chunks
from ..core.errors import InputError, naming
from ..model.geometry import Grid
from ..model.result import Result
from ..model.settings import VOLUME_SETTINGS
from ..plan.plan import Plan
from ..solvers.distance import OBJECT_FROM


class UserVolumes:
    """Each is read and checked at once, and let go when it has been used."""

    def __init__(self, plan: Plan) -> None:
        self._plan, whole = plan, plan.whole or plan
        self._first = round((plan.grid.origin[0] - whole.grid.origin[0]) / whole.grid.voxel_size[0])
        """Of a slab, its first slice in the volumes, which are on the whole grid."""
        self.start, self.support, self.reference, self._region = (
            read_user_volume(name, getattr(whole.settings, name), whole.grid, whole.statistics.attenuation)
            for name in VOLUME_SETTINGS
        )

    @property
    def arrays(self) -> dict[str, Float32 | None]:
        """Those that change the result."""
        return {"start": self.start, "support": self.support}

    def upload_start(self, images: Images, x: Volume, slices: range) -> None:
        """Put the start, if there is one, over these slices of x."""
        start, self.start = self.start, None
        if start is not None:
            for part, region in returned_regions(self._plan, slices):
                images.upload(_refined(start[self._first :][part], self._plan), x, region)

    def take_support(self) -> Mask | None:
        """On the whole domain; the margin continues the grid's faces."""
        support, self.support, plan = self.support, None, self._plan
        if support is None:
            return None
        finer, (z, *sides) = plan.oversampling[0], plan.region
        slices = self._first + (np.arange(plan.domain.grid.shape[0]) - z.start) // finer
        inside = _refined((support != 0)[slices.clip(0, len(support) - 1)], plan, axes=(1, 2))
        margins = [
            (part.start, count - part.stop)
            for part, count in zip(sides, plan.domain.grid.shape[1:], strict=True)
        ]
        return np.pad(inside, [(0, 0), *margins], mode="edge")

    def squared_errors(self, piece: Float32, slices: slice) -> Float64:
        """(Σ (piece − reference)², voxels) in the reference's region, and the same everywhere."""
        assert self.reference is not None
        slices = slice(self._first + slices.start, self._first + slices.stop)
        reference, level = self.reference[slices], OBJECT_FROM * self._plan.statistics.attenuation
        inside = reference > level if self._region is None else self._region[slices] != 0
        squares = np.square(piece - reference)
        return np.array([(part.sum(dtype=float), part.size) for part in (squares[inside], squares)])


def read_user_volume(name: str, value: Any, ours: Grid, attenuation: float = np.inf) -> Float32 | None:
    """The setting ``name`` as an array on our grid, from a file, a Result or an array."""
    label, grid = name, None
    if value is None:
        return None
    if isinstance(value, str | os.PathLike):
        from ..io.volumes.reading import read_with_grid

        label = os.fspath(value)
        value, grid = read_with_grid(label)
    elif isinstance(value, Result):
        value, grid = value.volume, value.grid
    with naming(label):
        if grid is not None:
            _check_same_grid(name, grid, ours)
        volume = as_float32(value, name, ours.shape, "z, y, x")
        if not np.isfinite(volume).all():
            raise InputError(f"{name} holds values that are not finite; replace them.")
        if name in ("support", "reference_region") and not volume.any():
            raise InputError(f"{name} is 0 everywhere; mark the voxels that count with 1.")
        if name in ("start", "reference") and np.abs(volume).mean() > 100 * attenuation:
            raise InputError(f"{name} is far denser than the scan allows, and may be in HU; give it in 1/mm.")
    return volume


def _check_same_grid(name: str, its: Grid, ours: Grid) -> None:
    # A hundredth of a voxel shows in no image, and NIfTI keeps places to seven digits only.
    slack = 0.01 * np.array(ours.voxel_size)[:, None] + 1e-6 * np.abs(ours.bounds).max()
    if its.shape != ours.shape or (np.abs(its.bounds - ours.bounds) > slack).any():
        raise InputError(
            f"{name} is on another grid: {_in_words(its)}, where the run has {_in_words(ours)}. "
            "Give its shape, voxel_size and center, or resample it."
        )


def _in_words(grid: Grid) -> str:
    shape, size, center = (
        [f"{round(value, 9) + 0:.7g}" for value in part]
        for part in (grid.shape, grid.voxel_size, grid.center)
    )
    return f"{' × '.join(shape)} voxels of {' × '.join(size)} mm about ({', '.join(center)})"


def _refined(volume: np.ndarray, plan: Plan, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    for axis in axes:
        volume = np.repeat(volume, factor, axis) if (factor := plan.oversampling[axis]) > 1 else volume
    return volume


def averaged(piece: Any, plan: Plan) -> Any:
    """From the solved voxels to the returned ones."""
    if plan.oversampling == (1, 1, 1):
        return piece
    sides = zip(piece.shape, plan.oversampling, strict=True)
    return piece.reshape([n for count, finer in sides for n in (count // finer, finer)]).mean(axis=(1, 3, 5))


def returned_regions(plan: Plan, slices: range) -> Iterator[tuple[slice, Region]]:
    """The returned grid within these slices of the domain, in pieces: its slices, and their region."""
    (z, y, x), finer = plan.region, plan.oversampling[0]
    first, end = (
        (min(max(edge, z.start), z.stop) - z.start) // finer for edge in (slices.start, slices.stop)
    )
    for part in chunks(end - first, finer * (y.stop - y.start) * (x.stop - x.start)):
        low, high = first + part.start, first + part.stop
        yield slice(low, high), (slice(z.start + low * finer, z.start + high * finer), y, x)

"""Grids and volumes between the user's frame and the upright one that a job is solved in."""

from copy import copy
from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from ..core.arrays import Float32
from ..core.errors import InputError
from ..core.options import Changes
from ..core.threads import each_chunk
from ..io.volumes.stored import StoredVolume
from ..model.geometry import Geometry, Grid, Orbit
from ..model.geometry.frame import Frame
from ..model.result import Result
from ..model.settings import VOLUME_SETTINGS, GridSettings, Settings
from ..plan.method import Method
from ..plan.region import choose_grid
from ..solve.user_volumes import read_user_volume

_REACH = 8  # Voxels. A cubic spline's dependence on its data has fallen under 3e-5 there.
_MASKS = ("support", "reference_region")


class UsersFrame:
    """A path about x or y keeps the user's voxels. An oblique one is interpolated onto them at the end."""

    def __init__(self, frame: Frame, upright: Geometry, settings: Settings) -> None:
        self.frame, self._upright, self._given, self.settings = frame, upright, settings, settings
        """``settings`` are those of the job in the upright frame, but for the user's volumes."""
        if frame.is_users:
            return
        orbit = Orbit.of(upright)
        if frame.order:
            self.settings = replace(settings, **_reordered(frame, vars(settings)))
            self._inner = choose_grid(orbit, self.settings)
            self._outer = Grid(**_reordered(frame.inverse, vars(self._inner)))
        else:
            self._outer, self._inner = _oblique_grids(frame, orbit, settings)
            self.settings = replace(settings, **vars(self._inner))

    def fixed(self) -> "UsersFrame":
        """With the grid in the settings, so that another geometry cannot change it."""
        other = copy(self)
        other.settings = replace(self.settings, **vars(choose_grid(Orbit.of(self._upright), self.settings)))
        return other

    def with_volumes(self) -> Settings:
        """The ``settings``, with the user's volumes on the upright grid."""
        names = () if self.frame.is_users else VOLUME_SETTINGS
        volumes: dict[str, Any] = {name: self._given_volume(name) for name in names}
        return replace(self.settings, **volumes)

    def turning_bytes(self, upright: Grid) -> int:
        """The returned volume, and the spline's coefficients that an oblique one is interpolated from."""
        return 0 if self.frame.is_users else 4 * (self._outer.size + upright.size * (not self.frame.order))

    def _given_volume(self, name: str) -> Float32 | None:
        if (volume := read_user_volume(name, getattr(self._given, name), self._outer)) is None:
            return None
        return np.ascontiguousarray(
            _moved(volume, self._outer, self._inner, self.frame, int(name not in _MASKS))
        )

    def grid(self, upright: Grid) -> Grid:
        return upright if self.frame.is_users else self._outer

    def remarks(self) -> list[str]:
        if self.frame.is_users:
            return []
        axis, through = (
            ", ".join(f"{x:z.4g}" for x in v.round(4)) for v in (self.frame.axes[2], self.frame.origin)
        )
        verb = "returned in" if self.frame.order else "interpolated into"
        return [
            f"The path turns about the direction ({axis}) through ({through}) mm, and is solved with z along "
            f"that axis, as the messages below have it. The volume is {verb} your own frame."
        ]

    def changes(self, changes: Changes) -> Changes:
        """Changes to the upright grid, as the user would give them."""
        if self.frame.is_users or "shape" not in changes:
            return changes
        if self.frame.order:
            return changes | _reordered(self.frame.inverse, changes)
        # As many cubes as were found to fit, within the user's box.
        growth = (prod(self._inner.shape) / prod(changes["shape"])) ** (1 / 3)
        size = float(f"{growth * self._inner.voxel_size[0]:.4g}")
        shape = np.maximum(np.ptp(self._outer.bounds, axis=1) // size, 1).astype(int).tolist()
        return changes | {"shape": tuple(shape), "voxel_size": (size,) * 3, "center": self._outer.center}

    def facts(self, facts: dict[str, Any]) -> dict[str, Any]:
        """A plan's facts or resolved settings, with the user's grid and files."""
        if self.frame.is_users:
            return facts
        names = {name: getattr(self._given, name) for name in VOLUME_SETTINGS if name in facts}
        files = {
            name: str(value)
            for name, value in names.items()
            if isinstance(value, str) or hasattr(value, "__fspath__")
        }
        return facts | files | {name: list(value) for name, value in vars(self._outer).items()}

    def volume(self, volume: Any, room: float = 0.0) -> Any:
        """One that is stored stays so, and is read in bands that take a part of ``room`` bytes."""
        if self.frame.is_users or volume is None:
            return volume
        if not isinstance(volume, StoredVolume):
            return self._slices(volume, slice(0, self._outer.shape[0]))
        # Every band needs all the slabs, so bands are as thick as the memory allows.
        thick = max(int(room / 32 / prod(self._outer.shape[1:])), 1)
        band = lru_cache(1)(lambda number: self._slices(volume, slice(number * thick, (number + 1) * thick)))

        def read(slices: slice) -> Float32:
            return np.stack([band(z // thick)[z % thick] for z in range(slices.start, slices.stop)])

        return StoredVolume(self._outer.shape, read)

    def _slices(self, volume: Any, slices: slice) -> Any:
        if self.frame.order:
            turned = _moved(volume, self._inner, self._outer, self.frame.inverse)[slices]
            return np.ascontiguousarray(turned) if isinstance(turned, StoredVolume) else turned.copy()
        values = _moved(volume, self._inner, self._outer[slices], self.frame.inverse, 3)
        given = self._given
        return values.clip(given.lower, given.upper, out=values) if Method.of(given).iterative else values

    def result(self, result: Result, room: float = 0.0) -> Result:
        if self.frame.is_users:
            return result
        volume, settings = self.volume(result.volume, room), self.facts(dict(result.settings))
        return replace(result, volume=volume, grid=self._outer, settings=settings)


def _reordered(frame: Frame, grid: dict[str, Any]) -> dict[str, Any]:
    """Those of a grid's three values that are known, in a frame that keeps its voxels."""
    assert frame.order
    values = {
        name: grid[name] and tuple(grid[name][a] for a in frame.order) for name in ("shape", "voxel_size")
    }
    return values | {"center": grid["center"] and frame.center(grid["center"])}


def _oblique_grids(frame: Frame, orbit: Orbit, asked: GridSettings) -> tuple[Grid, Grid]:
    """The user's grid, by default around the well-sampled cylinder, and the upright cubes that it needs."""
    sampled = choose_grid(orbit, GridSettings())
    center = asked.center or frame.inverse.center(sampled.center)
    (height, width, _), along = np.ptp(sampled.bounds, axis=1), np.abs(frame.axes[2, ::-1])
    spans = height * along + width * np.sqrt(1 - along**2)
    size = np.array(asked.voxel_size or (min(sampled.voxel_size),) * 3)
    if asked.shape and not asked.voxel_size and not asked.center:
        size = np.where(np.equal(asked.shape, 1), size, spans / asked.shape)
    outer = Grid(asked.shape or tuple(np.ceil(spans / size)), tuple(size), center)
    edge = float(size.min())
    box = frame.bounds(outer) + np.array([-2, 2]) * edge
    low, high = np.maximum(box, sampled.bounds)[:, 0], np.minimum(box, sampled.bounds)[:, 1]
    if (low >= high).any():
        middle = ", ".join(f"{x:z.4g}" for x in frame.inverse.center(sampled.center))
        raise InputError(f"the grid lies outside the scanned field. Centre it near (z, y, x) = ({middle}).")
    return outer, Grid(tuple(np.ceil((high - low) / edge - 1e-6)), (edge,) * 3, tuple((low + high) / 2))


def _moved(volume: Any, grid: Grid, target: Grid, frame: Frame, order: int = 1) -> Any:
    """The volume on the ``target`` grid of another frame, by a spline of this order if need be."""
    turn = frame.axes[::-1, ::-1]
    if frame.order:
        return volume.transpose(frame.order)[tuple(slice(None, None, int(sign)) for sign in turn.sum(axis=1))]
    from scipy.ndimage import affine_transform

    matrix = turn.T * target.voxel_size / np.array(grid.voxel_size)[:, None]
    needed = (frame.inverse.bounds(target) - np.array(grid.origin)[:, None]) / np.array(grid.voxel_size)[
        :, None
    ]
    first, end = (
        np.clip(np.round(needed) + np.array([-_REACH, _REACH]), 0, np.array(grid.shape)[:, None])
        .astype(int)
        .T
    )
    out = np.zeros(target.shape, np.float32)
    if (first >= end).any():
        return out
    values = np.asarray(volume[tuple(map(slice, first, end))])
    if order > 1:
        from scipy.ndimage import spline_filter

        values = spline_filter(values, order, np.float32, "nearest")
    start = (np.subtract(frame.inverse.center(target.origin), grid.origin)) / grid.voxel_size - first

    def fill(slices: slice) -> None:
        offset = start + slices.start * matrix[:, 0]
        affine_transform(
            values, matrix, offset, output=out[slices], order=order, mode="nearest", prefilter=False
        )
        z, y, x = np.ogrid[: slices.stop - slices.start, : out.shape[1], : out.shape[2]]
        for row, place, count in zip(matrix, offset + first, grid.shape, strict=True):
            out[slices][
                np.abs(place + row[0] * z + row[1] * y + row[2] * x - (count - 1) / 2) > count / 2
            ] = 0

    each_chunk(fill, len(out), out[0].size, 1 << 18)
    return out

"""Pairs of rays that cross the object along one line, in opposite directions.

A ray from the source at angle b, at the fan angle γ, belongs to the parallel projection θ = b − γ. Its
opposite is (θ + π, −γ). A misplaced axis adds one constant to every γ and θ, so the projections θ and
θ + π stay mirror images, about another γ. Away from the source's plane the two rays only cross, at their
middles.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Float32, Float64, Indices
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Orbit
from ...model.geometry.layer import is_tomosynthesis
from ...model.geometry.vectors import dot, unit
from ...model.scan import Scan
from ...sources.shared import Block, SharedSource
from .axis import axis_pixels

_ROWS, _VIEWS_PER_TURN, _HELIX_TURNS = 32, 720, 3
WIDEST_STEP_RAD = np.radians(35)


@dataclass(frozen=True, eq=False)
class BinnedScan:
    """A small copy of a scan: some views, with binned pixels, and NaN where nothing is usable."""

    values: Float32
    views: Indices
    bins: tuple[int, int]
    pairs: int
    """About how many pairs of rays to compare at a time."""

    @property
    def shows_roll(self) -> bool:
        return self.values.shape[1] >= 4

    def part_of(self, geometry: Geometry) -> Geometry:
        """The binned scan's views and pixels, of a geometry of the whole scan."""
        return geometry[self.views].bin(*self.bins)

    @classmethod
    def of(
        cls, scan: Scan | SharedSource, *, quick: bool = False, coarse: bool = False, swapped: bool = False
    ) -> "BinnedScan":
        """A quick one is enough to check a geometry to a pixel, and a coarse one to find a gross mistake.

        ``swapped`` reads the images transposed, for the geometry ``with_swapped_counts``.
        """
        source = scan if isinstance(scan, SharedSource) else SharedSource(scan)
        most_columns, most_read, pairs = (512, 8_000_000, 25_000) if quick else (1024, 30_000_000, 120_000)
        if coarse:
            most_columns, most_read, pairs = 160, 8_000_000, 25_000
        geometry = with_swapped_counts(source.geometry) if swapped else source.geometry
        orbit = Orbit.of(geometry)
        views = np.arange(geometry.views)
        if orbit.helical:
            from_middle = np.abs(orbit.angles_rad - orbit.angles_rad[len(views) // 2])
            views = views[from_middle < np.pi * _HELIX_TURNS + 1e-6]
        if len(views) > (most := round(_VIEWS_PER_TURN * np.clip(orbit.turns, 1, _HELIX_TURNS))):
            views = views[np.linspace(0, len(views) - 1, most).round().astype(int)]
        height, width = -(-geometry.rows // _ROWS), -(-geometry.columns // most_columns)
        rows, columns = geometry.rows // height, geometry.columns // width
        # Of a large scan, only the middle rows of each bin are read.
        skipped = max(0, height - max(1, most_read // (len(views) * rows * geometry.columns))) // 2
        picked = (np.arange(rows)[:, None] * height + np.arange(skipped, height - skipped)).ravel()

        def total(array: Float32) -> Float32:
            array = array.reshape(len(array), rows, -1, columns * width).sum(axis=2)
            return np.asarray(sum(array[..., first::width] for first in range(width)))

        def of_block(block: Block) -> Float32:
            arrays = block.scan.line_integrals, block.scan.weights
            images = [array.swapaxes(1, 2) if swapped else array for array in arrays]

            def means(part: slice) -> Float32:
                y, w = (np.ascontiguousarray(array[part, picked, : columns * width]) for array in images)
                usable = (w > 0).astype(np.float32)
                with np.errstate(invalid="ignore"):
                    return total(y * usable) / total(usable)

            return np.concatenate(
                each_chunk(means, len(block.views), len(picked) * geometry.columns, 1 << 18)
            )

        return cls(source.table(of_block, views), views, (height, width), pairs)


def with_swapped_counts(geometry: Geometry) -> Geometry:
    """What the same numbers would describe if the images were transposed."""
    return replace(geometry, rows=geometry.columns, columns=geometry.rows)


def circles_the_axis(geometry: Geometry) -> bool:
    """Whether the source keeps its distance from the z axis, and faces it with an upright detector."""
    radius = np.hypot(geometry.source[:, 0], geometry.source[:, 1])
    if geometry.columns < 8 or not radius.min() > 0.9 * radius.max() or is_tomosynthesis(geometry):
        return False
    facing = -dot(geometry.normal[:, :2], geometry.source[:, :2]) / radius
    return bool(facing.min() > 0.8 and np.abs(unit(geometry.v)[:, 2]).min() > 0.8)


class OppositeRays:
    """Resamples a binned scan to pairs of parallel projections, as ``geometry`` would have it."""

    def __init__(self, binned: BinnedScan, geometry: Geometry) -> None:
        self._values, self._bin_width, self._pairs = binned.values, binned.bins[1], binned.pairs
        self._geometry = binned.part_of(geometry)
        self.orbit = Orbit.of(self._geometry)
        self.fan_step = self.orbit.pixel_at_axis[1] / self.orbit.source_to_axis
        self._order, self._angles, self._closed = _in_order(self.orbit)
        self.view_step = float(np.ptp(self._angles)) / max(1, len(self._angles) - 1)
        # Views differ only by where the axis lands: enough for jitter and for a flying focal spot.
        row, column = axis_pixels(self._geometry)
        self._shifts = (row - row[0]).astype(np.float32), (column - column[0]).astype(np.float32)
        rows = self._geometry.rows
        middle = np.mean(self.orbit.cone_slopes) * self.orbit.source_to_axis
        self.heights = middle + (np.arange(rows) - (rows - 1) / 2) * self.orbit.pixel_at_axis[0]
        """Where the rays of a pair cross, above the mean height of their sources."""

    @property
    def handedness(self) -> float:
        """1 if columns grow with the fan angle and rows with the height, or neither does; otherwise −1."""
        _, column, row_slope, _ = self._landing(np.array([0, self.fan_step]))
        return float(np.sign((column[0, 1] - column[0, 0]) * row_slope[0]))

    def column_at(self, fan: float) -> float:
        """The scan's column at this fan angle, in the source's plane."""
        column = self._geometry[0].project(self._middles(np.array([fan]))[None])[1].item()
        return (column + float(np.median(self._shifts[1])) + 0.5) * self._bin_width - 0.5

    def directions(self, width: int) -> Float64:
        """Angles θ that have an opposite, as many as suit projections of this width."""
        first, last = self._angles[0], self._angles[-1] - np.pi
        count = min(int(np.clip(self._pairs // (width * len(self.heights)), 8, 96)), len(self._order))
        if self._closed:
            last = first + np.pi
        else:
            reach = max(np.abs(self.orbit.fan_rad).max() / 2, self.view_step)
            first, last = first - reach, last + reach
        if last <= first or not 0 < self.view_step < WIDEST_STEP_RAD:
            return np.empty(0)
        return first + (last - first) * (np.arange(count) + 0.5) / count

    def sample(self, directions: Float64, fan: Float64) -> tuple[Float32, Float32]:
        """The projections θ and θ + π, as (direction, height, fan angle); NaN where not measured."""
        level = np.interp(directions + np.pi / 2, self._angles, self.orbit.source_z[self._order])
        return self._parallel(directions, fan, level), self._parallel(directions + np.pi, fan, level)

    def _parallel(self, directions: Float64, fan: Float64, level: Float64) -> Float32:
        angles, wanted = self._angles, directions[:, None] + fan
        if self._closed:
            wanted = angles[0] + (wanted - angles[0]) % (2 * np.pi)
        before = np.clip(np.searchsorted(angles, wanted) - 1, 0, len(angles) - 2)
        gap = angles[before + 1] - angles[before]
        share = (wanted - angles[before]) / np.maximum(gap, 1e-9)
        # Going one view beyond the ends gives a parallel scan of 180° its only pair.
        measured = (np.abs(share - 0.5) < 1.51) & (gap < 4.01 * self.view_step)
        later = np.where(measured, share, np.nan).astype(np.float32)[:, None]
        row, column, row_slope, column_slope = self._landing(fan)
        neighbours = []
        for views in (self._order[before], self._order[before + 1]):
            rise = (level[:, None] - self.orbit.source_z[views]).astype(np.float32)
            rows = row + (rise * row_slope + self._shifts[0][views])[:, None]
            columns = column + (rise * column_slope + self._shifts[1][views])[:, None]
            neighbours.append(interpolate(self._values, views[:, None], rows, columns))
        return neighbours[0] + later * (neighbours[1] - neighbours[0])

    def _middles(self, fan: Float64) -> Float64:
        """Where the first view's level rays pass closest to the axis."""
        source, angle = self._geometry.source[0], self.orbit.angles_rad[0] - fan
        ray = np.stack([-np.sin(angle), np.cos(angle), 0 * fan], axis=1)
        return source + ray * (np.hypot(*source[:2]) * np.cos(fan))[:, None]

    def _landing(self, fan: Float64) -> tuple[Float32, ...]:
        """The first view's (row, column) for each height and fan angle, and their change per mm of height."""
        points = self._middles(fan) + np.append(self.heights, self.heights[0] + 1)[:, None, None] * [0, 0, 1]
        row, column = (x.reshape(-1, len(fan)) for x in self._geometry[0].project(points.reshape(1, -1, 3)))
        parts = row[:-1], column[:-1], row[-1] - row[0], column[-1] - column[0]
        return tuple(part.astype(np.float32) for part in parts)


def _in_order(orbit: Orbit) -> tuple[Indices, Float64, bool]:
    """The views by rising angle, those angles, and whether they close the circle."""
    angles = orbit.angles_rad
    if not orbit.helical:
        start = angles.min()
        # Even steps have no widest gap but by rounding, so only a real one moves the start.
        if orbit.arc_rad < 2 * np.pi:
            around = np.sort(angles % (2 * np.pi))
            start = around[(np.argmax(np.diff(around, append=around[0] + 2 * np.pi)) + 1) % len(around)]
        angles = start + (angles - start + 1e-9) % (2 * np.pi)
    # A repeated angle adds nothing, and would leave no gap to interpolate over.
    order = np.unique(angles.round(6), return_index=True)[1]
    if orbit.helical or orbit.arc_rad < 2 * np.pi:
        return order, angles[order], False
    return np.append(order, order[0]), np.append(angles[order], angles[order[0]] + 2 * np.pi), True


def interpolate(values: Float32, views: Indices, row: Float32, column: Float32) -> Float32:
    """Bilinear within each view; NaN off the detector."""
    _, rows, columns = values.shape
    inside = (np.abs(row - (rows - 1) / 2) <= rows / 2) & (column >= 0) & (column <= columns - 1)
    row = np.clip(row, 0, rows - 1)
    top, left = np.minimum(np.floor(row), max(rows - 2, 0)), np.clip(np.floor(column), 0, columns - 2)
    index = views * (rows * columns) + (top * columns + left).astype(np.int64)
    flat, across = values.ravel(), np.where(inside, column - left, np.float32(np.nan))

    def along_row(offset: int) -> Float32:
        first = flat[offset:].take(index)
        return first + across * (flat[offset + 1 :].take(index) - first)

    upper = along_row(0)
    return upper if rows == 1 else upper + (row - top) * (along_row(columns) - upper)

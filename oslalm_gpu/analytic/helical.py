"""Weighted filtered back-projection for helices, after Stierstorfer and others (2004).

The fans are rebinned to rays that are parallel when seen along z: the ray at fan angle γ of the view at
angle b has the direction θ = b − γ and passes the axis at t = R sin γ. After the ramp filter along t,
each voxel takes for each direction a weighted mean of the half turns that see it (``WedgeViews``).
"""

from typing import Any

import numpy as np

from ..backends.interface import Rays, Volume, WedgeViews
from ..core.arrays import Float32, Float64, Indices, chunks
from ..core.jit import kernel
from ..core.messages import progress
from ..core.threads import Workers
from ..model.geometry import Grid, Orbit
from .filtering import RampFilter, extended
from .views import UprightViews

WEDGE_PIECE = 1 << 22  # The samples that a thread rebins at once: many wedges, which share their views.


def wedge_batch(grid: Grid) -> int:
    """The samples that are back-projected at once: about a volume's worth."""
    return int(np.clip(grid.size, 1 << 20, 1 << 24))


def unfit_helix(orbit: Orbit) -> str | None:
    """What this method cannot follow in a helix, if anything."""
    if orbit.bed_positions:
        return None
    if orbit.detector_shifts:
        return "shifts its detector sideways"
    angles = orbit.angles_rad
    if np.abs(np.diff(angles)).sum() > np.ptp(angles) + np.pi / 2:  # More than an encoder's jitter.
        return "turns back"
    lean = np.ptp(orbit.source_z - orbit.heights) / 2 / orbit.source_to_axis
    return "is tilted" if lean * orbit.fan_radius > orbit.pixel_at_axis[0] else None


@kernel
def _rebin(values: Any, pairs: Any, later: Any, column: Any, row: Any, cosines: Any, out: Any) -> None:
    """Ray i of a wedge lies between the two views in ``pairs``, at a fractional column, and rows."""
    rows, columns = values.shape[1:]
    one = np.float32(1)
    for wedge in range(len(out)):
        for i in range(out.shape[2]):
            early, late, f = values[pairs[0, wedge, i]], values[pairs[1, wedge, i]], later[wedge, i]
            left = int(column[wedge, i])
            right, g = min(left + 1, columns - 1), column[wedge, i] - np.float32(left)
            a, b, c, d = (one - f) * (one - g), (one - f) * g, f * (one - g), f * g
            for r in range(rows):
                place = min(
                    max(row[0, wedge, i] + np.float32(r) * row[1, wedge, i], np.float32(0)),
                    np.float32(rows - 1),
                )
                n = int(place)
                value = a * early[n, left] + b * early[n, right] + c * late[n, left] + d * late[n, right]
                h = place - np.float32(n)
                if h > 1e-3:
                    above = a * early[n + 1, left] + b * early[n + 1, right]
                    value += h * (above + c * late[n + 1, left] + d * late[n + 1, right] - value)
                out[wedge, r, i] = value * cosines[r]


class _Rebinning:
    """The wedges' rays, and where the scan measured them. A flying focal spot counts at its mean place."""

    def __init__(self, views: UprightViews, radius: float) -> None:
        self._views, orbit, geometry = views, views.orbit, views.geometry
        self._order = np.argsort(orbit.angles_rad, kind="stable")
        self._angles = orbit.angles_rad[self._order]
        self._heights = orbit.source_z[self._order]
        self.radius, self.step = orbit.source_to_axis, orbit.pixel_at_axis[1]
        self.slope_step = float(np.linalg.norm(geometry.v[0])) / orbit.source_to_detector
        self.slopes = np.mean(orbit.cone_slopes) + self.slope_step * (
            np.arange(geometry.rows) - (geometry.rows - 1) / 2
        )
        seen = max(int(orbit.fan_radius / self.step), 1)
        self.padding = max(int(np.ceil(min(radius, 0.95 * self.radius) / self.step)) - seen, 0)
        self.offsets: Any = self.step * np.arange(-seen - self.padding, seen + self.padding + 1)
        fan = np.arcsin(self.step * np.arange(-seen, seen + 1) / self.radius)
        # Beyond an offset detector's short side, the opposite ray stands in.
        self._opposite = ((fan < orbit.fan_rad[0]) | (fan > orbit.fan_rad[1])) & (np.abs(fan) > 0)
        self._fan = np.where(self._opposite, -fan, fan)
        cycle = geometry[geometry.views // 2 :][: orbit.focal_spots]
        theta = orbit.angles_rad[geometry.views // 2 :][: cycle.views, None] - self._fan
        level = np.stack([-np.sin(theta), np.cos(theta), 0 * theta], axis=-1)
        (row, column), (next_row, _) = (
            cycle.project(cycle.source[:, None] + self.radius * (level + np.array([0, 0, slope])))
            for slope in (self.slopes[0], self.slopes[0] + self.slope_step)
        )
        self._column = np.clip(column.mean(axis=0), 0, geometry.columns - 1)
        self._row = np.stack([row.mean(axis=0), (next_row - row).mean(axis=0)])[:, None]

    def directions(self) -> list[Float64]:
        """For each direction in a half turn, the angles θ at which the scan has it."""
        first, last = self._angles[0], self._angles[-1]
        count = max(round(np.pi / self._views.orbit.step_rad + 1e-6), 1)  # An odd turn is a tie.
        starts = np.arange(count) * np.pi / count
        groups = [
            start + np.pi * np.arange(np.ceil((first - start) / np.pi), (last - start) / np.pi)
            for start in starts
        ]
        return [group for group in groups if len(group)]

    def source_angles(self, theta: Float64) -> Float64:
        """(wedge, ray). At the scan's ends, the nearest turn that has the ray stands in."""
        first, last = self._angles[0], self._angles[-1]
        b = theta[:, None] + self._fan + np.pi * self._opposite
        if last - first >= 2 * np.pi:
            b += 2 * np.pi * ((b < first).astype(int) - (b > last))
        return np.clip(b, first, last)

    def source_z(self, theta: Float64) -> Float64:
        """As if every ray were there, so that a wedge stays in one piece."""
        z = np.interp(theta[:, None] + self._fan, self._angles, self._heights)
        return np.pad(z, ((0, 0), (self.padding,) * 2), mode="edge")

    def values(self, theta: Float64) -> Float32:
        place = np.interp(self.source_angles(theta), self._angles, np.arange(len(self._angles)))
        early = place.astype(np.int64)
        pairs = self._order[np.stack([early, np.minimum(early + 1, len(self._order) - 1)])]
        used = np.bincount(pairs.ravel()) > 0
        out = np.empty((len(theta), len(self.slopes), len(self._fan)), np.float32)
        later, column, row, cosines = (
            np.ascontiguousarray(table, np.float32)
            for table in (
                place - early,
                np.broadcast_to(self._column, place.shape),
                np.broadcast_to(self._row, pairs.shape),
                1 / np.hypot(1, self.slopes),
            )
        )
        _rebin(
            self._views.read(np.flatnonzero(used)),
            (np.cumsum(used) - 1)[pairs],
            later,
            column,
            row,
            cosines,
            out,
        )
        return out

    def reach(self, theta: Float64, grid: Grid, radius: float) -> Indices:
        """The slices that take each wedge of a group. The outermost wedges serve all slices beyond them."""
        z = np.interp(theta, self._angles, self._heights)
        order = np.argsort(z)
        middles = (z[order][1:] + z[order][:-1]) / 2
        edges = self.slopes[[0, -1]] + np.array([-0.5, 0.5]) * self.slope_step
        rises = np.outer(edges, [self.radius - radius, self.radius + radius])
        low, high = z + rises.min(), z + rises.max()
        low[order] = np.minimum(low[order], np.append(-np.inf, middles))
        high[order] = np.maximum(high[order], np.append(middles, np.inf))
        return np.searchsorted(grid.coordinates()[0], np.stack([low, high], axis=1)).astype(np.int64)


def add_helical(
    views: UprightViews, rays: Rays, grid: Grid, out: Volume, workers: Workers, radius: float,
    truncated: bool, smoothing: float,
) -> None:  # fmt: skip
    rebinning = _Rebinning(views, radius)
    groups, offsets, rows = rebinning.directions(), rebinning.offsets, views.geometry.rows
    ramp = RampFilter(len(offsets), np.pi / max(len(groups), 1) / rebinning.step, smoothing)
    # Wedges that reach no slice are not read, so a slab needs only its own views.
    reaches = [rebinning.reach(group, grid, radius) for group in groups]
    groups = [group[reach[:, 0] < reach[:, 1]] for group, reach in zip(groups, reaches, strict=True)]
    reaches = [reach[reach[:, 0] < reach[:, 1]] for reach in reaches]

    def add_groups(groups: list[Float64], reaches: list[Indices]) -> None:
        theta = np.concatenate(groups)
        values = np.empty((len(theta), rows, len(offsets)), np.float32)

        def filter_wedges(wedges: Indices) -> None:
            padding = rebinning.padding
            rebinned = extended(
                rebinning.values(theta[wedges]), padding, padding, offsets if truncated else None
            )
            values[wedges] = ramp(rebinned)

        # Wedges of neighbouring angles draw on the same views.
        by_angle = np.argsort(theta)
        runs = np.split(by_angle, np.flatnonzero(np.diff(theta[by_angle]) > 2 * views.orbit.step_rad) + 1)
        workers.each(
            filter_wedges,
            [run[part] for run in runs for part in chunks(len(run), values[0].size, WEDGE_PIECE)],
        )
        wedges = WedgeViews(
            values=values,
            angles_rad=theta,
            source_z=rebinning.source_z(theta).astype(np.float32),
            reach=np.concatenate(reaches),
            group_starts=np.cumsum([0, *map(len, groups)]),
            radius=rebinning.radius,
            column_step=rebinning.step,
            first_slope=float(rebinning.slopes[0]),
            slope_step=rebinning.slope_step,
        )
        rays.add_wedges(wedges, out)

    for part in chunks(
        len(groups),
        max(map(len, groups), default=1) * rows * len(offsets),
        wedge_batch(grid),
    ):
        progress("Analytic start", part.start, len(groups))
        add_groups(groups[part], reaches[part])
    progress("Analytic start", 1, 1)

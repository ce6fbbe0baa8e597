"""Which slices and which rays each rank holds. It follows from the plan alone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..analytic.bed_positions import bed_position_shares
from ..backends.interface import Domain
from ..core.arrays import Float64, Indices
from ..core.errors import InputError
from ..model.geometry import Geometry, Orbit
from ..plan.plan import Plan
from ..plan.region import crossed_z

_UPDATE_COST = 0.25  # Of a slice's image updates, against projecting the slice that most views cross.
_ROW_KNOTS = 9


@dataclass(frozen=True)
class Window:
    """A run of views and a run of rows, with all columns."""

    views: range
    rows: range

    def __and__(self, other: "Window") -> "Window":
        return Window(overlap(self.views, other.views), overlap(self.rows, other.rows))

    def __len__(self) -> int:
        return len(self.views) * len(self.rows)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Its place in the array of a window that holds it."""
        return place(self.views, outer.views.start), place(self.rows, outer.rows.start)

    def widened(self, halo: int, rows: int) -> "Window":
        """By so many on each side, of a detector with so many rows."""
        return Window(self.views, range(max(self.rows.start - halo, 0), min(self.rows.stop + halo, rows)))

    def cut(self, geometry: Geometry) -> Geometry:
        return geometry[place(self.views), place(self.rows)]

    def among(self, views: Indices) -> range:
        """The positions of its views among these rising ones."""
        return range(*np.searchsorted(views, [self.views.start, self.views.stop]))


@dataclass(frozen=True)
class Slab:
    own: range
    """The slices of the whole domain that the rank solves for."""
    held: range
    """Those, and a halo slice towards each neighbour."""
    rays: Window
    """All that cross its own slices. Between them, the ranks hold every ray."""

    def domain(self, whole: Domain) -> Domain:
        slices = place(self.own, self.held.start)
        return Domain(whole.grid[place(self.held)], whole.columns, (slices.start, slices.stop))


def overlap(a: range, b: range) -> range:
    start = max(a.start, b.start)
    return range(start, max(min(a.stop, b.stop), start))


def place(run: range, origin: int = 0) -> slice:
    return slice(run.start - origin, run.stop - origin)


def divide(plan: Plan, ranks: int, geometry: Geometry | None = None, halo: int = 0) -> list[Slab]:
    """Slabs of equal work. Their windows, on the plan's geometry or on another, get so many more rows."""
    grid, geometry = plan.domain.grid, geometry or plan.geometry
    radius, count = _radius(plan.domain), grid.shape[0]
    slabs = []
    for first, end in pairwise(_cuts(plan, ranks, radius)):
        bottom, top = grid[first:end].bounds[0]
        heights = bottom if first else -np.inf, top if end < count else np.inf
        rays = crossing(geometry, radius, heights, grid.voxel_size[0]).widened(halo, geometry.rows)
        slabs.append(Slab(range(first, end), range(max(first - 1, 0), min(end + 1, count)), rays))
    return slabs


def _radius(domain: Domain) -> float:
    radii = domain.grid.radii()
    farthest = radii.max() if domain.columns is None else radii[domain.columns].max()
    return float(farthest + np.hypot(*domain.grid.voxel_size[1:]))


def _cuts(plan: Plan, ranks: int, radius: float) -> list[int]:
    z = plan.domain.grid.coordinates()[0]
    # Slices that are averaged into one stay together.
    block = plan.oversampling[0]
    allowed = np.arange((plan.region[0].start - 1) % block + 1, len(z), block)
    if len(allowed) < ranks - 1:
        raise InputError(
            f"the volume can be cut into {len(allowed) + 1} slabs at most, and there are {ranks} ranks. "
            "Start fewer."
        )
    seen = np.zeros(len(z))
    for reach in (0.2, 0.6, 0.9):
        low, high = crossed_z(plan.geometry, reach * radius)
        seen += np.searchsorted(np.sort(low), z) - np.searchsorted(np.sort(high), z)
    work = np.cumsum(seen / max(seen.max(), 1) + _UPDATE_COST)
    chosen = [-1]
    for rank in range(1, ranks):
        nearest = int(np.abs(work[allowed - 1] - work[-1] * rank / ranks).argmin())
        chosen.append(min(max(nearest, chosen[-1] + 1), len(allowed) - (ranks - rank)))
    return [0, *allowed[chosen[1:]].tolist(), len(z)]


def _run_crossing(low: Float64, high: Float64, bottom: float, top: float) -> range:
    """The run of these spans of z that meet bottom … top, or the nearest one if none does."""
    gap = np.maximum(np.maximum(low - top, bottom - high), 0)
    nearest = np.flatnonzero(gap == gap.min())
    return range(int(nearest[0]), int(nearest[-1]) + 1)


def crossing(geometry: Geometry, radius: float, heights: tuple[float, float], spare: float) -> Window:
    """The rays that come within ``spare`` of these heights, inside this radius."""
    low, high = crossed_z(geometry, radius)
    spare += 0.004 * float((high - low).max())  # The steepest ray may lie between those that are sampled.
    bottom, top = heights[0] - spare, heights[1] + spare
    views = _run_crossing(low, high, bottom, top)
    edges, part = np.arange(geometry.rows + 1) - 0.5, geometry[place(views)]
    knots = np.linspace(edges[0], edges[-1], _ROW_KNOTS)
    spans = np.array([crossed_z(part.window(knot, rows=1, row_step=1e-3), radius) for knot in knots])
    low, high = (
        np.interp(edges, knots, spans[:, 0].min(axis=1)),
        np.interp(edges, knots, spans[:, 1].max(axis=1)),
    )
    rows = _run_crossing(np.minimum(low[:-1], low[1:]), np.maximum(high[:-1], high[1:]), bottom, top)
    return Window(views, rows)


def analytic_window(plan: Plan, upright: Geometry, slab: Slab) -> Window:
    """What filtered back-projection reads of the upright views, for a slab."""
    orbit, (bottom, top) = plan.orbit, plan.domain.grid[place(slab.held)].bounds[0]
    if not orbit.helical:
        blur = (2 + 4 * plan.settings.smoothing) * orbit.pixel_at_axis[0]
        radius = _radius(plan.domain)
        spare = blur * (1 + radius / orbit.source_to_axis)
        return Window(range(upright.views), crossing(upright, radius, (bottom, top), spare).rows)
    if len((seen := Orbit.of(upright)).bed_positions) > 1:
        shares = bed_position_shares(seen, plan.domain.grid[place(slab.held)])
        views = np.concatenate(
            [each for each, share in zip(seen.bed_positions, shares, strict=True) if share.any()]
        )
        return Window(range(int(views.min()), int(views.max()) + 1), range(upright.rows))
    return Window(_helical_views(orbit, plan.statistics.radius, bottom, top), range(upright.rows))


def _helical_views(orbit: Orbit, radius: float, bottom: float, top: float) -> range:
    """A slice takes the wedges whose cone holds it, and at least those of the nearest half turn.

    A wedge draws on a fan's width of views, on their opposites half a turn later, and at the scan's ends
    on the next turn.
    """
    rises = np.outer(orbit.cone_slopes, orbit.source_to_axis + np.array([-radius, radius]))
    reach = np.abs(rises).max() + orbit.pixel_at_axis[0]
    near = _run_crossing(orbit.source_z - reach, orbit.source_z + reach, bottom, top)
    angles, fan = orbit.angles_rad, np.abs(orbit.fan_rad).max() + 2 * orbit.step_rad
    half_turn = _run_crossing(orbit.source_z, orbit.source_z, bottom, top)
    middle = angles[place(half_turn)]
    first = min(angles[place(near)].min(), middle.min() - np.pi) - fan
    last = max(angles[place(near)].max(), middle.max() + np.pi) + np.pi + fan
    if first < angles.min():
        last = max(last, angles.min() + 2 * np.pi + fan)
    if last > angles.max():
        first = min(first, angles.max() - 2 * np.pi - fan)
    return _run_crossing(angles, angles, first, last)

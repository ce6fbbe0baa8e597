"""A slab of a plan as a plan of its own: a window of the same rays, and the same voxels that those cross.

Nothing is chosen anew, so a slab's objective is a part of the whole one's. It lacks only the rays that
pass beyond its overlap.
"""

import math
from dataclasses import replace

import numpy as np

from ..analytic.bed_positions import whole_bed_positions
from ..backends.interface import Domain
from ..model.geometry import Geometry, Orbit
from ..plan.plan import Plan
from ..plan.region import crossed_z, reach_of
from ..plan.subsets import views_per_voxel
from .partition import Slab, Window, analytic_window, crossing, place

OVERLAP = 3
"""In slices or rows, whichever are thicker. With 2, a noisy scan was 3 HU off at a cut; with 3, 0.4."""
_CUBIC_REACH = 2  # The rows on each side that resampling reads.


def slab_plan(whole: Plan, slices: range, ranks: int = 1) -> Plan:
    """For these slices of the returned grid. Its ``rays`` count in the same scan as the whole's."""
    finer, first = whole.oversampling[0], whole.region[0].start
    own = range(first + finer * slices.start, first + finer * slices.stop)
    window = _window(whole, own).widened(whole.halo, whole.geometry.rows)
    geometry, views, rows = window.cut(whole.geometry), window.views, _rows_behind(whole, window)
    crossed = own if not whole.method.iterative else _crossed(whole.domain, geometry)
    solved = range(min(crossed.start, own.start), max(crossed.stop, own.stop))
    solved = _at_least(solved, finer * ranks, whole.domain.grid.shape[0])
    orbit = Orbit.of(whole.orbit.geometry[place(views), place(rows)], whole.orbit)
    return replace(
        whole,
        grid=whole.grid[place(slices)],
        rays=(place(views, -(whole.rays[0].start or 0)), place(rows, -(whole.rays[1].start or 0))),
        geometry=geometry,
        orbit=orbit,
        domain=replace(whole.domain, grid=whole.domain.grid[place(solved)]),
        region=(place(own, solved.start), *whole.region[1:]),
        coarse=whole.coarse and _coarse_stage(whole.coarse, geometry, orbit),
        whole=whole,
    )


def is_resampled(plan: Plan) -> bool:
    return plan.geometry != plan.orbit.geometry.bin(*plan.binning)


def _radius(domain: Domain) -> float:
    """That holds all the solved columns."""
    _, y, x = domain.grid.coordinates()
    if domain.columns is None:
        return reach_of(domain.grid, math.inf)
    lines = np.flatnonzero(domain.columns.any(axis=1))
    ends = x[domain.columns.argmax(axis=1)], x[::-1][domain.columns[:, ::-1].argmax(axis=1)]
    return float(np.hypot(y, ends)[:, lines].max() + np.hypot(*domain.grid.voxel_size[1:]))


def _window(whole: Plan, own: range) -> Window:
    """The rays that come near these slices of the domain."""
    geometry, orbit, (bottom, top) = whole.geometry, whole.orbit, whole.domain.grid[place(own)].bounds[0]
    spare = OVERLAP * max(whole.grid.voxel_size[0], orbit.pixel_at_axis[0] * whole.binning[0])
    window = crossing(geometry, reach_of(whole.grid, whole.statistics.radius), (bottom, top), spare)
    if not whole.method.iterative:
        window = analytic_window(whole, geometry, Slab(own, own, window))
    if not orbit.helical:  # Even a slab that no ray meets gets a few rows.
        return Window(range(geometry.views), _at_least(window.rows, OVERLAP, geometry.rows))
    if orbit.bed_positions:
        views = _at_least(whole_bed_positions(orbit, window.views), whole.subsets, geometry.views)
        return Window(whole_bed_positions(orbit, views), range(geometry.rows))
    views = _at_least(window.views, max(math.ceil(views_per_voxel(orbit)), whole.subsets), geometry.views)
    # Each view stays in its subset, so that a slab's early passes are like the whole's too.
    period = math.lcm(whole.subsets, orbit.focal_spots)
    return Window(range(views.start // period * period, views.stop), range(geometry.rows))


def _at_least(run: range, count: int, end: int) -> range:
    stop = min(max(run.stop, run.start + count), end)
    return range(max(min(run.start, stop - count), 0), stop)


def _rows_behind(whole: Plan, window: Window) -> range:
    """The rows from which a window's are made, by binning and resampling."""
    rows, factor = window.rows, whole.binning[0]
    if is_resampled(whole):
        known, wanted = (
            whole.orbit.geometry.bin(*whole.binning)[place(window.views)],
            window.cut(whole.geometry),
        )
        rims = wanted.positions([[0], [wanted.rows - 1]], np.linspace(0, wanted.columns - 1, 9))
        landed, _ = known.project(rims.reshape(wanted.views, -1, 3))
        first = int(np.clip(np.floor(landed.min()) - _CUBIC_REACH, 0, known.rows - 1))
        rows = range(first, int(np.clip(np.ceil(landed.max()) + _CUBIC_REACH + 1, first + 1, known.rows)))
    return range(factor * rows.start, factor * rows.stop)


def _crossed(domain: Domain, geometry: Geometry) -> range:
    """The slices that these rays cross; at least one."""
    grid, (low, high) = domain.grid, crossed_z(geometry, _radius(domain))
    first, end = (np.array([low.min(), high.max()]) - grid.bounds[0, 0]) / grid.voxel_size[0]
    start = int(np.clip(np.floor(first), 0, grid.shape[0] - 1))
    return range(start, int(np.clip(np.ceil(end), start + 1, grid.shape[0])))


def _coarse_stage(coarse: Plan, fine: Geometry, orbit: Orbit) -> Plan:
    geometry = fine[coarse.rays].bin(*coarse.binning)
    grid = coarse.grid[place(_crossed(coarse.domain, geometry))]
    return replace(
        coarse,
        grid=grid,
        geometry=geometry,
        orbit=Orbit.of(geometry, orbit),
        domain=replace(coarse.domain, grid=grid),
        region=grid.padded(0, 0)[1],
        subsets=min(coarse.subsets, geometry.views),
    )

"""The rays that a plan uses: cropped, mended, binned, resampled, weighed and blurred, with few copies."""

import math
from dataclasses import replace

import numpy as np

from ..core.arrays import chunks
from ..core.errors import InputError
from ..core.threads import Workers
from ..model.scan import Scan, twin
from ..plan.plan import Plan
from ..plan.weighting import reweigh
from ..projections.blur import blur_in_place
from ..projections.bridges import Bridges
from ..projections.resample import resample_scan
from ..sources.cache import Cache
from ..sources.shared import Share


def planned_rays(given: Cache, plan: Plan, workers: Workers) -> tuple[Cache, bool]:
    """The rays, and whether their line integrals may be overwritten."""
    share, scan = given.share, given.take()
    used = range(share.geometry.views)[plan.rays[0]]
    own, held = (slice(*np.searchsorted(used, [run.start, run.stop])) for run in (share.own, share.held))
    if not used[held]:
        raise InputError(f"the grid needs only {len(used):,} views, too few for so many ranks. Start fewer.")
    views = slice(used[held][0] - share.held.start, used[held][-1] + 1 - share.held.start, used.step)
    ours = given.expendable and scan.line_integrals.flags.writeable and scan.weights.flags.writeable
    is_axial = plan.orbit.bed_positions and plan.method.iterative
    bridges = _bridges(scan, share, plan.rays[1]) if is_axial else None
    if plan.binning == (1, 1) and not bridges and scan.weights[views, plan.rays[1]].flags.c_contiguous:
        scan = scan[views, plan.rays[1]]
    else:
        scan, ours = _compacted(scan, views, plan, bridges, in_place=ours and plan.binning == (1, 1)), True
    if scan.geometry != plan.geometry[held]:
        scan, ours = resample_scan(scan, plan.geometry[held], workers, ours), True
    if (weighting := plan.method.weighting) != "counts" and plan.method.iterative:
        weights = scan.weights if ours else np.empty_like(scan.weights)
        old, typical = scan.weights, plan.statistics.weight * math.prod(plan.binning)
        workers.split(lambda a, b: reweigh(old[a:b], weighting, typical, weights[a:b]), len(old))
        scan = twin(scan, weights=weights)
    if any(plan.blur):
        if not ours:
            scan, ours = twin(scan, line_integrals=scan.line_integrals.copy()), True
        blur_in_place(scan.line_integrals, scan.weights, plan.blur, workers)
    return Cache(scan, replace(share, geometry=plan.geometry, own=own, held=held), expendable=True), ours


def with_own_values(rays: Cache) -> Cache:
    scan = rays.take()
    return Cache(twin(scan, line_integrals=scan.line_integrals.copy()), rays.share, expendable=True)


def _bridges(scan: Scan, share: Share, rows: slice) -> Bridges | None:
    count = share.geometry.views
    sample = share.owned(np.arange(count)[:: max(count // 16, 1)]) - share.held.start
    return Bridges.of(share.joined(scan.weights[sample, rows] > 0))


def _compacted(scan: Scan, views: slice, plan: Plan, bridges: Bridges | None, in_place: bool) -> Scan:
    """In place, the views move to the front of their arrays, and so never onto one that is still to move."""
    geometry = scan.geometry[views, plan.rays[1]].bin(*plan.binning)
    values, weights = (
        array.reshape(-1)[: np.prod(geometry.shape)].reshape(geometry.shape)
        if in_place
        else np.empty(geometry.shape, np.float32)
        for array in (scan.line_integrals, scan.weights)
    )
    numbers = np.arange(scan.geometry.views)[views]
    for part in chunks(len(numbers), scan.weights[0].size, 1 << 21):
        piece = scan[numbers[part], plan.rays[1]]
        if bridges:
            bridges.close(piece.line_integrals, piece.weights, plan.statistics.unit_variance)
        if plan.binning != (1, 1):
            piece = piece.bin(*plan.binning)
        values[part], weights[part] = piece.line_integrals, piece.weights
    return Scan(values, geometry, weights, scan.mu_water, scan.metadata)

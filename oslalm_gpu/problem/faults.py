"""What a plan allows for in its rays: the numbers and tables of ``backends.faults``."""

from math import prod

import numpy as np

from ..backends.faults import CURVATURES, MEAN, TABLES, Faults, OffsetStep
from ..core.arrays import Float32
from ..core.threads import each_chunk
from ..plan.coverage import lacks_directions
from ..plan.plan import Plan
from ..projections.inpaint import IN_CACHE

_FIRST_ROOT, _ROOT_STEP = -2.0, 6 / 255
"""The sketch rounds the root of y. It spans line integrals from −4 to 16, and is finest in the air."""
_SKETCH_ERRORS = 3.0  # The bound is so many times the sketch's error, and thus nearly centred on y.
_SIGMAS = 6.0  # Noise passes that in one ray of 500 million.
_EDGE_VOXELS = 4.0
"""Voxels cannot model a sharp edge, so a ray that grazes one misses by the attenuation of a few of them."""
_OFFSET_SIGMAS = 3.0  # An offset's bound. What goes beyond it is a centred object, or a defect.
_DEFECT_VOXELS = 0.4
"""A pixel is a defect if its mean miss exceeds a ray's noise, and the attenuation of so many voxels. A thin
centred tube makes its pixels miss too: at a quarter of either limit, it would lose 20 to 40 %."""
_DEFECTS_PRIOR = 0.05  # Of the other offsets'. Without any, defects take three times the passes to settle.
_LEAST_STIFFNESS = 5.0
"""The offsets take Newton's step over this for each subset, and leave the rest to the image."""
_LEAST_SPREAD = 0.03  # Of ŷ over the views: the sketch's own rounding.


def faults_of(plan: Plan, y: Float32, w: Float32) -> Faults:
    """For these rows of all the views, or without offsets for any part of the rays."""
    views, rows, columns = y.shape
    sketch = np.zeros((views, rows, -(-columns // 4) * 4), np.uint8)

    def draw(part: slice) -> None:
        roots = np.copysign(np.sqrt(np.abs(y[part])), y[part])
        roots *= np.float32(1 / _ROOT_STEP)
        roots += np.float32(0.5 - _FIRST_ROOT / _ROOT_STEP)
        sketch[part, :, :columns] = roots.clip(0, 255, out=roots)

    each_chunk(draw, views, rows * columns, IN_CACHE)
    roots = _FIRST_ROOT + _ROOT_STEP * np.arange(256)
    edge = _EDGE_VOXELS * _through_a_voxel(plan)
    least = np.hypot(_SKETCH_ERRORS * _ROOT_STEP * (np.abs(roots) + _ROOT_STEP / 4), edge)
    least[[0, -1]] = np.inf  # There y may be anything.
    if plan.orbit.layer or lacks_directions(plan.orbit):
        least[:] = np.inf  # The start misses most rays by far, and a bounded pull would take long to mend it.
    levels = np.array([roots * np.abs(roots), least**2], np.float32)
    tables = np.zeros((TABLES, rows, columns), np.float32) if plan.offset_size else None
    faults = Faults(sketch, levels, _SIGMAS**2 * plan.statistics.unit_variance, tables)
    if tables is not None:
        _sum_curvatures(faults, tables, w)
    return faults


def _sum_curvatures(faults: Faults, tables: Float32, w: Float32) -> None:
    """T_k = Σ w b_k² over the views, with the mean of ŷ that makes b_2 orthogonal to 1."""
    first, step = faults.time

    def of_rows(rows: slice) -> None:
        sums = np.zeros((4, *w[0, rows].shape))
        for views in (slice(start, start + 16) for start in range(0, len(w), 16)):
            weights = w[views, rows]
            signal = faults.levels[0][faults.sketch[views, rows, : w.shape[2]]]
            times = (first + step * np.arange(len(w))[views]).astype(np.float32)[:, None, None]
            for total, terms in zip(sums, (1, times**2, signal, signal**2), strict=True):
                total += (weights * terms).sum(axis=0)
        total, timed, signal, squared = sums
        tables[MEAN, rows] = mean = signal / np.where(total > 0, total, 1)
        spread = np.maximum(squared - mean * signal, 0) + _LEAST_SPREAD**2 * total
        tables[CURVATURES:MEAN, rows] = total, timed, spread

    each_chunk(of_rows, w.shape[1], 16 * w.shape[2], IN_CACHE)


def offset_step(plan: Plan, subsets: int, extrapolation: float | None) -> OffsetStep:
    """After a subset: SPDHG's primal step with this ``extrapolation``, or else a step down the gradient.

    The offsets' prior is a Gaussian of σ = ``plan.offset_size``. An image can mimic offsets that are the same
    on both sides of the axis, and only this prior keeps a centred tube in the image.
    """
    size = max(plan.offset_size / prod(plan.binning) ** 0.5, 1e-9)
    tolerance = max(
        plan.statistics.noise / prod(plan.binning) ** 0.5, _DEFECT_VOXELS * _through_a_voxel(plan)
    )
    prior = max(plan.statistics.unit_variance / size**2, 1e-30)
    limits = prior, _OFFSET_SIGMAS * size, tolerance, _DEFECTS_PRIOR * prior
    if extrapolation is None:  # Its subsets' errors do not die out, so a whole pass takes one step.
        return OffsetStep(max(_LEAST_STIFFNESS, subsets), 1.0, 0.0, *limits)
    return OffsetStep(_LEAST_STIFFNESS, 1 + extrapolation * subsets, 1.0, *limits)


def _through_a_voxel(plan: Plan) -> float:
    """The line integral of typical matter. A single row's slice may be of any thickness."""
    sizes = plan.domain.grid.voxel_size[plan.geometry.rows == 1 :]
    return plan.statistics.attenuation * max(*sizes, plan.orbit.pixel_at_axis[1])

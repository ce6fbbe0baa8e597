"""SPDHG's steps: each voxel's primal preconditioner T, and each ray's step Σ.

The method of Chambolle and Pock converges for any T if (1 + 2 θ) A T⁻¹ A' < 4 Σ⁻¹ + 2 W⁻¹, with θ > ½.
Without the term in W, that is the condition of Banert, Upadhyaya and Giselsson. Each subset has to meet it.
So T is chosen for speed alone, Σ⁻¹ gets the shape of A_m T⁻¹ A_m', and its size follows from measuring that
operator. With c = one view's A'1:

    T   = ρ ℓ w̄ sqrt(A'1 · V c) / matter        about ρ times the diagonal of A'WA, for V views of weight w̄
    q   = A (c / T)                             the preconditioned row sums, which bound one view
    Σ⁻¹ = s q^½ G q^½                           G adds what a subset's views share: see ``RayMetric``
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..backends.interface import RayMetric, Volume
from ..core.arrays import Float32
from ..core.messages import progress
from ..plan.coverage import lacks_directions
from ..plan.plan import Plan
from ..plan.subsets import has_few_views, most_crowded, views_per_voxel
from ..problem.problem import Problem, one_view
from .unmeasured import is_local, is_tiny, returns_thin_voxels

EXTRAPOLATION = 0.6
"""θ. The nearer to its limit of ½, the longer the steps may be."""
_RHO = 0.3
"""Where the penalty's curvature equals the data's. Half or twice that costs two or three passes."""
_LEAST_STIFFNESS = 0.1  # Without any penalty, the data's own weakest curvature is about so much.
_MOST_STIFFNESS = 30.0  # ρ is then about 1, and a ray's dual variable settles in one pass.
_ROUGH_FROM = 0.5  # This contrast halves ρ: across steps far above δ, the penalty has little curvature.
_SOLID_FROM = 0.6  # Of the typical attenuation. Below it, a voxel's errors are as small as it is light.
_AIR = 0.1  # Air stays at the lower bound anyway, so it gets short steps, which allows the rays longer ones.
_LEAST_COVERAGE = 0.3  # Of the usual. The penalty, not the data, holds voxels that fewer rays cross.
_LEAST_RETURNED_COVERAGE = 0.01  # Where such voxels are returned, they have to settle too.
_OUTSIDE = 2.5  # The steps around a local scan's field, over those of matter. Twice that overshoots.
_TINY = 6.0
"""So much longer are the steps for a tiny object. Its rays cross little that moves, so their dual variables
keep up all the same."""
_SHARED_CYCLES = 2.0  # n views share detail of up to about 2 n cycles across the field.
_NEAREST = 0.8  # Of the source's distance: the farthest from the axis that any object reaches.
_TRIAL_STIFFNESS = 6.0  # It sets the share of W⁻¹ in the measured bound. Any value gives stable steps.
_LANCZOS_STEPS = 7  # They come within 6 % of the greatest eigenvalue.
_SAFETY = 0.8  # Of the limit: for that shortfall, and for subsets unlike the one that is measured.


class Survey(NamedTuple):
    """What making T has shown of the scan."""

    peaks: Float32
    """Of the columns, in the blurred analytic image. Infinite where that cannot tell."""
    unmeasured: bool
    """Whether the penalty has to fill what the data leave open."""


def _usual_coverage(plan: Plan) -> float:
    """A'1 of a voxel that all views see. A single slice may be thicker than the beam."""
    slices, height = plan.domain.grid.shape[0], plan.domain.grid.voxel_size[0]
    lit = min(plan.orbit.collimation / height, 1.0) if slices == 1 else 1.0
    return views_per_voxel(plan.orbit) * one_view(plan) * lit


def _rho(plan: Plan, data_curvature: float, few_views: bool) -> float:
    """A pass removes about ρ of the dual variables' slowest error, and the penalty's curvature over T of the
    image's. The two balance at a root of that curvature; on real scans the cube root fits best."""
    stiffness = min(plan.penalty.beta / data_curvature + _LEAST_STIFFNESS, _MOST_STIFFNESS)
    rho = _RHO * stiffness ** (1 / 3) / (1 + min(plan.statistics.texture.contrast / _ROUGH_FROM, 1))
    rho *= plan.sharpness
    if few_views or lacks_directions(plan.orbit):  # In the gaps, the data have no curvature at all.
        rho /= 2
    # The dual variables of the brightest rays have farthest to go.
    return 2 * rho if plan.method.weighting == "counts" else rho


def make_preconditioner(problem: Problem, start: Volume, spares: tuple[Volume, ...]) -> Survey | None:
    """Fill the problem's diagonal with T. Returns None if an earlier run has made it."""
    if (support := problem.take_support()) is None:
        return None
    images, plan, preconditioner = problem.images, problem.plan, problem.diagonal
    zero, matter, scratch = spares
    usual = _usual_coverage(plan)
    # ℓ, the length of the finest detail.
    detail = max(
        math.prod(plan.domain.grid.voxel_size[1:]) ** 0.5, plan.orbit.pixel_at_axis[1] * plan.binning[1]
    )
    problem.measure_usual_weights(support, scratch)
    thin = returns_thin_voxels(images, plan, preconditioner, support, _LEAST_COVERAGE * usual)
    least = _LEAST_RETURNED_COVERAGE if thin else _LEAST_COVERAGE
    images.certainty(preconditioner, preconditioner, zero, support, (least * usual, 1 / usual))
    images.multiply(preconditioner, preconditioner, scratch)
    # Two steps of a quadratic penalty alone blur the image, so that the voxels beside matter move freely too.
    even = replace(plan.penalty, potential="fair", beta=1.0, delta=1e6 * plan.statistics.attenuation)
    terms = zero, zero, zero, problem.kappa, even, (0.0, math.inf)
    images.lalm_update(scratch, problem.take_analytic(start), *terms, rho=1.0)
    images.lalm_update(matter, scratch, *terms, rho=1.0)
    peaks = images.column_peaks(matter)
    solid = _SOLID_FROM * plan.statistics.attenuation
    # Without all directions, the analytic image does not tell matter from air.
    lightest = solid if lacks_directions(plan.orbit) else _AIR * solid
    images.descend(matter, matter, zero, zero, problem.kappa, (lightest, solid))
    few_views, tiny = has_few_views(plan.orbit, detail), is_tiny(images, matter, support, lightest, solid)
    rho = _rho(plan, usual * detail, few_views) / (_TINY if tiny else 1)
    if local := is_local(plan, peaks, 2 * lightest):
        # Out there the analytic image is a guess, which tells nothing of where air is.
        outside = plan.domain.grid.radii() > plan.orbit.field_radius
        images.upload(np.float32(_OUTSIDE * solid) * outside[None], scratch)
        images.combine(matter, (1.0, matter), (1.0, scratch))
        peaks[outside] = np.inf
    images.divide(preconditioner, rho * detail * solid, preconditioner, matter)
    return Survey(peaks, thin or local or few_views or tiny)


def measure_row_sums(problem: Problem, spare: Volume) -> None:
    """Leave q with the back end."""
    images, plan = problem.images, problem.plan
    # A voxel off the axis is magnified more in some views than it is reduced in the opposite ones.
    off_axis = np.minimum(plan.domain.grid.radii()[None] / plan.orbit.source_to_axis, _NEAREST) ** 2
    images.upload(one_view(plan) * (1 + off_axis) / (1 - off_axis) ** 2, spare)
    images.divide(spare, 1.0, spare, problem.diagonal)
    problem.model.expect(smooth=True)
    for number, subset in enumerate(problem.data.subsets(plan.subsets)):
        progress("Step sizes", number, plan.subsets)
        for batch in subset:
            problem.model.project(spare, batch)
            problem.model.keep_row_sums(batch)
    problem.model.expect()
    progress("Step sizes", plan.subsets, plan.subsets)


def ray_metric(plan: Plan) -> RayMetric:
    """With s = 1."""
    views = max(views_per_voxel(plan.orbit) / plan.subsets, 1.0)
    across = 2 * plan.statistics.radius / (plan.orbit.pixel_at_axis[1] * plan.binning[1])
    return RayMetric(1.0, views - 1, across / (2 * math.pi * _SHARED_CYCLES * math.sqrt(views)))


def stable_metric(problem: Problem, spares: tuple[Volume, ...]) -> RayMetric:
    """The stiffness s and the relaxation a that meet the condition with the longest steps.

    A trial with s₀ measures the least λ with A_m T⁻¹ A_m' ≤ λ (W⁻¹ + Σ₀⁻¹). Steps of a (W⁻¹ + Σ⁻¹)⁻¹ turn
    the condition's right side into (4 / a) Σ⁻¹ + (4 / a − 2) W⁻¹, and each term is matched with its own.
    """
    trial = ray_metric(problem.plan)._replace(stiffness=_TRIAL_STIFFNESS)
    eigenvalue = max(_greatest_eigenvalue(problem, trial, spares), 1e-3)
    return _within(trial, (1 + 2 * EXTRAPOLATION) / _SAFETY * eigenvalue)


def for_longer_steps(metric: RayMetric, factor: float) -> RayMetric:
    """What ``stable_metric`` gives for T / factor, since λ grows by that factor."""
    return _within(metric, factor * (4 / metric.relaxation - 2))


def _within(metric: RayMetric, bound: float) -> RayMetric:
    relaxation = 4 / (2 + bound)
    return metric._replace(stiffness=relaxation * bound * _TRIAL_STIFFNESS / 4, relaxation=relaxation)


def _greatest_eigenvalue(problem: Problem, metric: RayMetric, spares: tuple[Volume, ...]) -> float:
    """Of T⁻¹ A_m'(W⁻¹ + Σ⁻¹)⁻¹ A_m, by Lanczos's method on the forces g = T x."""
    images, plan, preconditioner = problem.images, problem.plan, problem.diagonal
    subset = problem.data.subsets(plan.subsets)[most_crowded(plan.orbit, plan.subsets)]
    x, force, older, new = spares
    images.upload(np.random.RandomState(0).standard_normal((1, *plan.domain.grid.shape[1:])), x)
    images.multiply(new, x, preconditioner)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(_LANCZOS_STEPS):
        images.divide(x, 1.0, new, preconditioner)
        norm = math.sqrt(images.dot(x, new))
        if not norm > 1e-4 * max(diagonal, default=0.0):  # The operator has no more directions.
            break
        images.combine(older, (1 / norm, new))
        images.combine(x, (1 / norm, x))
        force, older = older, force
        problem.data.step_duals(subset, x, metric, new, trial=True)
        beside += [norm] * bool(diagonal)
        diagonal.append(images.dot(x, new))
        images.combine(new, (1.0, new), (-diagonal[-1], force), (-norm * bool(beside), older))
    return float(eigvalsh_tridiagonal(diagonal, beside).max()) if diagonal else 0.0

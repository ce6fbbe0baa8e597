"""The default solver: stochastic primal-dual hybrid gradient (SPDHG)."""

from collections.abc import Callable
from typing import Any

from ..backends.interface import RayMetric, Volume
from ..plan.subsets import jittered_order
from ..problem.problem import Problem
from .air import FrozenAir
from .base import Solver, sum_of_later_changes
from .step_sizes import (
    EXTRAPOLATION,
    Survey,
    for_longer_steps,
    make_preconditioner,
    measure_row_sums,
    ray_metric,
    stable_metric,
)

_FASTEST_DECAY = 0.72  # A pass leaves this share of the slowest error, even where changes fall faster.
_TRANSIENT_PASSES = 3  # Until then the image overshoots, as the dual variables grow from 0.
_FACTOR_A_PASS, _MOST_FACTOR = 0.3, 10.0
"""After k passes, the errors that remain are those that fade over about 0.3 k passes or more. The factor
also enlarges what the random order leaves in the mean, so it grows only until k is the number of subsets."""
_MOST_ACCELERATED_FACTOR = 3.0  # Its errors fade faster, and some of them swing.
_FIRST_STRIDE, _STRIDE_A_PASS, _LAST_STRIDE = 3.0, 0.82, 0.7
"""Long steps fill what the data leave open, and then shorter ones let the dual variables catch up. The other
way round, or with a fixed stride, a local scan takes about five more passes."""
_LEFT_AFTER_EXTRAPOLATION = 0.65  # Of the mean's distance, at least: the errors do not all fade at one rate.


class DualSteps(Solver):
    """The half of SPDHG that every prior shares: the step sizes, and the steps of the dual variables."""

    passes = 0

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        self.z, self.mean = self.images.zeros(), self.images.zeros()

    def _choose_step_sizes(self, scratch: Callable[[], Volume]) -> Survey | None:
        """Returns what ``make_preconditioner`` does. ``scratch`` is asked for a volume only if one is
        needed."""
        problem, spares = self.problem, (self.z, self.mean, self.spare)
        survey = make_preconditioner(problem, self.x, spares)
        measure_row_sums(problem, self.spare)
        self.metric = (
            ray_metric(problem.plan) if survey is None else stable_metric(problem, (*spares, scratch()))
        )
        return survey

    def _start_at_x(self) -> None:
        self.images.combine(self.z, (0.0, self.x))
        self.images.combine(self.mean, (1.0, self.x))

    def _step_duals(self, position: int, stride: float = 1.0) -> None:
        """Leaves d in ``spare``, for an image step that is ``stride`` times the usual."""
        data, metric = self.problem.data, RayMetric(*self.metric)
        subset = data.subsets(self.subsets)[jittered_order(self.subsets, self.passes)[position]]
        data.step_duals(
            subset, self.x, metric if stride == 1 else for_longer_steps(metric, stride), self.spare
        )

    @property
    def iterate(self) -> Volume:
        return self.mean


class Spdhg(DualSteps):
    """OS-LALM equals the primal-dual method of Chambolle and Pock, with the rays' dual variables u kept only
    as their back projection. This keeps u itself, as in the stochastic form of Chambolle, Ehrhardt, Richtárik
    and Schönlieb, so a subset changes only its own share of z = A'u and no error cycles. For subset m of M:

        Δ   = (W⁻¹ + Σ⁻¹)⁻¹ (A_m x − y − u / w);    u += Δ
        d   = A_m'Δ;                                z += d
        x⁺  = clip(x − (z + θ M d + ∇R(x)) / (M T + D_R(x) / 2))

    It starts from u = z = 0, and rests only where u = w (A x − y): at the minimiser. The back end keeps u as
    the shifted dual variables y + u / w. ``step_sizes`` makes T and Σ.

    The subsets' errors cancel in the mean x̄ of a pass's iterates, which moves smoothly to the limit. So the
    image after pass k is that mean extrapolated, clip(x̄_k + γ_k (x̄_k − x̄_{k−1})), which saves two passes.

    Where the penalty has to fill in for the data (see ``unmeasured``), its curvature would limit the steps.
    Such a run is accelerated, as in Nesterov's method: the step is taken from the mean, where the penalty's
    curvature counts only by the share α = 1 / (n + 1) that step n of a pass has in it. With the stride f:

        v  = x̄ + α (x − x̄)
        x̄⁺ = clip(v − (z + θ M d + ∇R(v)) / (M T / (f α) + D_R(v) / 2))
        x⁺ = x̄ + (x̄⁺ − x̄) / α

    Each pass starts anew at α = 1, so this takes no further volume. It rests at the same minimiser.
    """

    kept_volumes = ("x", "z", "mean")
    kept_numbers = ("metric", "change_hu", "passes")
    least_passes = 3
    change_hu: float | None = None
    _is_ahead = _accelerated = False

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        self.air = FrozenAir(problem)
        if (survey := self._choose_step_sizes(self.images.zeros)) is not None:
            self.air.guess(survey.peaks, self.x)
            self._accelerated = survey.unmeasured
        self._start_at_x()

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 4

    @property
    def _extrapolation_factor(self) -> float:
        """γ."""
        most = _MOST_ACCELERATED_FACTOR if self._accelerated else _MOST_FACTOR
        return min(_FACTOR_A_PASS * min(self.passes - _TRANSIENT_PASSES, self.subsets), most)

    @property
    def _stride(self) -> float:
        """f."""
        return max(_FIRST_STRIDE * _STRIDE_A_PASS**self.passes, _LAST_STRIDE) if self._accelerated else 1.0

    def look_ahead(self, before: Volume) -> None:
        factor, kappa = self._extrapolation_factor, self.problem.kappa
        self._is_ahead = factor > 0
        if self._is_ahead:
            # The clipped step divides by κ again.
            self.images.combine(self.spare, (factor, before), (-factor, self.mean))
            self.images.multiply(self.spare, self.spare, kappa)
            self._clip(self.spare, self.mean, self.spare, kappa)

    @property
    def image(self) -> Volume:
        return self.spare if self._is_ahead else self.mean

    def step(self, position: int) -> None:
        self._is_ahead = False
        if not position and self.change_hu is not None:
            self.air.review(self.change_hu, self.x, self.z, self.spare)
        share, stride = 1 / (position + 1), self._stride
        self._step_duals(position, stride)
        if self._accelerated:
            self.images.combine(self.x, (share, self.x), (1 - share, self.mean))
            self._update_image(self.subsets / stride / share, 0.0)
            self.images.combine(self.x, (1 / share, self.spare), (1 - 1 / share, self.mean))
            self.mean, self.spare = self.spare, self.mean
        else:
            self._update_image(self.subsets, share)
            self.x, self.spare = self.spare, self.x

    def _update_image(self, scale: float, mean_share: float) -> None:
        """Takes d from ``spare``, and leaves the step from x there."""
        problem = self.problem
        terms = problem.diagonal, problem.kappa, problem.prior.penalty, problem.box
        self.images.primal_update(
            self.spare,
            self.x,
            self.z,
            self.spare,
            *terms,
            scale=scale,
            extrapolation=EXTRAPOLATION * self.subsets,
            mean=self.mean,
            mean_share=mean_share,
        )

    def end_pass(self, change_hu: float) -> None:
        self.change_hu, self.passes = change_hu, self.passes + 1

    def numbers(self) -> dict[str, Any]:
        return (
            super().numbers()
            | {"awake": self.air.state}
            | ({"accelerated": True} if self._accelerated else {})
        )

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.air.restore(numbers["awake"])
        self._accelerated = numbers.get("accelerated", False)

    def remaining_hu(self, changes: list[float]) -> float:
        # The order makes single changes uneven, so the trend is that of the last quarter of the run.
        span = max(len(changes) // 4, 1)
        ratio = (changes[-1] / max(changes[-1 - span], 1e-30)) ** (1 / span) if len(changes) > 2 else 0.0
        change = changes[-1]
        if self._accelerated and len(changes) > 1:  # An image that swings stands still as it turns.
            change = max(change, _FASTEST_DECAY * changes[-2])
        of_mean = sum_of_later_changes(change, max(ratio, _FASTEST_DECAY))
        return max(of_mean - max(self._extrapolation_factor, 0) * change, _LEFT_AFTER_EXTRAPOLATION * of_mean)

"""The default: the linearized AL method with a multiplier for each ray."""

from typing import Any

from ..backends.interface import RayMetric, Volume
from ..plan.subsets import jittered_order
from ..problem.problem import Objective
from .air import FrozenAir
from .base import Solver, sum_of_later_changes
from .step_sizes import EXTRAPOLATION, make_preconditioner, measure_row_sums, ray_metric, stable_metric

_FASTEST_DECAY = 0.72  # A pass leaves this share of the slowest error, even where changes fall faster.
_TRANSIENT_PASSES = 3  # Until then the image overshoots, as the multipliers grow from 0.
_FACTOR_A_PASS, _MOST_FACTOR = 0.3, 10.0
"""After k passes, the errors that remain are those that fade over about 0.3 k passes or more. The factor
also enlarges what the random order leaves in the mean, so it grows only until k is the number of subsets."""
_LEFT_AFTER_EXTRAPOLATION = 0.65  # Of the mean's distance, at least: the errors do not all fade at one rate.


class Spdhg(Solver):
    """OS-LALM equals the method of Chambolle and Pock, with the rays' multipliers u kept only as their back
    projection. This keeps u itself, as in the stochastic form of Chambolle, Ehrhardt, Richtárik and
    Schönlieb, so a subset changes only its own share of z = A'u and no error cycles. For subset m of M:

        Δ   = (W⁻¹ + Σ⁻¹)⁻¹ (A_m x − y − u / w);    u += Δ
        d   = A_m'Δ;                                z += d
        x⁺  = clip(x − (z + θ M d + ∇R(x)) / (M T + D_R(x) / 2))

    It starts from u = z = 0, and rests only where u = w (A x − y): at the minimiser. The back end keeps u as
    the ``shifted_duals`` y + u / w. ``step_sizes`` makes T and Σ.

    The subsets' errors cancel in the mean x̄ of a pass's iterates, which moves smoothly to the limit. So the
    image after pass k is that mean carried on, clip(x̄_k + γ_k (x̄_k − x̄_{k−1})), which saves two passes.
    """

    kept_volumes = ("x", "z", "mean")
    kept_numbers = ("metric", "change_hu", "passes")
    keeps_duals = True
    least_passes = 3
    change_hu: float | None = None
    passes = 0
    _is_ahead = False

    def __init__(self, objective: Objective, start: Volume) -> None:
        super().__init__(objective, start)
        self.z, self.mean, self.air = self.images.zeros(), self.images.zeros(), FrozenAir(objective)
        spares = self.z, self.mean, self.spare
        peaks = make_preconditioner(objective, self.x, spares)
        measure_row_sums(objective, self.spare)
        self.metric = ray_metric(objective.plan)
        if peaks is not None:
            self.metric = stable_metric(objective, (*spares, self.images.zeros()))
            self.air.guess(peaks, self.x)
        self.images.combine(self.z, (0.0, self.x))
        self.images.combine(self.mean, (1.0, self.x))

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 4

    @property
    def iterate(self) -> Volume:
        return self.mean

    @property
    def _extrapolation_factor(self) -> float:
        """γ."""
        return min(_FACTOR_A_PASS * min(self.passes - _TRANSIENT_PASSES, self.subsets), _MOST_FACTOR)

    def look_ahead(self, before: Volume) -> None:
        factor, kappa = self._extrapolation_factor, self.objective.kappa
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
        objective, metric = self.objective, RayMetric(*self.metric)
        self._is_ahead = False
        if not position and self.change_hu is not None:
            self.air.review(self.change_hu, self.x, self.z, self.spare)
        subset = objective.subsets(self.subsets)[jittered_order(self.subsets, self.passes)[position]]
        objective.step_multipliers(subset, self.x, metric, self.spare)
        terms = objective.diagonal, objective.kappa, objective.penalty, objective.box
        self.images.primal_update(
            self.spare,
            self.x,
            self.z,
            self.spare,
            *terms,
            scale=self.subsets,
            extrapolation=EXTRAPOLATION * self.subsets,
            mean=self.mean,
            mean_share=1 / (position + 1),
        )
        self.x, self.spare = self.spare, self.x

    def end_pass(self, change_hu: float) -> None:
        self.change_hu, self.passes = change_hu, self.passes + 1

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"awake": self.air.state}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.air.restore(numbers["awake"])

    def remaining_hu(self, changes: list[float]) -> float:
        # The order makes single changes uneven, so the trend is that of the last quarter of the run.
        span = max(len(changes) // 4, 1)
        ratio = (changes[-1] / max(changes[-1 - span], 1e-30)) ** (1 / span) if len(changes) > 2 else 0.0
        of_mean = sum_of_later_changes(changes[-1], max(ratio, _FASTEST_DECAY))
        return max(
            of_mean - max(self._extrapolation_factor, 0) * changes[-1], _LEFT_AFTER_EXTRAPOLATION * of_mean
        )

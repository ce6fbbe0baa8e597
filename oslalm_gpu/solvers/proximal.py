"""SPDHG for a prior that is known by its proximal map."""

from typing import Any

import numpy as np

from ..backends.interface import Volume
from ..core.errors import InputError
from ..problem.prior import ProximalPrior
from ..problem.problem import Problem
from .distance import distance_hu
from .spdhg import DualSteps
from .step_sizes import EXTRAPOLATION

ADMM_PENALTY = 4.0
"""h over β w̄. With it, a total-variation denoiser for 20 HU of noise has the default's error on CT volumes.
A quarter of it gives about the same error in more passes."""


class ProximalSpdhg(DualSteps):
    """ADMM splits the prior off, so that its proximal map f, with the step 1 / h, is taken once a pass:

        x̄  ≈ argmin ℓ(x) + h/2 ‖x − (v − u)‖²      within the bounds
        v  = clip(f(x̄ + u))
        u += x̄ − v

    The first line is the mean of one sweep of SPDHG's steps, which go on from the pass before:

        x⁺ = clip(x − (z + θ M d + h (x − v + u)) / (M T + h))

    The penalty parameter h is a multiple of β w̄, for the typical weight w̄, so it follows the noise and the
    strength. The run rests only where x = f(x − ∇ℓ(x) / h), apart from the bounds: for a convex prior, at
    the minimiser. The image is v.
    """

    kept_volumes = ("x", "z", "mean", "denoised", "removed")
    kept_numbers = ("metric", "passes", "gap_hu")
    gap_hu = 0.0

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        images, plan = self.images, problem.plan
        self.denoised, self.removed, self._curvature = (images.zeros() for _ in range(3))
        self._choose_step_sizes(lambda: self.denoised)
        self._h = ADMM_PENALTY * plan.penalty.beta * float(plan.statistics.weight * np.prod(plan.binning))
        images.upload(np.float32(self._h), self._curvature)
        images.combine(self._curvature, (1.0, self._curvature), (self.subsets, problem.diagonal))
        self._start_at_x()
        images.combine(self.denoised, (1.0, self.x))

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 7

    @property
    def image(self) -> Volume:
        return self.denoised

    def step(self, position: int) -> None:
        images, h, force = self.images, self._h, self.spare
        self._step_duals(position)
        images.combine(self.z, (1.0, self.z), (1.0, force))
        images.combine(force, (EXTRAPOLATION * self.subsets, force), (1.0, self.z), (h, self.x))
        images.combine(force, (1.0, force), (-h, self.denoised), (h, self.removed))
        self._clip(self.x, self.x, force, self._curvature)
        share = 1 / (position + 1)
        images.combine(self.mean, (1 - share, self.mean), (share, self.x))

    def end_pass(self, change_hu: float) -> None:
        images, problem = self.images, self.problem
        assert isinstance(problem.prior, ProximalPrior)
        images.combine(self.removed, (1.0, self.removed), (1.0, self.mean))
        images.combine(self.denoised, (1.0, self.removed))
        try:
            problem.prior.prox(self.denoised, 1 / self._h)
        except InputError as error:
            raise InputError(f"in pass {self.passes + 1}, {error}") from error
        images.combine(self.spare, (0.0, self.x))
        self._clip(self.denoised, self.denoised, self.spare, self.spare)
        images.combine(self.removed, (1.0, self.removed), (-1.0, self.denoised))
        self.gap_hu = distance_hu(images, problem.plan, self.mean, self.denoised, problem.kappa)
        self.passes += 1

    def remaining_hu(self, changes: list[float]) -> float:
        return max(super().remaining_hu(changes), self.gap_hu)

"""A denoiser as the prior, with the data term solved by the default's subsets."""

from typing import Any

import numpy as np

from ..backends.interface import RayMetric, Volume
from ..core.arrays import Float32, as_float32
from ..core.errors import InputError
from ..plan.subsets import jittered_order
from ..problem.problem import Objective
from .base import Solver
from .distance import distance_hu
from .step_sizes import EXTRAPOLATION, make_preconditioner, measure_row_sums, ray_metric, stable_metric

ADMM_PENALTY = 4.0
"""h over β w̄. With it, a total-variation denoiser for 20 HU of noise has the default's error on CT volumes.
A quarter of it gives about the same error in more passes."""
_MOST_GAIN = 100.0  # No denoiser changes the unit, and HU are some 50,000 times 1/mm.


class PlugAndPlay(Solver):
    """Plug-and-play ADMM, after Venkatakrishnan, Bouman and Wohlberg, for a denoiser f. A pass is

        x̄  ≈ argmin ℓ(x) + h/2 ‖x − (v − u)‖²      within the bounds
        v  = clip(f(x̄ + u))
        u += x̄ − v

    The first line is the mean of one sweep of ``Spdhg``'s steps, which go on from the pass before:

        x⁺ = clip(x − (z + θ M d + h (x − v + u)) / (M T + h))

    h = ADMM_PENALTY · β w̄ for the typical weight w̄, so it follows noise and strength as the penalty would.
    The run rests only where x = f(x − ∇ℓ(x) / h), apart from the bounds. If f is the proximal map of a
    convex g, that is the minimiser of ℓ + h g. The image is v.
    """

    kept_volumes = ("x", "z", "mean", "denoised", "removed")
    kept_numbers = ("metric", "passes", "gap_hu")
    keeps_duals = True
    passes = 0
    gap_hu = 0.0

    def __init__(self, objective: Objective, start: Volume) -> None:
        super().__init__(objective, start)
        images, plan = self.images, objective.plan
        self.z, self.mean, self.denoised, self.removed, self._curvature = (images.zeros() for _ in range(5))
        spares = self.z, self.mean, self.spare
        is_fresh = make_preconditioner(objective, self.x, spares) is not None
        measure_row_sums(objective, self.spare)
        self.metric = stable_metric(objective, (*spares, self.denoised)) if is_fresh else ray_metric(plan)
        self._admm_penalty = (
            ADMM_PENALTY * plan.penalty.beta * float(plan.statistics.weight * np.prod(plan.binning))
        )
        images.upload(np.float32(self._admm_penalty), self._curvature)
        images.combine(self._curvature, (1.0, self._curvature), (self.subsets, objective.diagonal))
        images.combine(self.z, (0.0, self.x))
        for volume in (self.mean, self.denoised):
            images.combine(volume, (1.0, self.x))

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        """With the denoiser's input and output, but none of its own memory."""
        return 9

    @property
    def iterate(self) -> Volume:
        return self.mean

    @property
    def image(self) -> Volume:
        return self.denoised

    def step(self, position: int) -> None:
        objective, images, penalty_parameter, force = (
            self.objective,
            self.images,
            self._admm_penalty,
            self.spare,
        )
        subset = objective.subsets(self.subsets)[jittered_order(self.subsets, self.passes)[position]]
        objective.step_multipliers(subset, self.x, RayMetric(*self.metric), force)
        images.combine(self.z, (1.0, self.z), (1.0, force))
        images.combine(
            force, (EXTRAPOLATION * self.subsets, force), (1.0, self.z), (penalty_parameter, self.x)
        )
        images.combine(
            force, (1.0, force), (-penalty_parameter, self.denoised), (penalty_parameter, self.removed)
        )
        self._clip(self.x, self.x, force, self._curvature)
        share = 1 / (position + 1)
        images.combine(self.mean, (1 - share, self.mean), (share, self.x))

    def end_pass(self, change_hu: float) -> None:
        images, objective = self.images, self.objective
        images.combine(self.removed, (1.0, self.removed), (1.0, self.mean))
        images.upload(self._denoise(images.download(self.removed)), self.denoised)
        images.combine(self.spare, (0.0, self.x))
        self._clip(self.denoised, self.denoised, self.spare, self.spare)
        images.combine(self.removed, (1.0, self.removed), (-1.0, self.denoised))
        self.gap_hu = distance_hu(images, objective.plan, self.mean, self.denoised, objective.kappa)
        self.passes += 1

    def remaining_hu(self, changes: list[float]) -> float:
        return max(super().remaining_hu(changes), self.gap_hu)

    def _denoise(self, noisy: Float32) -> Float32:
        assert self.settings.denoiser is not None
        largest = max(_peak(noisy), self.objective.plan.statistics.attenuation)  # It may work in place.
        answer = self.settings.denoiser(noisy)
        if answer is None:
            raise InputError("the denoiser returned nothing; return the denoised volume.")
        if hasattr(answer, "detach"):
            answer = answer.detach().cpu()
        clean = as_float32(answer, "the denoiser's result", noisy.shape, "z, y, x")
        if not np.isfinite(peak := _peak(clean)):
            raise InputError(
                f"the denoiser returned NaN or infinity in pass {self.passes + 1}. It gets 1/mm."
            )
        if peak > _MOST_GAIN * largest:
            raise InputError(f"the denoiser turned values up to {largest:.3g} into {peak:.3g}; return 1/mm.")
        return clean


def _peak(volume: Float32) -> float:
    return float(np.maximum(volume.max(), -volume.min()))

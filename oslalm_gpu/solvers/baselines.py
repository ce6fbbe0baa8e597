"""The methods that the paper compares with. G = M ∇ℓ_m + ∇R is the gradient that a subset estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.interface import Volume
from ..problem.problem import Problem
from .base import Solver
from .lalm import next_momentum


class Sqs(Solver):
    """OS-SQS: x⁺ = clip(x − G / (D + D_R(x)))."""

    def __init__(self, problem: Problem, start: Volume) -> None:
        problem.majorise(problem.plan.subsets)
        super().__init__(problem, start)
        self._zeta = self.images.zeros()

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 3

    def step(self, position: int) -> None:
        problem = self.problem
        problem.data.gradient(self.x, self.subsets, position, self._zeta)
        terms = problem.diagonal, problem.kappa, problem.prior.penalty, problem.box
        self.images.lalm_update(self.spare, self.x, self._zeta, self._zeta, *terms, rho=1.0)
        self.x, self.spare = self.spare, self.x


class _Momentum(Solver):
    """Takes G at an extrapolated point z, with the fixed curvature H = D + max D_R."""

    def __init__(self, problem: Problem, start: Volume) -> None:
        problem.majorise(problem.plan.subsets)
        super().__init__(problem, start)
        images = self.images
        self.z, self.gradient, self.curvature, self._scratch = (images.zeros() for _ in range(4))
        images.combine(self.z, (1.0, self.x))
        quadratic = replace(problem.prior.penalty, potential="quadratic")
        images.penalty_terms(self.x, problem.kappa, quadratic, self.spare, self.curvature)
        images.combine(self.curvature, (1.0, self.curvature), (1.0, problem.diagonal))
        self.t = 1.0

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 6

    def _measure_gradient(self, position: int) -> None:
        problem = self.problem
        problem.data.gradient(self.z, self.subsets, position, self.gradient)
        self.images.penalty_terms(self.z, problem.kappa, problem.prior.penalty, self.spare, self._scratch)
        self.images.combine(self.gradient, (1.0, self.gradient), (1.0, self.spare))


class Fista(_Momentum):
    """One subset: x⁺ = clip(z − G / H) and z⁺ = x⁺ + (t − 1)/t⁺ (x⁺ − x).

    t returns to 1 when the step opposes the momentum, (z − x⁺)'H (x⁺ − x) > 0.
    """

    kept_volumes = ("x", "z")
    kept_numbers = ("t",)

    def step(self, position: int) -> None:
        images, new, move = self.images, self.spare, self._scratch
        self._measure_gradient(position)
        self._clip(new, self.z, self.gradient, self.curvature)
        images.combine(move, (1.0, new), (-1.0, self.x))
        images.combine(self.z, (1.0, self.z), (-1.0, new))
        images.multiply(self.z, self.z, self.curvature)
        if images.dot(self.z, move) > 0:
            self.t, self.restarts = 1.0, self.restarts + 1
        push, self.t = (self.t - 1) / next_momentum(self.t), next_momentum(self.t)
        images.combine(self.z, (1.0, new), (push, move))
        self.x, self.spare = new, self.x


class Nesterov(_Momentum):
    """OS-Nes05, and OS-rNes05, whose H grows to H + (j + 2) γ median(D) at step j:

    x⁺ = clip(z − G / H)
    v  = clip(x₀ − Σ_{i≤j} t_i G_i / H)
    z⁺ = x⁺ + (v − x⁺) t⁺ / Σ_{i≤j+1} t_i
    """

    kept_volumes = ("x", "z", "origin", "summed")
    kept_numbers = ("t", "t_sum", "steps")

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        images = self.images
        self.origin, self.summed, self._growth = (images.zeros() for _ in range(3))
        images.combine(self.origin, (1.0, self.x))
        if problem.plan.method.solver == "os-rnes05":
            growth = self.settings.gamma * problem.typical(problem.diagonal)
            images.upload(np.broadcast_to(np.float32(growth), problem.plan.domain.grid.shape), self._growth)
        self.t_sum, self.steps = 1.0, 0

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 9

    def step(self, position: int) -> None:
        images, curvature = self.images, self._scratch
        self._measure_gradient(position)
        images.combine(curvature, (1.0, self.curvature), (self.steps + 2.0, self._growth))
        self._clip(self.x, self.z, self.gradient, curvature)
        images.combine(self.summed, (1.0, self.summed), (self.t, self.gradient))
        self._clip(self.z, self.origin, self.summed, curvature)
        self.t, self.steps = next_momentum(self.t), self.steps + 1
        self.t_sum += self.t
        share = self.t / self.t_sum
        images.combine(self.z, (share, self.z), (1 - share, self.x))

"""OS-LALM as Nien and Fessler published it, with the relaxation of their 2016 sequel."""

import math
from typing import Any

from ..backends.interface import Volume
from ..problem.problem import Problem
from .base import Solver

LEAST_RHO = 1e-3


def continuation(steps: float, relaxation: float = 1.0) -> float:
    """ρ_l = π/(a (l + 1)) · sqrt(1 − (π/(2 a (l + 1)))²), and 1 at l = 0."""
    if steps <= 0:
        return 1.0
    angle = math.pi / (relaxation * (steps + 1))
    return max(angle * math.sqrt(max(1 - angle**2 / 4, 0)), LEAST_RHO)


def next_momentum(t: float) -> float:
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


class Lalm(Solver):
    """With a = ``relaxation``, and e = g = ζ at the first step, each step is

        ζ  = M ∇ℓ_m(x)
        ξ  = (g − ζ)'(ζ − e)                       if a = 1: l returns to 0 when ξ > 0
        g  = ρ/(ρ + 1) (a ζ + (1 − a) g) + g/(ρ + 1)
        e  = a ζ + (1 − a) e
        ρ  = the fixed value, or ρ_l with l = ``age``
        x⁺ = argmin over the box of  (ρ e + (1 − ρ) g)'(z − x) + ρ/2 ‖z − x‖²_D + R(z)
        e += D (x⁺ − x)                            if a > 1

    n FISTA iterations from x stand in for the argmin. One of them is
    x⁺ = clip(x − (ρ e + (1 − ρ) g + ∇R(x)) / (ρ D + D_R(x))).
    """

    kept_volumes: tuple[str, ...] = ("x", "e", "g")
    kept_numbers: tuple[str, ...] = ("age", "rho", "fresh", "relaxation", "scale")
    rho: float

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        self.e, self.g = self.images.zeros(), self.images.zeros()
        problem.majorise(self.subsets)
        self._inner = [self.images.zeros() for _ in range(3 * (self.settings.inner_steps > 1))]
        self.relaxation, self.scale = self.settings.relaxation or 1.0, 1.0
        self.age, self.rho, self.fresh = 0.0, 1.0, True

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 4 + 3 * (settings.inner_steps > 1)

    def step(self, position: int) -> None:
        self.problem.data.gradient(self.x, self.subsets, position, self.spare)
        self._take_gradient(self.spare, position)
        self.rho = self.settings.rho or continuation(self.age, self.relaxation)
        self._update_image(position)
        self.x, self.spare = self.spare, self.x

    def _take_gradient(self, zeta: Volume, position: int) -> None:
        if self.fresh:
            self.images.combine(self.e, (1.0, zeta))
            self.images.combine(self.g, (1.0, zeta))
            self.fresh = False
            return
        kappa = self.problem.kappa
        xi = self.images.split_update(zeta, self.e, self.g, kappa, rho=self.rho, relaxation=self.relaxation)
        self.age += 1
        if xi > 0 and not self.settings.rho:
            self.age, self.restarts = 0.0, self.restarts + 1

    def _denoise(self, out: Volume, x: Volume, e: Volume, relaxed: bool = False) -> None:
        problem = self.problem
        terms = problem.diagonal, problem.kappa, problem.prior.penalty, problem.box
        self.images.lalm_update(out, x, e, self.g, *terms, rho=self.rho, scale=self.scale, relaxed=relaxed)

    def _add_move(self, out: Volume, moved: Volume, scratch: Volume) -> None:
        """out = e + D (moved − x)."""
        self.images.combine(scratch, (1.0, moved), (-1.0, self.x))
        self.images.multiply(scratch, scratch, self.problem.diagonal)
        self.images.combine(out, (1.0, self.e), (self.scale, scratch))

    def _update_image(self, position: int) -> None:
        """Write x⁺ to ``spare``."""
        if not self._inner:
            self._denoise(self.spare, self.x, self.e, relaxed=self.relaxation > 1)
            return
        ahead, older, shifted = self._inner
        self.images.combine(ahead, (1.0, self.x))
        self.images.combine(older, (1.0, self.x))
        t = 1.0
        for _ in range(self.settings.inner_steps):
            self._add_move(shifted, ahead, shifted)
            self._denoise(self.spare, ahead, shifted)
            push, t = (t - 1) / next_momentum(t), next_momentum(t)
            self.images.combine(ahead, (1 + push, self.spare), (-push, older))
            self.images.combine(older, (1.0, self.spare))
        if self.relaxation > 1:
            self._add_move(self.e, self.spare, shifted)

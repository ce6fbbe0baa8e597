"""OS-LALM with the neighbour differences split off too, for total variation."""

from typing import Any

from ..backends.interface import Volume
from ..model.penalty import DIRECTIONS
from ..problem.problem import Problem
from .lalm import Lalm


class HighMemoryLalm(Lalm):
    """A second split v = C x, with the scaled multiplier d and the penalty η, replaces the image update:

        x⁺ = clip(x − (ρ e + (1 − ρ) g + η C'(C x − v − d)) / (ρ D + η |C|'|C| 1))
        v⁺ = shrink(C x⁺ − d, β δ c κ_j κ_k / η)
        d⁺ = d − C x⁺ + v⁺

    v and d take one volume each for every one of the 13 directions.
    """

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        penalty, eta = problem.prior.penalty, self.settings.eta
        # By default a difference shrinks by a few δ in a step, which is about the size of the noise.
        default = max(penalty.beta * problem.typical(problem.kappa) ** 2 / 4, 1e-30)
        self._eta = eta * problem.typical(problem.diagonal) if eta else default
        self._thresholds = [penalty.beta * penalty.delta * c / self._eta for c in penalty.closeness]
        self._v, self._d = ([self.images.zeros() for _ in DIRECTIONS] for _ in range(2))
        self._curvature = self.images.zeros()
        self._shrink(self.x)

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return super().volume_count(settings) + 2 * len(DIRECTIONS) + 1

    def volumes(self) -> dict[str, Volume]:
        splits = {
            f"{name}{n}": part
            for name, parts in (("v", self._v), ("d", self._d))
            for n, part in enumerate(parts)
        }
        return super().volumes() | splits

    def _shrink(self, x: Volume) -> None:
        for direction, (v, d) in enumerate(zip(self._v, self._d, strict=True)):
            self.images.splitting_update(x, v, d, self.problem.kappa, direction, self._thresholds[direction])

    def _update_image(self, position: int) -> None:
        images, gradient, curvature = self.images, self.spare, self._curvature
        # Both sides of the fraction are divided by η.
        images.combine(gradient, (self.rho / self._eta, self.e), ((1 - self.rho) / self._eta, self.g))
        images.combine(curvature, (self.rho / self._eta, self.problem.diagonal))
        for direction, (v, d) in enumerate(zip(self._v, self._d, strict=True)):
            images.splitting_terms(self.x, v, d, self.problem.kappa, direction, gradient, curvature)
        self._clip(self.spare, self.x, gradient, curvature)
        self._shrink(self.spare)
        if self.relaxation > 1:
            self._add_move(self.e, self.spare, curvature)

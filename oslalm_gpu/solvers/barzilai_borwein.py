"""OS-LALM with its diagonal scaled by a secant estimate of the true curvature."""

from typing import Any

from ..backends.interface import Volume
from ..problem.problem import Problem
from .lalm import Lalm

_LEAST_SCALE = 0.25  # Lower scales diverge with subsets.


class BarzilaiBorweinLalm(Lalm):
    """D becomes α D, with α = min(1, Δx'Δζ / Δx'D Δx).

    Δ compares the means of x and ζ over the last two passes, in which the subsets' errors cancel.
    """

    kept_volumes = (*Lalm.kept_volumes, "mean_x", "mean_zeta", "older_x", "older_zeta")
    kept_numbers = (*Lalm.kept_numbers, "compared")

    def __init__(self, problem: Problem, start: Volume) -> None:
        super().__init__(problem, start)
        self.mean_x, self.mean_zeta, self.older_x, self.older_zeta = (self.images.zeros() for _ in range(4))
        self.compared = False

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return super().volume_count(settings) + 4

    def _take_gradient(self, zeta: Volume, position: int) -> None:
        share = 1 / (position + 1)
        self.images.combine(self.mean_x, (share, self.x), (1 - share, self.mean_x))
        self.images.combine(self.mean_zeta, (share, zeta), (1 - share, self.mean_zeta))
        super()._take_gradient(zeta, position)

    def end_pass(self, change_hu: float) -> None:
        images, move, turn = self.images, self.older_x, self.older_zeta
        if self.compared:
            images.combine(move, (1.0, self.mean_x), (-1.0, self.older_x))
            images.combine(turn, (1.0, self.mean_zeta), (-1.0, self.older_zeta))
            secant = images.dot(move, turn)
            images.multiply(turn, move, self.problem.diagonal)
            if (bound := images.dot(move, turn)) > 0:
                self.scale = min(max(secant / bound, _LEAST_SCALE), 1.0)
        self.older_x, self.mean_x = self.mean_x, self.older_x
        self.older_zeta, self.mean_zeta = self.mean_zeta, self.older_zeta
        self.compared = True

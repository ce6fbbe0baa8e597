"""The two kinds of prior R: a potential on the fused kernels, or a proximal map."""

from abc import ABC, abstractmethod

from ..backends.interface import Images, Volume
from ..plan.plan import Plan


class Prior:
    volume_count = 0
    """The volumes that it holds."""
    remedy: str | None = None
    """What to do about it if a run diverges."""

    def __init__(self, images: Images, plan: Plan) -> None:
        self.images, self.plan = images, plan
        self.penalty = plan.penalty
        """β and δ as chosen for the scan. They set the step sizes, and the scale of any prior."""


class PairPenalty(Prior):
    """A potential of the differences between neighbours, which the solvers' fused kernels take."""

    def value(self, x: Volume, kappa: Volume) -> float:
        return self.images.penalty_value(x, kappa, self.penalty)


class ProximalPrior(Prior, ABC):
    """SPDHG takes any of these through ``solvers.proximal``."""

    @abstractmethod
    def prox(self, x: Volume, step: float) -> None:
        """Replace x by argmin_v R(v) + ‖v − x‖² / (2 step)."""

"""Penalised weighted least squares on a back end:

minimise over lower ≤ x ≤ upper:   ℓ(x) + R(x),    ℓ(x) = ½ Σ w (y − A x)²
"""

from collections.abc import Callable

import numpy as np

from ..backends.interface import Images, Volume, Weighing
from ..core.arrays import Mask
from ..core.messages import progress
from ..plan.plan import Plan
from ..plan.subsets import directions_per_voxel, subset_views, views_per_voxel
from .data_term import DataTerm, Subset
from .prior import PairPenalty, Prior

_UNSEEN = 1e-4  # A voxel with less than this share of the usual rays takes the typical certainty.
_SAMPLED_DIRECTIONS = 60  # κ² is a mean over a voxel's views, which so many of them give to about 1 %.


def one_view(plan: Plan) -> float:
    """c, one view's A'1 for a voxel on the axis."""
    return float(
        np.prod(plan.domain.grid.voxel_size) / np.prod(plan.orbit.pixel_at_axis) / np.prod(plan.binning)
    )


def largest_batch(plan: Plan) -> int:
    """A subset's views, or enough to pay for a sweep through the volume. More would only take memory."""
    return max(-(-plan.geometry.views // plan.subsets), 64)


class Problem:
    """The forward ``model``, the ``data`` term and the ``prior``, with two volumes that stay fixed:

    ``kappa``, κ = sqrt(A'w / A'1) over the usable rays, which is 0 outside the support, and
    ``diagonal``, which the solver makes: a separable majoriser D of A'WA, or SPDHG's preconditioner T.
    """

    def __init__(
        self,
        data: DataTerm,
        images: Images,
        plan: Plan,
        support: Mask | None = None,
        fill: Callable[[dict[str, Volume]], None] | None = None,
        analytic: Volume | None = None,
    ) -> None:
        """``fill`` gives ``volumes`` the values that an earlier run made, which are then not made again.
        ``analytic`` is the analytic image, if the solver starts from another."""
        self._analytic = analytic
        self.model, self.data, self.images, self.plan = data.model, data, images, plan
        self.prior: Prior = plan.method.prior.load()(images, plan)
        self.box = plan.settings.lower, plan.settings.upper
        self._sample: Subset = ()
        self.kappa, self.diagonal = self.images.zeros(), self.images.zeros()
        self._support: Volume = None
        if fill:
            fill(self.volumes())
            return
        self._support = self.images.zeros()
        inside = np.float32(1) if support is None else support
        self.images.upload(np.broadcast_to(inside, plan.domain.grid.shape), self._support)
        self._measure_certainty()

    def volumes(self) -> dict[str, Volume]:
        return {"kappa": self.kappa, "diagonal": self.diagonal}

    def _measure_certainty(self) -> None:
        progress("Weights", 0, 2)
        self._back_project_sample("usable", self.diagonal)
        progress("Weights", 1, 2)
        self._root_of_mean("weights", 1.0, self._support, self.kappa)
        progress("Weights", 2, 2)

    def _back_project_sample(self, kind: Weighing, out: Volume) -> None:
        plan, count = self.plan, 1
        if plan.method.weighting != "counts":  # The counts' weights span too many decades for that.
            count = max(int(directions_per_voxel(plan.orbit)) // _SAMPLED_DIRECTIONS, 1)
        if not self._sample:
            views = subset_views(plan.geometry.views, count, plan.orbit.focal_spots)[0]
            self._sample = self.data.batches(views, largest_batch(plan))
        self.data.back_project(self._sample, None, kind, count, out)

    def _root_of_mean(self, kind: Weighing, power: float, support: Volume, out: Volume) -> None:
        """out = sqrt(A'w^power / A'1), while the diagonal holds A'1."""
        plan, merged = self.plan, np.prod(self.plan.binning)
        unseen = float(_UNSEEN * views_per_voxel(plan.orbit) * one_view(plan))
        self._back_project_sample(kind, out)
        prior = unseen * float(plan.statistics.weight * merged) ** power, unseen
        self.images.certainty(out, out, self.diagonal, support, prior)

    def measure_usual_weights(self, support: Volume, out: Volume) -> None:
        """out = (A'w^⅛ / A'1)⁸, nearly the geometric mean of each voxel's weights. It is far under κ² where
        some directions are starved, as beside metal."""
        self._root_of_mean("roots", 1 / 8, support, out)
        for _ in range(4):
            self.images.multiply(out, out, out)

    def take_support(self) -> Volume | None:
        """For whoever makes the diagonal, which holds A'1 until then. None if it is made already."""
        support, self._support = self._support, None
        return support

    def take_analytic(self, start: Volume) -> Volume:
        """The image that shows where the object is, whatever the solver starts from."""
        analytic, self._analytic = self._analytic, None
        return start if analytic is None else analytic

    def majorise(self, count: int) -> None:
        """D = A'WA 1, summed over so many subsets."""
        subsets, support = self.data.subsets(count), self.take_support()
        if support is None:
            return
        for number, subset in enumerate(subsets):
            progress("Diagonal", number, count)
            self.data.back_project(subset, support, "projection", 1.0, self.diagonal, add=number > 0)
        progress("Diagonal", count, count)

    def typical(self, volume: Volume) -> float:
        """The median of a volume's positive values. It bisects on counts, so no process needs them all."""

        def above(power: float) -> float:
            return self.images.squared_distance(volume, volume, (slice(None),) * 3, volume, 2**power)[1]

        low, high = -120.0, 120.0
        if not (positive := above(low)):
            return 1.0
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if 2 * above(middle) > positive else (low, middle)
        return 2**high

    def cost(self, x: Volume) -> float:
        assert isinstance(self.prior, PairPenalty)  # Of the others only the proximal map is known.
        return self.data.value(x) + self.prior.value(x, self.kappa)

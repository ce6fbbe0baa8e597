"""Penalised weighted least squares on a back end:

minimise over lower ≤ x ≤ upper:   ℓ(x) + R(x),    ℓ(x) = ½ Σ w (y − A x)²
"""

from collections.abc import Callable

import numpy as np

from ..backends.interface import Backend, Batch, RayMetric, Volume, Weighing
from ..core.arrays import Indices, Mask, chunks
from ..core.messages import progress
from ..plan.plan import Plan
from ..plan.subsets import directions_per_voxel, subset_views, views_per_voxel

Subset = tuple[Batch, ...]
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


class Objective:
    """Holds the two volumes that stay fixed during a run:

    ``kappa``, κ = sqrt(A'w / A'1) over the usable rays, which is 0 outside the support, and
    ``diagonal``, which the solver makes: a separable majoriser D of A'WA, or SPDHG's preconditioner T.
    """

    def __init__(
        self,
        backend: Backend,
        plan: Plan,
        support: Mask | None = None,
        fill: Callable[[dict[str, Volume]], None] | None = None,
        analytic: Volume | None = None,
    ) -> None:
        """``fill`` gives ``volumes`` the values that an earlier run made, which are then not made again.
        ``analytic`` is the analytic image, if the solver starts from another."""
        self._analytic = analytic
        self.rays, self.images, self.plan = backend.rays, backend.images, plan
        self.penalty, self.box = plan.penalty, (plan.settings.lower, plan.settings.upper)
        self._subsets: dict[int, list[Subset]] = {}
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

    def subsets(self, count: int) -> list[Subset]:
        """The subsets in the order of their visits. Ask for each count once before the first pass."""
        if count not in self._subsets:
            subsets = subset_views(self.plan.geometry.views, count, self.plan.orbit.focal_spots)
            self._subsets[count] = [self._batches(views, len(views)) for views in subsets]
        return self._subsets[count]

    def _batches(self, views: Indices, most: int) -> Subset:
        parts = chunks(len(views), 1, min(most, self.rays.batch_size))
        return tuple(self.rays.batch(views[part]) for part in parts)

    def back_project(
        self, subset: Subset, x: Volume | None, kind: Weighing, scale: float, out: Volume, add: bool = False
    ) -> None:
        """Project x, if it is given, then weigh and back-project."""
        for number, batch in enumerate(subset):
            if x is not None:
                self.rays.project(x, batch)
            self.rays.weigh(batch, kind, scale)
            self.rays.back_project(batch, out, add=add or number > 0)

    def _measure_certainty(self) -> None:
        progress("Weights", 0, 2)
        self._back_project_sample("usable", self.diagonal)
        progress("Weights", 1, 2)
        self._root_of_mean("weights", 1.0, self._support, self.kappa)
        progress("Weights", 2, 2)

    def _back_project_sample(self, kind: Weighing, out: Volume) -> None:
        plan, count = self.plan, 1
        if plan.settings.chosen_weighting != "counts":  # The counts' weights span too many decades for that.
            count = max(int(directions_per_voxel(plan.orbit)) // _SAMPLED_DIRECTIONS, 1)
        if not self._sample:
            views = subset_views(plan.geometry.views, count, plan.orbit.focal_spots)[0]
            self._sample = self._batches(views, largest_batch(plan))
        self.back_project(self._sample, None, kind, count, out)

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
        subsets, support = self.subsets(count), self.take_support()
        if support is None:
            return
        for number, subset in enumerate(subsets):
            progress("Diagonal", number, count)
            self.back_project(subset, support, "projection", 1.0, self.diagonal, add=number > 0)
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

    def gradient(self, x: Volume, count: int, position: int, out: Volume) -> None:
        """out = ζ = M ∇ℓ_m(x), for the subset at this position in the order.

        Scaling by M, also where the subsets differ in size, keeps their sum at the true gradient.
        """
        self.back_project(self.subsets(count)[position], x, "residual", count, out)

    def step_multipliers(
        self, subset: Subset, x: Volume, metric: RayMetric, out: Volume, trial: bool = False
    ) -> None:
        """out = A_m'Δ, for the step Δ of the subset's multipliers at x."""
        for number, batch in enumerate(subset):
            self.rays.project(x, batch)
            self.rays.step_multipliers(batch, metric, trial)
            self.rays.back_project(batch, out, add=number > 0)

    def cost(self, x: Volume) -> float:
        misfit = 0.0
        for batch in self.subsets(1)[0]:
            self.rays.project(x, batch)
            misfit += self.rays.misfit(batch)
        return misfit + self.images.penalty_value(x, self.kappa, self.penalty)

"""The data term ℓ(x) = ½ Σ w (y − A x)², in ordered subsets of the views. ``faults`` makes it robust."""

from collections.abc import Iterator

from ..backends.faults import CHANGES
from ..backends.interface import Batch, RayMetric, Rays, Volume, Weighing
from ..core.arrays import Float32, Indices, chunks
from ..io.checkpoint_file import Piece, SavedState
from ..plan.plan import Plan
from ..plan.subsets import subset_views
from .faults import faults_of, offset_step

Subset = tuple[Batch, ...]
_SHIFTED_DUALS, _OFFSETS = "targets", "offsets"  # Their keys in checkpoints.
_OFFSET_EXTRAPOLATION = 0.6  # SPDHG's θ, as for the image.


class DataTerm:
    """The line integrals y, the weights w, and for SPDHG the dual variables u, held as y + u / w."""

    def __init__(self, model: Rays, plan: Plan, first: tuple[int, int]) -> None:
        """``first`` is the view and row at which this process's rays begin."""
        self.model, self._plan, self._first = model, plan, first
        self._subsets: dict[int, list[Subset]] = {}

    def load(
        self, y: Float32, w: Float32, may_overwrite: bool, spare_bytes: int, saved: SavedState | None
    ) -> None:
        method, duals = self._plan.method, None
        faults = faults_of(self._plan, y, w) if method.robust else None
        if saved and faults and faults.tables is not None:
            saved.read_into(faults.tables[:CHANGES], _OFFSETS, 0, self._first[1])
        if method.keeps_duals:
            # Only the cost needs y once the shifted duals hold it.
            duals = y if may_overwrite and not self._plan.settings.record_cost else y.copy()
            if saved:
                saved.read_into(duals, _SHIFTED_DUALS, *self._first)
        self.model.load(y, w, spare_bytes, duals, method.short_weights, faults)

    def state_shapes(self) -> dict[str, tuple[int, int, int]]:
        """Of the arrays that change in a run, and that a checkpoint holds."""
        shape = self._plan.geometry.shape
        duals = {_SHIFTED_DUALS: shape} if self._plan.method.keeps_duals else {}
        return duals | ({_OFFSETS: (CHANGES, *shape[1:])} if self._plan.offset_size else {})

    def state_pieces(self) -> Iterator[Piece]:
        """This process's parts of them."""
        if self._plan.method.keeps_duals:
            duals, (view, row) = self.model.shifted_duals(), self._first
            for part in chunks(len(duals), duals[0].size):
                yield _SHIFTED_DUALS, (view + part.start, row), duals[part]
        if self._plan.offset_size:
            yield _OFFSETS, (0, self._first[1]), self.model.offsets()

    def subsets(self, count: int) -> list[Subset]:
        """The subsets in the order of their visits. Ask for each count once before the first pass."""
        if count not in self._subsets:
            subsets = subset_views(self._plan.geometry.views, count, self._plan.orbit.focal_spots)
            self._subsets[count] = [self.batches(views, len(views)) for views in subsets]
        return self._subsets[count]

    def batches(self, views: Indices, most: int) -> Subset:
        parts = chunks(len(views), 1, min(most, self.model.batch_size))
        return tuple(self.model.batch(views[part]) for part in parts)

    def back_project(
        self, subset: Subset, x: Volume | None, kind: Weighing, scale: float, out: Volume, add: bool = False
    ) -> None:
        """Project x, if it is given, then weigh and back-project."""
        for number, batch in enumerate(subset):
            if x is not None:
                self.model.project(x, batch)
            self.model.weigh(batch, kind, scale)
            self.model.back_project(batch, out, add=add or number > 0)

    def gradient(self, x: Volume, count: int, position: int, out: Volume) -> None:
        """out = ζ = M ∇ℓ_m(x), for the subset at this position in the order.

        Scaling by M, also where the subsets differ in size, keeps their sum at the true gradient.
        """
        self.back_project(self.subsets(count)[position], x, "residual", count, out)
        if self._plan.offset_size:
            self.model.step_offsets(offset_step(self._plan, count, None))

    def step_duals(
        self, subset: Subset, x: Volume, metric: RayMetric, out: Volume, trial: bool = False
    ) -> None:
        """out = A_m'Δ, for the step Δ of the subset's dual variables at x."""
        for number, batch in enumerate(subset):
            self.model.project(x, batch)
            self.model.step_duals(batch, metric, trial)
            self.model.back_project(batch, out, add=number > 0)
        if self._plan.offset_size and not trial:
            self.model.step_offsets(offset_step(self._plan, self._plan.subsets, _OFFSET_EXTRAPOLATION))

    def value(self, x: Volume) -> float:
        misfit = 0.0
        for batch in self.subsets(1)[0]:
            self.model.project(x, batch)
            misfit += self.model.misfit(batch)
        return misfit

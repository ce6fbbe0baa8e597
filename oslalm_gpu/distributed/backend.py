"""A rank's back end, wrapped so that the objective and the solvers see the whole domain and all views."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..backends.faults import Faults, OffsetStep
from ..backends.interface import Backend, Batch, RayMetric, Rays, Volume, Weighing
from ..core.arrays import Float32, Indices, Mask
from ..core.communicator import Communicator
from ..model.geometry import Geometry, Grid
from .images import SlabImages
from .partition import Slab, Window, overlap, place


@dataclass(frozen=True, eq=False)
class _Round:
    """Views of which no rank has more than a batch."""

    views: Indices
    """This rank's, as positions in its data."""
    batch: Batch
    shared: dict[int, tuple[slice, slice]]
    """The places in the batch that other ranks hold too."""


def round_views(batch_size: int, window: Window) -> int:
    """The most views in a round. Its buffers, too, then shrink with the rank's share."""
    return min(batch_size, max(len(window.views) // 12, 32))


class SlabRays:
    """The operations of ``interface.Rays`` that the objective uses.

    A batch may hold any number of views, for a short run of a helix would leave most ranks idle. So
    ``project``, ``weigh`` and ``step_duals`` only take note, and the work is done in rounds when its
    result is asked for.
    """

    def __init__(
        self, local: Rays, geometry: Geometry, slabs: list[Slab], communicator: Communicator
    ) -> None:
        self.batch_size = geometry.views
        self._local, self._communicator = local, communicator
        self._windows = [slab.rays for slab in slabs]
        self._local_sizes = communicator.gather(
            round_views(local.batch_size, self._windows[communicator.rank])
        )

    def load(
        self,
        line_integrals: Float32,
        weights: Float32,
        spare_bytes: int = 0,
        shifted_duals: Float32 | None = None,
        shorten: bool = False,
        faults: Faults | None = None,
    ) -> None:
        """Take the data of this rank's rays. Ranks that share a ray each keep its dual variable, and its
        pixel's offsets."""
        self._data = line_integrals, weights
        self._local.load(line_integrals, weights, spare_bytes, shifted_duals, shorten, faults)

    def step_offsets(self, step: OffsetStep) -> None:
        self._local.step_offsets(step)

    def offsets(self) -> Float32:
        return self._local.offsets()

    def shifted_duals(self) -> Float32:
        return self._local.shifted_duals()

    def batch(self, views: Indices) -> list[_Round]:
        loads = zip(self._windows, self._local_sizes, strict=True)
        count = max(-(-len(window.among(views)) // size) for window, size in loads)
        rounds = (self._round(views[first::count]) for first in range(count))
        return [part for part in rounds if part]

    def _round(self, views: Indices) -> _Round | None:
        window = self._windows[self._communicator.rank]
        own = Window(window.among(views), window.rows)
        if not own:
            return None
        shared = {
            rank: common.within(own)
            for rank, other in enumerate(self._windows)
            if rank != self._communicator.rank
            and (common := Window(overlap(own.views, other.among(views)), overlap(own.rows, other.rows)))
        }
        local = views[place(own.views)] - window.views.start
        return _Round(local, self._local.batch(local), shared)

    def expect(self, columns: Mask | None = None, smooth: bool = False) -> None:
        self._local.expect(columns, smooth)

    def project(self, x: Volume, batch: list[_Round]) -> None:
        self._x = x

    def weigh(self, batch: list[_Round], kind: Weighing, scale: float = 1.0) -> None:
        self._weigh = partial(self._local.weigh, kind=kind, scale=scale)
        self._needs_projection = kind in ("residual", "projection")

    def step_duals(self, batch: list[_Round], metric: RayMetric, trial: bool = False) -> None:
        self._weigh = partial(self._local.step_duals, metric=metric, trial=trial)
        self._needs_projection = True

    def keep_row_sums(self, batch: list[_Round]) -> None:
        for part in batch:
            self._project(part)
            self._local.keep_row_sums(part.batch)

    def _project(self, part: _Round) -> None:
        self._local.project(self._x, part.batch)
        if part.shared:
            self._local.store(part.batch, self._whole_rays(part))

    def _whole_rays(self, part: _Round) -> Float32:
        """The projections of this rank's slab, and what the other slabs add to them."""
        p = self._local.fetch(part.batch)
        others = {rank: np.empty(p[key].shape, np.float32) for rank, key in part.shared.items()}
        self._communicator.exchange(
            {rank: p[key] for rank, key in part.shared.items()}, others, "projections"
        )
        for rank, key in part.shared.items():
            p[key] += others[rank]
        return p

    def back_project(self, batch: list[_Round], out: Volume, add: bool) -> None:
        local = self._local
        for part in batch:
            if self._needs_projection:
                self._project(part)
            self._weigh(part.batch)
            local.back_project(part.batch, out, add)
            add = True
        if not add:  # None of the views crosses the slab.
            idle = local.batch(np.arange(1))
            local.weigh(idle, "usable", 0.0)
            local.back_project(idle, out, False)

    def misfit(self, batch: list[_Round]) -> float:
        total = 0.0
        for part in batch:
            self._project(part)
            total += self._local.misfit(part.batch)
            if part.shared:
                total -= self._counted_below(part, self._local.fetch(part.batch))
        return float(self._communicator.total(np.array(total)))

    def _counted_below(self, part: _Round, p: Float32) -> float:
        """The misfit of the rays that a lower rank holds too, and counts."""
        lower, total = np.zeros(p.shape[:2], bool), 0.0
        for rank, key in part.shared.items():
            lower[key] |= rank < self._communicator.rank
        y, w = self._data
        for view, projected, rows in zip(part.views, p, lower, strict=True):
            if rows.any():
                errors = projected[rows] - y[view, rows]
                total += (w[view, rows] * errors * errors).sum(dtype=float)
        return total / 2


class SlabBackend:
    def __init__(
        self, local: Backend, geometry: Geometry, grid: Grid, slabs: list[Slab], communicator: Communicator
    ) -> None:
        """``local`` works on this rank's slab and rays; the geometry and the grid are the whole job's."""
        self.local = local
        self.rays = SlabRays(local.rays, geometry, slabs, communicator)
        self.images = SlabImages(local.images, grid, slabs[communicator.rank], communicator)

    def close(self) -> None:
        self.local.close()

"""Carrying out a plan: rays → start image → problem → solver."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from ..analytic.any_path import FilteredViews, add_any_path
from ..analytic.start import analytic_image
from ..backends.faults import VALUES
from ..backends.interface import Volume
from ..core.arrays import Float32, Region, chunks
from ..core.messages import muted, progress
from ..core.threads import Workers
from ..distributed.layout import Layout
from ..distributed.partition import overlap, place
from ..distributed.rank_layout import RankLayout
from ..estimate.available import release_memory
from ..io.checkpoint_file import Piece, SavedState
from ..plan.plan import Plan
from ..problem.data_term import DataTerm
from ..problem.problem import Problem
from ..solvers.choice import solver_class, volume_count
from ..solvers.loop import Run
from ..sources.cache import Cache
from .rays import planned_rays, with_own_values
from .user_volumes import UserVolumes, averaged, returned_regions

_SURROUNDINGS = "surroundings"
_WORTH_A_RELEASE = 1 << 23  # Voxels. Handing back the analytic start's memory takes a tenth of a second.


class Execution:
    """A plan's rays and back end, from the start image to the last pass."""

    def __init__(self, rays: Cache, plan: Plan) -> None:
        self.plan, self.communicator = plan, rays.share.communicator
        self.given = UserVolumes(plan)
        self._workers = Workers(plan.device.threads)
        rays, self._may_overwrite = planned_rays(rays, plan, self._workers)
        self._layout = (RankLayout if self.communicator.size > 1 else Layout)(plan, rays)
        self.backend, self._slices = self._layout.backend, self._layout.slices
        self.run: Run | None = None
        self._image: Volume = None
        self._outside: Float32 | None = None
        self._middle_row: Float32 | None = None

    def close(self) -> None:
        self.backend.close()
        self._workers.close()

    def begin(self, saved: SavedState | None = None) -> None:
        """Do all that comes before the first pass, or take up a saved run."""
        plan, images = self.plan, self.backend.images
        older, saved = (saved, None) if saved and saved.image_only else (None, saved)
        x = images.zeros() if saved else self._layer_image() if plan.orbit.layer else self._analytic_image()
        if not plan.method.iterative:
            self._image = x
            self._layout.rays.take()
            return
        analytic = None
        if plan.method.keeps_duals and not saved and (older or self.given.start is not None):
            images.combine(analytic := images.zeros(), (1.0, x))
        self.given.upload_start(images, x, self._slices)
        if older:
            self._upload_image(older, x)
        if plan.coarse:
            self._remove_surroundings(plan.coarse, saved)
        data = self._data_term(saved)
        if plan.domain.grid.size > _WORTH_A_RELEASE:
            release_memory()
        fill = partial(self._fill, saved) if saved else None
        problem = Problem(data, images, plan, self.given.take_support(), fill, analytic)
        del analytic
        compare = None if self.given.reference is None else self._reference_rms_hu
        self.run = Run(solver_class(plan)(problem, x), compare)
        if saved:
            saved.check_holds(self.state_shapes(), self.run.numbers())
            self._fill(saved, self.run.volumes())
            self.run.restore(saved.numbers)

    def _data_term(self, saved: SavedState | None) -> DataTerm:
        plan, window, (y, w, are_copies) = self.plan, self._layout.window, self._layout.take_data()
        if (row := plan.geometry.rows // 2) in window.rows:
            self._middle_row = np.stack([array[:, row - window.rows.start] for array in (y, w)])
        data = DataTerm(self.backend.rays, plan, (window.views.start, window.rows.start))
        spare_bytes = 4 * plan.domain.grid[: len(self._slices) + 2].size * volume_count(plan)
        data.load(y, w, are_copies or self._may_overwrite, spare_bytes, saved)
        return data

    def _upload_image(self, saved: SavedState, x: Volume) -> None:
        """Its margin may differ from ours, so the middles are matched."""
        name = "mean" if "mean" in saved.shapes else "x"
        sizes = zip(saved.shapes[name], self.plan.domain.grid.shape, strict=True)
        shifts, common = zip(*(((new - old) // 2, min(old, new)) for old, new in sizes), strict=True)
        ours, theirs = (
            [range(max(sign * d, 0), max(sign * d, 0) + n) for d, n in zip(shifts, common, strict=True)]
            for sign in (1, -1)
        )
        for region in self._own_regions():
            if z := overlap(range(region[0].start, region[0].stop), ours[0]):
                values = saved.read(name, place(z, shifts[0]))[:, place(theirs[1]), place(theirs[2])]
                self.backend.images.upload(values, x, (place(z), place(ours[1]), place(ours[2])))

    def _fill(self, saved: SavedState, volumes: dict[str, Volume]) -> None:
        for name, volume in volumes.items():
            for region in self._own_regions():
                self.backend.images.upload(saved.read(name, region[0]), volume, region)

    def _own_regions(self) -> Iterator[Region]:
        _, ny, nx = self.plan.domain.grid.shape
        for part in chunks(len(self._slices), ny * nx):
            z = self._slices[part]
            yield slice(z.start, z.stop), slice(None), slice(None)

    def state_shapes(self) -> dict[str, tuple[int, int, int]]:
        """The arrays that a checkpoint holds."""
        assert self.run is not None
        shapes = dict.fromkeys(self.run.volumes(), self.plan.domain.grid.shape)
        shapes |= self.run.solver.problem.data.state_shapes()
        return shapes | ({_SURROUNDINGS: self.plan.coarse.grid.shape} if self.plan.coarse else {})

    def state_pieces(self) -> Iterator[Piece]:
        """This process's parts of those arrays."""
        assert self.run is not None
        for name, volume in self.run.volumes().items():
            for region in self._own_regions():
                yield name, (region[0].start, 0), self._layout.download(volume, region)
        if self._outside is not None:
            yield _SURROUNDINGS, (self._outside_slices.start, 0), self._outside
        yield from self.run.solver.problem.data.state_pieces()

    def offset_variance(self) -> float:
        """The mean square of the constant offsets that have been fitted to the pixels."""
        if not (self.run and self.plan.offset_size):
            return 0.0
        values = self.backend.rays.offsets()[VALUES]
        squares, count = self.communicator.total(np.array([np.square(values).sum(dtype=float), values.size]))
        return float(squares / count)

    def keep_image_only(self) -> None:
        """Free the solver's other volumes, before the result takes memory."""
        if self.run:
            self._image, self.run = self.run.solver.image, None

    def returned_pieces(self) -> Iterator[tuple[slice, Float32]]:
        """This process's slices of the current image, on the returned grid."""
        image = self.run.solver.image if self.run else self._image
        for slices, region in returned_regions(self.plan, self._slices):
            yield slices, averaged(self._layout.download(image, region), self.plan)

    def volume(self, on_device: bool = False) -> Any:
        """The current image on the returned grid. Of several ranks, only the root gets it."""
        if on_device and self.plan.device.kind == "cuda" and self.communicator.size == 1:
            image = self.run.solver.image if self.run else self._image
            return averaged(self.backend.images.download(image, self.plan.region, True), self.plan)
        out: Any = np.empty(self.plan.grid.shape, np.float32) if self.communicator.is_root else None
        for slices, piece in self.communicator.collect(self.returned_pieces()):
            out[slices] = piece
        return out

    def _reference_rms_hu(self) -> float:
        sums = np.zeros((2, 2))
        for slices, piece in self.returned_pieces():
            sums += self.given.squared_errors(piece, slices)
        inside, everywhere = self.communicator.total(sums)
        total, count = inside if inside[1] else everywhere
        return float(np.sqrt(total / count)) / self.plan.hu

    def _remove_surroundings(self, coarse: Plan, saved: SavedState | None) -> None:
        """Solve the whole object coarsely, and take what lies outside our domain off the data."""
        progress("Surroundings", 0, 2)
        layout = self._layout
        self._outside_slices = z = layout.slices_of(coarse)
        if saved:
            self._outside = saved.read(_SURROUNDINGS, slice(z.start, z.stop))
        else:
            with muted(), closing(Execution(layout.rays.lent(), coarse)) as stage:
                stage.begin()
                assert stage.run is not None
                stage.run.complete()
                stage.keep_image_only()
                self._outside = np.concatenate([piece for _, piece in stage.returned_pieces()])
            self._outside *= np.asarray(self.plan.outside)
            del stage
        progress("Surroundings", 1, 2)
        if not self._may_overwrite:
            layout.rays, self._may_overwrite = with_own_values(layout.rays), True
        layout.subtract(self._outside, coarse, layout.rays.scan.line_integrals)
        progress("Surroundings", 2, 2)

    def middle_row(self, most_views: int) -> Float32 | None:
        """y, w and A x on the middle row of a sample of the views, as (3, view, column)."""
        if not self.run:
            return None
        count, rows, _ = self.plan.geometry.shape
        views = np.arange(count)[:: -(-count // most_views)]
        return self._layout.row_of(self.run.solver.image, views, rows // 2, self._middle_row)

    def _analytic_image(self) -> Volume:
        plan = self.plan
        return analytic_image(
            *self._layout.upright_views(),
            self._layout.local.bare,
            self._workers,
            helical=plan.orbit.helical,
            radius=plan.statistics.radius,
            truncated=plan.statistics.truncated,
            smoothing=plan.settings.smoothing,
            device=plan.device,
            columns=plan.domain.columns,
        )

    def _layer_image(self) -> Volume:
        plan, layout, backend = self.plan, self._layout, self._layout.local.bare
        assert plan.orbit.layer
        first = layout.rays.share.held.start
        filtered = FilteredViews(
            layout.rays.scan, plan.geometry, first, plan.orbit.layer, plan.settings.smoothing
        )
        read, out = layout.in_window(filtered.read), backend.images.zeros()
        add_any_path(
            read, layout.window.cut(plan.geometry), backend.rays, plan.domain.grid, out, self._workers
        )
        return out

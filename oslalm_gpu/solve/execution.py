"""Carrying out a plan: rays → start image → objective → solver → result."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from ..analytic.any_path import FilteredViews, ViewReader, add_any_path
from ..analytic.start import analytic_image
from ..analytic.views import UprightViews
from ..backends.interface import Backend, Domain, Volume
from ..backends.selection import open_backend
from ..core.arrays import Float32, Indices, Region, chunks
from ..core.messages import muted, progress
from ..core.threads import Workers
from ..distributed.partition import Window, overlap, place
from ..estimate.available import release_memory
from ..io.checkpoint_file import Piece, SavedState
from ..model.geometry import Grid
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan
from ..problem.problem import Objective
from ..solvers.base import Solver
from ..solvers.choice import solver_class
from ..solvers.loop import Run
from .rays import planned_rays, with_own_values
from .user_volumes import UserVolumes, averaged, returned_regions

_SURROUNDINGS, _SHIFTED_DUALS = "surroundings", "targets"
_WORTH_A_RELEASE = 1 << 23  # Voxels. Handing back the analytic start's memory takes a tenth of a second.


class Execution:
    """A plan's rays and back end, from the start image to the last pass.

    This class does it in one process. ``distributed_execution`` overrides what differs on several.
    """

    def __init__(self, held: HeldScan, plan: Plan) -> None:
        self.plan, self.communicator = plan, held.share.communicator
        self.given = UserVolumes(plan)
        self._workers = Workers(plan.device.threads)
        self._held, self._may_overwrite = planned_rays(held, plan, self._workers)
        self.backend = self._open()
        self._slices = self._own_slices(plan)
        self.run: Run | None = None
        self._image: Volume = None
        self._outside: Float32 | None = None

    def close(self) -> None:
        self.backend.close()
        self._workers.close()

    def begin(self, saved: SavedState | None = None) -> None:
        """Do all that comes before the first pass, or take up a saved run."""
        plan, images = self.plan, self.backend.images
        older, saved = (saved, None) if saved and saved.image_only else (None, saved)
        x = images.zeros() if saved else self._layer_image() if plan.orbit.layer else self._analytic_image()
        if plan.settings.algorithm == "fbp":
            self._image = x
            self._held.take()
            return
        solver, analytic = solver_class(plan.settings), None
        if solver.keeps_duals and not saved and (older or self.given.start is not None):
            images.combine(analytic := images.zeros(), (1.0, x))
        self.given.upload_start(images, x, self._slices)
        if older:
            self._upload_image(older, x)
        if plan.coarse:
            self._remove_surroundings(plan.coarse, saved)
        self._load_rays(solver, saved)
        if plan.domain.grid.size > _WORTH_A_RELEASE:
            release_memory()
        fill = partial(self._fill, saved) if saved else None
        objective = Objective(self.backend, plan, self.given.take_support(), fill, analytic)
        del analytic
        self.run = Run(solver(objective, x), None if self.given.reference is None else self._reference_rms_hu)
        if saved:
            saved.check_holds(self.state_shapes(), self.run.numbers())
            self._fill(saved, self.run.volumes())
            self.run.restore(saved.numbers)

    def _load_rays(self, solver: type[Solver], saved: SavedState | None) -> None:
        plan, (y, w), shifted_duals = self.plan, self._take_data(), None
        row = plan.geometry.rows // 2
        if row in (rows := self._window.rows):
            self._middle_row = np.stack([array[:, row - rows.start] for array in (y, w)])
        if solver.keeps_duals:
            # Only the cost needs y once the multipliers have it.
            shifted_duals = y if self._may_overwrite and not plan.settings.record_cost else y.copy()
            if saved:
                saved.read_into(shifted_duals, _SHIFTED_DUALS, self._window.views.start, rows.start)
        volumes = solver.volume_count(plan.settings) + 3
        spare_bytes = 4 * plan.domain.grid[: len(self._slices) + 2].size * volumes
        self.backend.rays.load(y, w, spare_bytes, shifted_duals, plan.settings.shortens_weights)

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
        if self.run.solver.keeps_duals:
            shapes[_SHIFTED_DUALS] = self.plan.geometry.shape
        return shapes | ({_SURROUNDINGS: self.plan.coarse.grid.shape} if self.plan.coarse else {})

    def state_pieces(self) -> Iterator[Piece]:
        """This process's parts of those arrays."""
        assert self.run is not None
        for name, volume in self.run.volumes().items():
            for region in self._own_regions():
                yield name, (region[0].start, 0), self._download(volume, region)
        if self._outside is not None:
            yield _SURROUNDINGS, (self._outside_slices.start, 0), self._outside
        if self.run.solver.keeps_duals:
            shifted_duals, (views, rows) = (
                self.backend.rays.shifted_duals(),
                (self._window.views, self._window.rows),
            )
            for part in chunks(len(shifted_duals), shifted_duals[0].size):
                yield _SHIFTED_DUALS, (views[part.start], rows.start), shifted_duals[part]

    def keep_image_only(self) -> None:
        """Free the solver's other volumes, before the result takes memory."""
        if self.run:
            self._image, self.run = self.run.solver.image, None

    def returned_pieces(self) -> Iterator[tuple[slice, Float32]]:
        """This process's slices of the current image, on the returned grid."""
        image = self.run.solver.image if self.run else self._image
        for slices, region in returned_regions(self.plan, self._slices):
            yield slices, averaged(self._download(image, region), self.plan)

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
        self._outside_slices = z = self._own_slices(coarse)
        if saved:
            self._outside = saved.read(_SURROUNDINGS, slice(z.start, z.stop))
        else:
            with muted(), closing(type(self)(self._held.lent(), coarse)) as stage:
                stage.begin()
                assert stage.run is not None
                stage.run.complete()
                stage.keep_image_only()
                self._outside = np.concatenate([piece for _, piece in stage.returned_pieces()])
            self._outside *= np.asarray(self.plan.outside)
            del stage
        progress("Surroundings", 1, 2)
        if not self._may_overwrite:
            self._held.scan, self._may_overwrite = with_own_values(self._held.scan), True
        self._subtract(self._outside, coarse, self._held.scan.line_integrals)
        progress("Surroundings", 2, 2)

    def middle_row(self, most_views: int) -> Float32 | None:
        """y, w and A x on the middle row of a sample of the views, as (3, view, column)."""
        if not self.run:
            return None
        count, rows, _ = self.plan.geometry.shape
        return self._row(np.arange(count)[:: -(-count // most_views)], rows // 2)

    def _projected_row(self, backend: Backend, views: Indices, row: int) -> Float32:
        assert self.run is not None
        rays, lines = backend.rays, []
        for part in chunks(len(views), 1, min(rays.batch_size, 32)):
            batch = rays.batch(views[part])
            rays.project(self.run.solver.image, batch)
            lines.append(rays.fetch(batch)[:, row].copy())
        return np.concatenate(lines)

    def _filtered_back_projection(self, views: UprightViews, grid: Grid, backend: Backend) -> Volume:
        plan = self.plan
        return analytic_image(
            views,
            grid,
            backend,
            self._workers,
            helical=plan.orbit.helical,
            radius=plan.statistics.radius,
            truncated=plan.statistics.truncated,
            smoothing=plan.settings.smoothing,
            device=plan.device,
            columns=plan.domain.columns,
        )

    def _layer_image(self) -> Volume:
        plan, first = self.plan, self._held.share.held.start
        assert plan.orbit.layer
        filtered = FilteredViews(
            self._held.scan, plan.geometry, first, plan.orbit.layer, plan.settings.smoothing
        )
        backend, read = self._with_own_rays(filtered.read)
        out, geometry = backend.images.zeros(), self._window.cut(plan.geometry)
        add_any_path(read, geometry, backend.rays, plan.domain.grid, out, self._workers)
        return out

    # What follows differs on several ranks.

    def _own_slices(self, plan: Plan) -> range:
        return range(plan.domain.grid.shape[0])

    @property
    def _window(self) -> Window:
        """The rays that this process's back end holds."""
        return Window(range(self.plan.geometry.views), range(self.plan.geometry.rows))

    def _open(self) -> Backend:
        return open_backend(self.plan.device, self.plan.geometry, self.plan.domain, self.plan.model)

    def _download(self, x: Volume, region: Region) -> Float32:
        return self.backend.images.download(x, region)

    def _analytic_image(self) -> Volume:
        views = UprightViews(self._held.scan)
        return self._filtered_back_projection(views, self.plan.domain.grid, self.backend)

    def _with_own_rays(self, read: ViewReader) -> tuple[Backend, ViewReader]:
        """This process's back end, and its window of what ``read`` makes of the views that are held."""
        return self.backend, read

    def _subtract(self, outside: Float32, coarse: Plan, values: Float32) -> None:
        plan, domain = self.plan, Domain(coarse.grid, self.plan.outside)
        with closing(open_backend(plan.device, plan.geometry, domain, plan.model)) as backend:
            x = backend.images.zeros()
            backend.images.upload(outside, x)
            step = min(backend.rays.batch_size, max((1 << 22) // values[0].size, 4 * plan.device.threads))
            for views in chunks(plan.geometry.views, 1, step):
                batch = backend.rays.batch(np.arange(views.start, views.stop))
                backend.rays.project(x, batch)
                values[views] -= backend.rays.fetch(batch)

    def _take_data(self) -> tuple[Float32, Float32]:
        scan = self._held.take()
        return scan.line_integrals, scan.weights

    def _row(self, views: Indices, row: int) -> Float32:
        y, w = self._middle_row[:, views]
        return np.stack([y, w, self._projected_row(self.backend, views, row)])

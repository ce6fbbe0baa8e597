"""Where a plan's voxels and rays lie. This is one process with all of them; ``rank_layout`` has several."""

from contextlib import closing

import numpy as np

from ..analytic.any_path import ViewReader
from ..analytic.views import UprightViews
from ..backends.interface import Backend, Domain, Volume
from ..core.arrays import Float32, Indices, Region, chunks
from ..model.geometry import Grid
from ..plan.plan import Plan
from ..problem.forward_model import ModelledBackend
from ..sources.cache import Cache
from .partition import Window


class Layout:
    window: Window
    """The rays that this process's back end holds."""
    local: ModelledBackend
    """That back end."""
    backend: Backend
    """What the solver sees: the whole domain, and all the rays."""

    def __init__(self, plan: Plan, rays: Cache) -> None:
        """``rays`` are the plan's, as this process has read them."""
        self.plan, self.rays = plan, rays
        self._open()
        self.slices = self.slices_of(plan)

    def _open(self) -> None:
        geometry = self.plan.geometry
        self.window = Window(range(geometry.views), range(geometry.rows))
        self.backend = self.local = ModelledBackend(self.plan, geometry, self.plan.domain)

    def slices_of(self, plan: Plan) -> range:
        """Those of its domain that this process solves for."""
        return range(plan.domain.grid.shape[0])

    def download(self, x: Volume, region: Region) -> Float32:
        """A region within this process's slices."""
        return self.backend.images.download(x, region)

    def upright_views(self) -> tuple[UprightViews, Grid]:
        """What the analytic image needs of the views, for the local back end's grid."""
        return UprightViews(self.rays.scan), self.plan.domain.grid

    def in_window(self, read: ViewReader) -> ViewReader:
        """This process's window of what ``read`` makes of the views that it has read."""
        return read

    def take_data(self) -> tuple[Float32, Float32, bool]:
        """The window's line integrals and weights, and whether they are copies."""
        scan = self.rays.take()
        return scan.line_integrals, scan.weights, False

    def subtract(self, outside: Float32, coarse: Plan, values: Float32) -> None:
        """Take the projection of this process's slices of the coarse surroundings off the values."""
        plan, domain = self.plan, Domain(coarse.grid, self.plan.outside)
        with closing(ModelledBackend(plan, plan.geometry, domain)) as backend:
            x = backend.images.zeros()
            backend.images.upload(outside, x)
            step = min(backend.rays.batch_size, max((1 << 22) // values[0].size, 4 * plan.device.threads))
            for views in chunks(plan.geometry.views, 1, step):
                batch = backend.rays.batch(np.arange(views.start, views.stop))
                backend.rays.project(x, batch)
                values[views] -= backend.rays.fetch(batch)

    def row_of(self, x: Volume, views: Indices, row: int, data: Float32 | None) -> Float32:
        """y, w and A x in one row of these views. ``data`` is y and w of that row, within the window."""
        assert data is not None
        return np.stack([*data[:, views], self._projected_row(x, views, row)])

    def _projected_row(self, x: Volume, views: Indices, row: int) -> Float32:
        rays, lines = self.local.rays, []
        for part in chunks(len(views), 1, min(rays.batch_size, 32)):
            batch = rays.batch(views[part])
            rays.project(x, batch)
            lines.append(rays.fetch(batch)[:, row].copy())
        return np.concatenate(lines)

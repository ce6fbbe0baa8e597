"""Carrying out a plan: rays → start image → objective → solver → result."""

from contextlib import closing
from typing import Any

import numpy as np

from .analytic.start import analytic_image
from .arrays import Float32, chunks
from .backends.cpu.workers import Workers
from .backends.interface import Backend, Domain, Volume
from .backends.selection import open_backend
from .messages import muted, progress
from .objective import Objective
from .plan.plan import Plan
from .resampling import resample_scan
from .run import Run
from .scan import Scan
from .settings import VOLUME_SETTINGS
from .solvers.choice import solver_class
from .user_volumes import refined, returned_volume, spread_over_domain, user_volume

_RESIDUAL_VIEWS = 360


class Execution:
    """A plan's scan and back end, from the start image to the last pass."""

    def __init__(self, scan: Scan, plan: Plan, expendable: bool = False) -> None:
        """An ``expendable`` scan's arrays are overwritten where that saves a copy."""
        self.plan = plan
        self._given = {name: user_volume(plan, name) for name in VOLUME_SETTINGS}
        self._workers = Workers(plan.device.threads)
        self.scan, self._expendable = self._prepare(scan, expendable)
        self.backend: Backend = open_backend(plan.device, plan.geometry, plan.domain, plan.model)
        self.run: Run | None = None
        self._start: Volume | None = None

    def close(self) -> None:
        self.backend.close()
        self._workers.close()

    def _prepare(self, given: Scan, expendable: bool) -> tuple[Scan, bool]:
        plan, scan = self.plan, given[self.plan.rays]
        if plan.binning != (1, 1):
            scan = scan.bin(*plan.binning)
        expendable |= not np.may_share_memory(scan.line_integrals, given.line_integrals)
        if scan.geometry == plan.geometry:
            return scan, expendable
        in_place = expendable and scan.line_integrals.flags.writeable and scan.weights.flags.writeable
        return resample_scan(scan, plan.geometry, self._workers, in_place), True

    def begin(self) -> None:
        """Do all that comes before the first pass."""
        plan, images, (start, support) = (
            self.plan,
            self.backend.images,
            map(self._given.pop, ("start", "support")),
        )
        x = analytic_image(self.scan, plan, self.backend, self._workers)
        if plan.settings.algorithm == "fbp":
            self._start = x
            return
        if start is not None:
            images.upload(refined(start, plan), x, plan.region)
        if plan.coarse:
            self._remove_surroundings(plan.coarse)
        solver = solver_class(plan.settings)
        to_come = 4 * plan.domain.grid.size * (solver.volume_count(plan.settings) + 2)
        self.backend.rays.load(self.scan.line_integrals, self.scan.weights, to_come)
        objective = Objective(
            self.backend, plan, None if support is None else spread_over_domain(support, plan) != 0
        )
        self.run = Run(
            solver(objective, x), None if self._given["reference"] is None else self._reference_rms_hu
        )

    def volume(self, on_device: bool = False) -> Any:
        """The current image on the returned grid."""
        return returned_volume(
            self.backend.images, self.run.solver.image if self.run else self._start, self.plan, on_device
        )

    def _reference_rms_hu(self) -> float:
        reference, region = self._given["reference"], self._given["reference_region"]
        assert reference is not None
        inside = reference > 0.1 * self.plan.survey.attenuation if region is None else region != 0
        difference = (self.volume() - reference)[inside if inside.any() else ~inside]
        return float(np.sqrt(np.mean(np.square(difference), dtype=float))) / self.plan.hu

    def _remove_surroundings(self, coarse: Plan) -> None:
        """Solve the whole object coarsely, and take what lies outside our domain off the data."""
        progress("Surroundings", 0, 2)
        with muted(), closing(Execution(self.scan, coarse)) as stage:
            stage.begin()
            assert stage.run is not None
            stage.run.complete()
            outside = stage.volume() * self.plan.outside
        progress("Surroundings", 1, 2)
        plan, scan = self.plan, self.scan
        own = self._expendable and scan.line_integrals.flags.writeable
        values = scan.line_integrals if own else scan.line_integrals.copy()
        with closing(
            open_backend(plan.device, plan.geometry, Domain(coarse.grid, plan.outside), plan.model)
        ) as backend:
            x = backend.images.zeros()
            backend.images.upload(outside, x)
            for views in chunks(plan.geometry.views, 1, backend.rays.batch_size):
                batch = backend.rays.batch(np.arange(views.start, views.stop))
                backend.rays.project(x, batch)
                values[views] -= backend.rays.fetch(batch)
        self.scan = Scan(values, scan.geometry, scan.weights, scan.mu_water, scan.metadata)
        progress("Surroundings", 2, 2)

    def residual(self) -> Float32 | None:
        """y − A x on the middle row of a sample of the views; 0 where a ray has no weight."""
        if not self.run:
            return None
        rays, scan, row = self.backend.rays, self.scan, self.scan.geometry.rows // 2
        views = np.arange(scan.geometry.views)[:: -(-scan.geometry.views // _RESIDUAL_VIEWS)]
        out = scan.line_integrals[views, row]
        for part in chunks(len(views), 1, rays.batch_size):
            batch = rays.batch(views[part])
            rays.project(self.run.solver.image, batch)
            out[part] -= rays.fetch(batch)[:, row]
        return out * (scan.weights[views, row] > 0)

"""Whether a job fits the memory in one piece or in slabs, judged from the headers and a few views."""

from dataclasses import replace
from math import prod

import numpy as np

from ..backends.selection import choose_device
from ..core.options import Changes
from ..estimate.budget import Budget, Forecast
from ..estimate.cuts import Cutting
from ..estimate.memory import PROGRAM_BYTES, Holdings
from ..model.settings import JobOptions
from ..plan.plan import Plan, make_plan
from ..prepare.recipe import fitting_bytes
from ..sources.source import Selection
from .workspace import Workspace

_MOST_BYTES_A_VOXEL = 400  # With a margin many times the grid's size.
_MOST_BYTES_A_RAY = 32  # Four copies of its line integral and weight.


class Admission:
    def __init__(self, workspace: Workspace, joins: bool, report: bool = False) -> None:
        """``joins`` says that the volume is returned as one array. A ``report`` needs a second one."""
        self.workspace, self._report = workspace, report
        opened, memory = workspace.opened, JobOptions.picked_from(workspace.options).memory
        held_bytes = 0 if opened.reader else 8 * prod(opened.source.geometry.shape)
        self.budget = Budget(
            workspace.communicator, held_bytes, joins, workspace.as_stated.settings.threads, memory
        )

    def on_gpu(self) -> bool:
        settings = self.workspace.as_stated.settings
        return choose_device(settings.device, 1, settings.projector).kind == "cuda"

    def surely_fits(self) -> bool:
        """By so much that planning can wait until the scan is read. A GPU may be small, so never on one."""
        stated = self.workspace.as_stated
        grid = self.workspace.rays_to_read(stated.settings)[0]
        voxels = _MOST_BYTES_A_VOXEL * max(grid.size, stated.grid(grid).size)
        return self.rays_surely_fit(voxels) and not self.workspace.communicator.any(self.on_gpu())

    def rays_surely_fit(self, beside_bytes: int = 0) -> bool:
        space = self.workspace
        rays = space.opened.source.geometry[space.rays_to_read(space.as_stated.settings)[1]]
        most = (
            4 * PROGRAM_BYTES * space.communicator.size + _MOST_BYTES_A_RAY * prod(rays.shape) + beside_bytes
        )
        return not space.communicator.any(most > self.budget.room)

    def holdings(self, plan: Plan, samples: int) -> Holdings:
        """For a process that reads so many samples."""
        space, geometry = self.workspace, self.workspace.opened.source.geometry
        turning = space.as_stated.turning_bytes(plan.grid)
        if not space.opened.reader:
            copied = plan.geometry != geometry[plan.rays[0]]
            return Holdings(prod(geometry.shape), False, int(self._report), copied, turning_bytes=turning)
        fitting = fitting_bytes(space.corrections, geometry)
        return Holdings(samples, True, int(self._report), modelling_bytes=fitting, turning_bytes=turning)

    def plan_unread(self, changes: Changes) -> tuple[Plan, Holdings]:
        """With these changes to the upright grid, and to the binning."""
        space, changes = self.workspace, self._as_given(changes)
        binned = space.changed(bin=changes["bin"]) if "bin" in changes else space
        settings = replace(
            space.as_stated.settings, **{key: changes[key] for key in changes.keys() - {"bin"}}
        )
        plan = make_plan(Selection(source := binned.opened.source), settings)
        samples = prod(source.geometry[binned.rays_to_read(settings)[1]].shape) // space.communicator.size
        return plan, self.holdings(plan, samples)

    def _as_given(self, changes: Changes) -> Changes:
        """A further binning comes on top of the one that is given."""
        if "bin" not in changes or not (reader := self.workspace.opened.reader):
            return changes
        return changes | {"bin": np.multiply(reader.stated.get("bin") or 1, changes["bin"]).tolist()}

    def admit(self, cutting: Cutting, known: tuple[Plan, Holdings] | None = None) -> Forecast:
        """Refuse a job that cannot run. ``known`` is its plan, if that has been made."""
        space, settings = self.workspace, self.workspace.as_stated.settings
        return self.budget.admit(
            known[0].grid if known else space.rays_to_read(settings)[0],
            space.opened.source.geometry,
            settings,
            lambda changes: known if known and not changes else self.plan_unread(changes),
            lambda changes: space.spell(space.as_stated.changes(self._as_given(changes))),
            space.opened.reader is not None,
            cutting,
        )

"""A whole run of a workspace, for the command, Python and MPI alike: within the memory, and into a store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from ..checkpoints.job_identity import condensed, scan_fingerprint, settings_identity
from ..checkpoints.store import Store
from ..core.errors import InputError, NoRoomError
from ..core.messages import Transcript, listening, muted, note
from ..estimate.budget import Forecast
from ..estimate.cuts import Cutting
from ..estimate.memory import Holdings
from ..estimate.summary import dry_run_facts, plan_line, slabs_line
from ..model.geometry import Geometry, Grid
from ..model.result import PassRecord, Result
from ..model.settings import JobOptions, Settings
from ..plan.plan import Plan
from ..prepare.physics.metal_note import with_metal_note
from ..solve.passes import Callback
from ..solve.slabs import solve
from ..solve.user_volumes import UserVolumes
from ..sources.cache import Cache
from .admission import Admission
from .workspace import Workspace


@dataclass(frozen=True)
class Outcome:
    result: Result
    """Its volume, and the other's, may be a ``StoredVolume`` in the job's store."""
    geometry: Geometry
    """Of the rays that were read, after calibration and in their upright frame."""
    fbp: Result | None
    """For a report."""


class Job:
    def __init__(self, workspace: Workspace, store: Store | None = None, report: bool = False) -> None:
        """A ``report`` needs FBP and the residual."""
        if store and store.earlier:
            workspace = workspace.changed(**store.resumed_options(Settings.picked_from(workspace.options)))
            workspace.resumed = store.earlier.job
        self._space, self._store, self._report = workspace, store, report
        self._admission = Admission(workspace, not (store and store.output), report)
        self._cutting = store.cutting() if store else Cutting(JobOptions.picked_from(workspace.options).slabs)
        self._why_cpu: str | None = None

    def dry_run(self) -> dict[str, Any]:
        with self._space.working():
            facts = dry_run_facts(self._forecast(), self._space.communicator)
        return facts | {name: self._space.as_stated.facts(facts[name]) for name in ("plan", "settings")}

    def run(self, callback: Callback | None = None, on_device: bool = False) -> Outcome:
        with self._space.working():
            fits = self._admission.surely_fits()
            in_slabs = self._cutting.in_slabs if fits else self._forecast().slabs is not None
            self._check_disk(in_slabs)
            self._space.keeps_rays = not in_slabs
            plan = self._space.plan
            with listening(heard := Transcript()):
                result, fbp = self._solve(plan, callback, on_device)
        space, room = self._space, self._admission.budget.room
        result, geometry = replace(result, **space.said(heard)), space.source.geometry
        if space.communicator.is_root:  # No other rank has the volume.
            result = with_metal_note(result, geometry)
        result = replace(
            space.users.result(result, room), refinement=space.refined.result if space.refined else None
        )
        return Outcome(result, geometry, fbp and space.users.result(fbp, room))

    def _solve(self, plan: Plan, callback: Callback | None, on_device: bool) -> tuple[Result, Result | None]:
        space, store, ranks = self._space, self._store, self._space.communicator.size
        holdings, forecast = self._fit_into_memory(plan)
        slabs = forecast.slabs if forecast else None
        if store and space.refined:
            store.keep_with_job(space.refined.record)
        if store and slabs is not None:
            self._claim_slabs(store, plan)
        for text in filter(None, [self._why_cpu, plan_line(plan, space.users.grid(plan.grid))]):
            note(text)
        note(f"Device{f' of each of {ranks} ranks' * (ranks > 1)}: {plan.device.description}")
        if forecast and slabs:
            note(slabs_line(forecast, slabs, forced=self._cutting.in_slabs))
        fbp = self._analytic(plan, holdings, slabs is not None) if self._report else None

        def in_users_frame(record: PassRecord, volume: Callable[[], Any]) -> object:
            return callback and callback(record, lambda: space.users.volume(volume()))

        return solve(
            plan,
            space.source,
            slabs,
            space.communicator,
            store=store,
            callback=in_users_frame if slabs is None else callback,
            on_device=on_device and bool(space.users.frame.order),
            residual=self._report,
        ), fbp

    def _fit_into_memory(self, plan: Plan) -> tuple[Holdings, Forecast | None]:
        """Calibration may have changed the grid since the forecast. There is a new one unless the rays
        stay."""
        space, prepared = self._space, self._space.prepared
        holdings = self._admission.holdings(plan, prod(prepared.raw.geometry[prepared.share.held].shape))
        if space.keeps_rays and self._admission.budget.weigh(plan, holdings)[0].excess <= 1:
            return holdings, None
        prepared.forget_rays()
        forecast = self._admission.admit(self._cutting, (plan, holdings))
        self._check_disk(forecast.slabs is not None, plan.grid)
        return holdings, forecast

    def _claim_slabs(self, store: Store, plan: Plan) -> None:
        space = self._space
        identity = condensed(scan_fingerprint(space.shared())) | settings_identity(
            plan, UserVolumes(plan).arrays
        )
        identity["settings"]["iterations"] = plan.settings.iterations  # All slabs must get the same.
        raw = space.shared(space.prepared.raw)
        calibrated = space.prepared.corrected.geometry
        store.claim_slabs(identity, lambda: condensed(scan_fingerprint(raw, calibrated)))

    def _analytic(self, plan: Plan, holdings: Holdings, in_slabs: bool) -> Result:
        space, source, slabs = self._space, self._space.source, None
        store = self._store and self._store.for_report()
        with muted():
            plan = space.plan_for(plan.settings.analytic(**vars(plan.grid)))
            if in_slabs:
                slabs = self._admission.budget.in_slabs(
                    plan, holdings, store.cutting() if store else Cutting()
                ).slabs
            return solve(
                plan,
                source.lent() if isinstance(source, Cache) else source,
                slabs,
                space.communicator,
                store=store,
            )

    def _forecast(self) -> Forecast:
        """From the headers and a few views. The device ``auto`` leaves to the CPU what no GPU can do."""
        self._check_disk(in_slabs=False)  # Planning a vast grid takes long, so what is certain comes first.
        try:
            with muted():
                forecast = self._admission.admit(self._cutting)
        except InputError as error:
            if Settings.picked_from(self._space.options).device != "auto" or not self._admission.on_gpu():
                raise
            self._space = self._admission.workspace = self._space.changed(device="cpu")
            cause = f"{error.cause}." if isinstance(error, NoRoomError) else error
            self._why_cpu = f"The CPU takes this job. With the GPU: {cause}"
            return self._forecast()
        self._check_disk(forecast.slabs is not None)
        return forecast

    def _check_disk(self, in_slabs: bool, grid: Grid | None = None) -> None:
        if self._store:
            stated = self._space.as_stated
            grid = grid or self._space.rays_to_read(stated.settings)[0]
            self._store.check_room(grid, stated.grid(grid), in_slabs, 1 + self._report)

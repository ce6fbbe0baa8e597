"""A job's steps, for the command, Python and MPI alike:

check memory → read the needed rays → correct → refine → check consistency → plan → set up → iterate → result

In slabs, the scan stays in its files up to the plan, and each slab reads its own rays.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

from ..backends.selection import choose_device
from ..checkpoints.checkpoint import Checkpoints
from ..checkpoints.job_identity import condensed, settings_marks
from ..checkpoints.slab_folder import FBP, ONE_PIECE, ONE_PIECE_FBP, SlabFolder
from ..core.communicator import Communicator
from ..core.errors import InputError
from ..core.messages import Transcript, listening, muted, note
from ..distributed.resources import with_own_device
from ..estimate.budget import Budget, Changes, Forecast
from ..estimate.cuts import Cutting
from ..estimate.memory import PROGRAM_BYTES, Holdings
from ..estimate.summary import dry_run_facts, plan_line, slabs_line
from ..model.geometry import Geometry
from ..model.refinement import Refinement
from ..model.result import PassRecord, Result
from ..model.scan import Scan
from ..model.settings import Settings
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan, choose_rays, make_plan
from ..prepare.alignment.contradiction import check_consistency
from ..prepare.physics.metal_note import with_metal_note
from ..solve.passes import Callback, note_device, solved, with_transcript
from ..solve.slabs import solve_in_slabs
from ..solve.user_volumes import UserVolumes
from .inputs import JobInput
from .users_frame import UsersFrame

if TYPE_CHECKING:
    from ..refine.refinement import Refined

_MOST_BYTES_A_VOXEL = 400  # With a margin many times the grid's size.
_MOST_BYTES_A_RAY = 32  # Four copies of its line integral and weight.


@dataclass(frozen=True)
class Outcome:
    result: Result
    """Its volume, and the other's, may be a ``StoredVolume`` in the job's folder."""
    geometry: Geometry
    """Of the rays that were read, after calibration and in their upright frame."""
    fbp: Result | None
    """For a report."""


def _as_keywords(changes: Changes) -> str:
    return ", ".join(f"{name}={value}" for name, value in changes.items())


class Job:
    def __init__(
        self,
        scan: JobInput,
        settings: Settings,
        communicator: Communicator,
        spell: Callable[[Changes], str] = _as_keywords,
        report: bool = False,
        slabs: int | None = None,
        folder: SlabFolder | None = None,
    ) -> None:
        """``spell`` writes options as the user would give them. A ``report`` needs FBP and the residual."""
        self._scan, self._communicator, self._spell, self._report = scan, communicator, spell, report
        with scan.naming():
            self._users = UsersFrame(scan.frame, scan.geometry, settings)
            if settings.refine:
                from ..refine.refinement import check_refinable

                check_refinable(scan.geometry)
        self._refinement: Refinement | None = None
        self._settings, self._folder = with_own_device(self._users.settings, communicator), folder
        self._any_device = settings.device.strip().lower() == "auto"
        self._why_cpu: str | None = None
        self._joins = not (folder and folder.output)
        self._budget = Budget(communicator, scan.held_bytes, self._joins, self._settings.threads)
        self._cutting = Cutting(slabs, folder.slices_done(), folder.begun) if folder else Cutting(slabs)

    def dry_run(self) -> dict[str, Any]:
        with self._scan.naming():
            facts = dry_run_facts(self._forecast(), self._communicator)
        return facts | {name: self._users.facts(facts[name]) for name in ("plan", "settings")}

    def run(
        self,
        callback: Callback | None = None,
        on_device: bool = False,
        checkpoints: Checkpoints | None = None,
    ) -> Outcome:
        users, room = self._users, self._budget.room

        def in_users_frame(record: PassRecord, volume: Callable[[], Any]) -> object:
            return callback and callback(record, lambda: users.volume(volume()))

        outcome = self._run(callback, in_users_frame, on_device and bool(users.frame.order), checkpoints)
        result = outcome.result
        if self._communicator.is_root:  # No other rank has the volume.
            result = with_metal_note(result, outcome.geometry)
        fbp = outcome.fbp and users.result(outcome.fbp, room)
        result = replace(users.result(result, room), refinement=self._refinement)
        return replace(outcome, result=result, fbp=fbp)

    def _run(
        self, for_slabs: Callback | None, callback: Callback, on_device: bool, checkpoints: Checkpoints | None
    ) -> Outcome:
        with self._scan.naming():
            in_slabs = self._cutting.in_slabs if self._surely_fits() else self._forecast().slabs is not None
            if outcome := None if in_slabs else self._in_one_piece(callback, on_device, checkpoints):
                return outcome
            if checkpoints and checkpoints.saved:
                raise InputError(
                    f"{checkpoints.path} is of a run in one piece, and this one takes slabs. Leave those "
                    "out and free some memory, or start again with --overwrite and no --resume."
                )
            return self._in_slabs(for_slabs)

    def _in_one_piece(
        self, callback: Callback | None, on_device: bool, checkpoints: Checkpoints | None
    ) -> Outcome | None:
        """None if the calibrated scan turns out to need slabs."""
        self._check_disk(in_slabs=False)
        with listening(transcript := Transcript()):
            held, settings = self._scan.load(self._settings, self._communicator)
            resumed = checkpoints.saved.job if checkpoints and checkpoints.saved else {}
            refined, settings = self._examine(held, settings, transcript, resumed)
            if refined:
                held = refined.in_memory(held)
                if checkpoints:
                    checkpoints.keep_with_job(refined.record)
            plan = make_plan(held, settings)
            holdings = self._scan.holdings(plan, held.scan.weights.size, self._report)
            if self._budget.weigh(plan, holdings)[0].excess > 1:
                return None
            note(plan_line(plan, self._users.grid(plan.grid)))
            folder = self._folder if self._communicator.size > 1 and not self._joins else None
            if folder:
                folder.open()
            fbp = None
            if self._report:
                with muted():
                    fbp = self._solve(held.lent(), _analytic_plan(held, plan), folder, ONE_PIECE_FBP)
            more = {"callback": callback, "residual": self._report, "checkpoints": checkpoints}
            result = self._solve(held, plan, folder, ONE_PIECE, on_device, **more)
        return Outcome(with_transcript(result, transcript), held.geometry, fbp)

    def _solve(
        self,
        held: HeldScan,
        plan: Plan,
        folder: SlabFolder | None,
        kind: str,
        on_device: bool = False,
        **more: Any,
    ) -> Result:
        """With a folder, the ranks' pieces go there, and none of them holds the volume."""
        with solved(held, plan, on_device=on_device, **more) as (result, execution):
            if not folder:
                return replace(result, volume=execution.volume(on_device))
            pieces = self._communicator.collect(execution.returned_pieces())
            if self._communicator.is_root:
                folder.keep(kind, range(plan.grid.shape[0]), plan.grid, {}, pieces)
            for _ in pieces:  # The other ranks send theirs.
                pass
            return replace(result, volume=folder.volume(kind, plan.grid))

    def _in_slabs(self, callback: Callback | None) -> Outcome:
        communicator, folder = self._communicator, self._folder
        self._check_disk(in_slabs=True)
        with listening(transcript := Transcript()):
            held, source, settings, marks = self._scan.stream(self._settings, communicator)
            resumed = folder.resumed_job() if folder and settings.refine else {}
            refined, settings = self._examine(held, settings, transcript, resumed)
            if refined:
                held, source = refined.streamed(held), refined.streamed(source)
            plan = make_plan(held, settings)
            holdings = self._scan.holdings(plan, prod(held.geometry.shape) // communicator.size, self._report)
            forecast = self._admit((plan, holdings))
            slabs = forecast.slabs if forecast.slabs is not None else [range(plan.grid.shape[0])]
            if folder:
                given = settings_marks(plan, UserVolumes(plan))
                given["settings"]["iterations"] = settings.iterations
                folder.open(condensed(marks) | given | (refined.record if refined else {}))
            note(plan_line(plan, self._users.grid(plan.grid)))
            note_device(plan, communicator.size)
            if slabs:
                note(slabs_line(forecast, slabs, forced=self._cutting.in_slabs))
            result = solve_in_slabs(
                source, plan, slabs, communicator, folder, callback=callback, residual=self._report
            )
            fbp = self._analytic_slabs(held, source, plan, holdings) if self._report else None
        return Outcome(with_transcript(result, transcript), held.geometry, fbp)

    def _analytic_slabs(
        self, held: HeldScan, source: HeldScan | Scan, plan: Plan, holdings: Holdings
    ) -> Result:
        assert self._folder
        with muted():
            plan, cutting = _analytic_plan(held, plan), Cutting(done=self._folder.slices_done(FBP))
            slabs = self._budget.in_slabs(plan, holdings, cutting).slabs or []
            return solve_in_slabs(source, plan, slabs, self._communicator, self._folder, FBP)

    def _examine(
        self, held: HeldScan, settings: Settings, transcript: Transcript, resumed: Mapping[str, Any]
    ) -> tuple["Refined | None", Settings]:
        """Refine the geometry on request, and check it. The grid stays that of the stated geometry."""
        for text in filter(None, [self._why_cpu, *self._users.remarks()]):
            note(text)
        refined = None
        if settings.refine:
            from ..refine.refinement import Refined

            refined = Refined(held, self._scan, settings, resumed.get("refinement"))
            self._refinement = refined.result
            settings = replace(settings, **vars(choose_rays(held.geometry, settings)[0]))
        first_view = self._scan.rays_to_read(self._settings)[1][0].start or 0
        mended = refined.mended if refined else ()
        check_consistency(held, self._scan, first_view, self._spell, transcript.warnings, mended)
        return refined, settings

    def _surely_fits(self) -> bool:
        """By so much that planning can wait until the scan is read. A card may be small, so never on one."""
        grid, rays = self._scan.rays_to_read(self._settings)
        most = (
            4 * PROGRAM_BYTES * self._communicator.size
            + _MOST_BYTES_A_RAY * prod(self._scan.geometry[rays].shape)
            + _MOST_BYTES_A_VOXEL * grid.size
        )
        return not self._communicator.any(most > self._budget.room or self._on_card())

    def _on_card(self) -> bool:
        return choose_device(self._settings.device, 1, self._settings.projector).kind == "cuda"

    def _forecast(self) -> Forecast:
        """From the headers and a few views. The device ``auto`` leaves to the CPU what no card can do."""
        try:
            with muted():
                return self._admit()
        except InputError as error:
            if not (self._any_device and self._on_card()):
                raise
            self._settings = replace(self._settings, device="cpu")
            self._why_cpu = f"The CPU takes this job. With the GPU: {str(error).split('. ')[0]}."
            return self._forecast()

    def _admit(self, known: tuple[Plan, Holdings] | None = None) -> Forecast:
        """Refuse a job that cannot run. ``known`` is its plan, if that has been made."""
        scan, settings = self._scan, self._settings

        def planner(changes: Changes) -> tuple[Plan, Holdings]:
            if known and not changes:
                return known
            return scan.plan_unread(settings, self._communicator, changes, self._report)

        grid = known[0].grid if known else scan.rays_to_read(settings)[0]
        self._check_disk(in_slabs=False)  # Planning a vast grid takes long, so what is certain comes first.
        forecast = self._budget.admit(
            grid,
            scan.geometry,
            settings,
            planner,
            lambda changes: self._spell(self._users.changes(scan.as_given(changes))),
            scan.can_bin,
            self._cutting,
        )
        self._check_disk(forecast.slabs is not None)
        return forecast

    def _check_disk(self, in_slabs: bool) -> None:
        if self._folder:
            stored = in_slabs or (self._communicator.size > 1 and not self._joins)
            self._folder.check_disk(self._scan.rays_to_read(self._settings)[0], (1 + self._report) * stored)


def _analytic_plan(held: HeldScan, plan: Plan) -> Plan:
    return make_plan(held, plan.settings.analytic(**vars(plan.grid)))

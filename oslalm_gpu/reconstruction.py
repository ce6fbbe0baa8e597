"""``reconstruct``: from a scan to a result."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from .errors import InputError
from .execution import Execution
from .geometry import Grid
from .messages import Transcript, listening, note
from .plan.plan import Plan, make_plan
from .result import PassRecord, Result
from .scan import Scan, check_plausible
from .settings import Settings

Callback = Callable[[PassRecord, Callable[[], Any]], object]


def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    *,
    callback: Callback | None = None,
    on_device: bool = False,
    **settings: Any,
) -> Result:
    """Reconstruct a scan. The other keywords are the settings of docs/settings.md.

    After each pass, ``callback(record, volume)`` gets the pass's record and a function that returns the
    current volume; it ends the run by returning True. ``on_device`` leaves a GPU's result there, in CuPy.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"scan is a {type(scan).__name__}; give a Scan, such as read_scan returns.")
    if grid is not None:
        if not isinstance(grid, Grid) or any(settings.get(name) is not None for name in vars(grid)):
            raise InputError("give either a Grid, or the keywords shape, voxel_size and center.")
        settings |= vars(grid)
    checked = Settings.from_mapping(settings)
    with listening(transcript := Transcript()):
        check_plausible(scan)
        return carry_out(scan, make_plan(scan, checked), transcript, callback=callback, on_device=on_device)


def carry_out(
    scan: Scan,
    plan: Plan,
    transcript: Transcript,
    *,
    callback: Callback | None = None,
    on_device: bool = False,
    expendable: bool = False,
    residual: bool = False,
) -> Result:
    """Run a plan. ``transcript`` is listening, and what it holds at the end goes into the result."""
    note(f"Device: {plan.device.description}")
    with closing(Execution(scan, plan, expendable)) as execution:
        execution.begin()
        if run := execution.run:
            run.complete(callback and (lambda record: callback(record, lambda: execution.volume(on_device))))
        return Result(
            volume=execution.volume(on_device),
            grid=plan.grid,
            history=tuple(run.history) if run else (),
            mu_water=plan.mu_water,
            settings=plan.resolved_settings(),
            notes=tuple(transcript.notes),
            warnings=tuple(transcript.warnings),
            metadata=scan.metadata,
            residual=execution.residual() if residual else None,
        )

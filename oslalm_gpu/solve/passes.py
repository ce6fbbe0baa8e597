"""From a plan to its result: the set-up, then the passes with their callback and checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from ..checkpoints.checkpoint import Checkpoints
from ..checkpoints.job_identity import scan_marks
from ..core.messages import Transcript, note, warn
from ..model.result import PassRecord, Result
from ..model.scan import Scan
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan
from .distributed_execution import RankExecution
from .execution import Execution
from .residual import examine_residual

Callback = Callable[[PassRecord, Callable[[], Any]], object]


def carry_out(scan: Scan | HeldScan, plan: Plan, transcript: Transcript, **options: Any) -> Result:
    """Run a plan, with the options of ``solved``. ``transcript`` is listening."""
    with solved(scan, plan, **options) as (result, execution):
        return with_transcript(replace(result, volume=execution.volume()), transcript)


def note_device(plan: Plan, ranks: int) -> None:
    note(f"Device{f' of each of {ranks} ranks' * (ranks > 1)}: {plan.device.description}")


def with_transcript(result: Result, transcript: Transcript) -> Result:
    return replace(result, notes=tuple(transcript.notes), warnings=tuple(transcript.warnings))


@contextmanager
def solved(
    scan: Scan | HeldScan,
    plan: Plan,
    *,
    callback: Callback | None = None,
    on_device: bool = False,
    residual: bool | None = False,
    checkpoints: Checkpoints | None = None,
) -> Iterator[tuple[Result, Execution]]:
    """A result without its volume, which the execution still holds.

    The ``residual`` is kept if that is true, and not even judged if it is None.
    """
    held = scan if isinstance(scan, HeldScan) else HeldScan(scan)
    ranks = held.share.communicator.size
    if not plan.whole:
        note_device(plan, ranks)
    marks = scan_marks(held) if checkpoints else {}
    with closing((RankExecution if ranks > 1 else Execution)(held, plan)) as execution:
        if checkpoints:
            checkpoints.identify(execution, marks)
        execution.begin(checkpoints.saved if checkpoints else None)
        history = _make_passes(execution, callback, on_device, checkpoints)
        misfit, over_noise = (None, None) if residual is None else examine_residual(execution, residual)
        execution.keep_image_only()
        result = Result(
            volume=None,
            grid=plan.grid,
            history=history,
            mu_water=plan.mu_water,
            settings=plan.resolved_settings(),
            metadata=held.metadata,
            residual=misfit,
            residual_over_noise=over_noise,
        )
        yield result, execution


def _is_true(answer: Any) -> bool:
    """Only a boolean ends the run, of any array library: a callback may return a figure by chance."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and not getattr(answer, "ndim", 0) and bool(answer)


def _make_passes(
    execution: Execution, callback: Callback | None, on_device: bool, checkpoints: Checkpoints | None
) -> tuple[PassRecord, ...]:
    run = execution.run
    if run is None:
        return ()

    def after_pass(record: PassRecord) -> bool:
        enough = callback is not None and _is_true(callback(record, lambda: execution.volume(on_device)))
        if execution.communicator.any(enough):
            return True
        if checkpoints and not run.finished:
            checkpoints.save_if_due(execution)
        return False

    if checkpoints:
        checkpoints.watch_signals()
    run.complete(after_pass, checkpoints.must_stop if checkpoints else None)
    # A signal in the last step has found no later step to stop.
    if checkpoints and (checkpoints.must_stop() or not run.finished):
        checkpoints.save_unfinished(execution)
        if checkpoints.stopped_by and not run.finished:
            warn(
                f"The image is unfinished: {checkpoints.stopped_by.name} came in pass {len(run.history) + 1}."
            )
    return tuple(run.history)

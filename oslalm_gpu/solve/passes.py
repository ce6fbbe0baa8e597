"""The passes of one execution, with their callback and their checkpoint."""

from collections.abc import Callable
from typing import Any

from ..checkpoints.checkpoint import Checkpoint
from ..core.messages import warn
from ..model.result import PassRecord
from .execution import Execution

Callback = Callable[[PassRecord, Callable[[], Any]], object]


def _is_true(answer: Any) -> bool:
    """Only a boolean ends the run, of any array library: a callback may return a figure by chance."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and not getattr(answer, "ndim", 0) and bool(answer)


def make_passes(
    execution: Execution, callback: Callback | None, on_device: bool, checkpoint: Checkpoint | None
) -> tuple[PassRecord, ...]:
    run = execution.run
    if run is None:
        return ()

    def save() -> None:
        assert checkpoint
        checkpoint.save(run.numbers(), execution.state_shapes(), execution.state_pieces())

    def after_pass(record: PassRecord) -> bool:
        enough = callback is not None and _is_true(callback(record, lambda: execution.volume(on_device)))
        if execution.communicator.any(enough):
            return True
        if checkpoint and not run.finished and checkpoint.is_due():
            save()
        return False

    if not checkpoint:
        run.complete(after_pass)
        return tuple(run.history)
    checkpoint.begin_passes()
    run.complete(after_pass, checkpoint.signals.must_stop)
    # A signal in the last step has found no later step to stop.
    if checkpoint.signals.must_stop() or not run.finished:
        checkpoint.is_needed = True
        save()
        if (stop := checkpoint.signals.stopped_by) and not run.finished:
            warn(
                f"The image is unfinished: {stop.name} came in pass {len(run.history) + 1}.",
                "unfinished",
                {"resume": True},
            )
    return tuple(run.history)

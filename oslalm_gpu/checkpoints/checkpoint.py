"""When a run is saved, stopped and taken up again."""

import glob
import math
import signal
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import current_thread, main_thread
from time import monotonic, time
from typing import Any, Self

from ..core.communicator import Communicator
from ..core.errors import InputError, RunError, naming
from ..core.messages import note, warn
from ..io.checkpoint_file import SavedState, write_checkpoint
from ..io.files.destinations import check_place
from ..io.files.strict_json import from_json, to_json
from ..model.settings import JobOptions, Settings
from ..solve.execution import Execution
from .job_identity import asked_differences, differences, settings_marks

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Checkpoints:
    """One run's checkpoint. Within ``with``, Ctrl-C and SIGTERM wait for the state to be saved."""

    def __init__(
        self,
        path: Path,
        options: JobOptions,
        communicator: Communicator,
        overwrite: bool,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        """``about`` is kept with the job: the options for ``reading``, and its ``outputs``."""
        self.path, self._seconds, self._communicator = path, options.checkpoint_seconds, communicator
        self._job: dict[str, Any] = {"reading": {}, **(about or {})}
        self.saved = communicator.gather(
            self._find(options.resume, overwrite) if communicator.is_root else None
        )[0]
        """What the run goes on from."""
        self.stopped_by: signal.Signals | None = None
        self.is_saved = False
        """Whether the last attempt to save succeeded."""
        self._unfinished = False
        self._caught = 0
        self._handlers: dict[signal.Signals, Any] = {}
        self._started, self._last_saved = time(), monotonic()

    def _find(self, resume: bool, overwrite: bool) -> SavedState | None:
        check_place(self.path, overwrite=True)
        if not self.path.exists():
            if resume:
                note(f"There is no checkpoint {self.path} yet, so the run starts from the beginning.")
            return None
        if resume:
            return SavedState.of(self.path)
        if not overwrite:
            raise InputError(
                f"{self.path}: an earlier run left this checkpoint. Give --resume to go on from it, "
                "or --overwrite to start again."
            )
        return None

    def as_resumed(self, settings: Settings) -> Settings:
        """An older release's run keeps what that release chose for it, so that its objective stays."""
        if not self.saved or self.saved.version > 1:
            return settings
        chosen = self.saved.job["settings"] | {"weighting": "counts"}
        kept = ("shape", "voxel_size", "center", "beta", "delta", "weighting")
        return replace(settings, **{name: chosen[name] for name in kept if getattr(settings, name) is None})

    def keep_with_job(self, values: Mapping[str, Any]) -> None:
        self._job |= values

    def identify(self, execution: Execution, scan_marks: Mapping[str, Any]) -> None:
        """Record which job this is, and refuse a checkpoint of another."""
        job = {**self._job, **scan_marks, **settings_marks(execution.plan, execution.given)}
        self._job = from_json(to_json(job))
        if not self.saved:
            return
        with naming(self.path):
            found = differences(self.saved.job, self._job)
            # Version 1's default solver is gone, and its corrections and margins may differ from ours.
            solver_gone, shapes = "anchor" in self.saved.shapes, self.saved.shapes
            if self.saved.version == 1 and (
                found or solver_gone or shapes["x"] != execution.plan.domain.grid.shape
            ):
                found = asked_differences(self.saved.job, self._job)
                self.saved = replace(self.saved, image_only=True)
            if found:
                raise InputError(
                    f"it belongs to another job: {'; '.join(found)}. Repeat that job's command with "
                    "--resume, or start again with --overwrite and no --resume."
                )
            done, asked = len(self.saved.numbers["history"]), execution.plan.settings.iterations
            begun = done + bool(self.saved.numbers["position"])
            if asked is not None and asked < begun and not self.saved.image_only:
                raise InputError(
                    f"it has reached pass {begun}, and iterations is {asked}. Give at least {begun}."
                )
        note(f"Resuming from {self.path}, with {done} pass{'es' * (done != 1)} done.")
        if self.saved.image_only:
            note("An older release wrote it, so the run starts from its image and counts its passes anew.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def watch_signals(self) -> None:
        """From the first pass on: before it, there is nothing to save."""
        self._last_saved = monotonic()
        if current_thread() is main_thread():
            self._handlers = {number: signal.signal(number, self._catch) for number in _SIGNALS}

    def _catch(self, number: int, frame: object) -> None:
        self._caught = number
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        with suppress(RuntimeError):  # The signal may have come in the middle of another message.
            note("Saving the run after this step. A second signal ends it at once.", passing=True)

    def must_stop(self) -> bool:
        """Whether any rank has had a signal."""
        if self._communicator.any(bool(self._caught)):
            self.stopped_by = signal.Signals(max(self._communicator.gather(self._caught)))
        return self.stopped_by is not None

    def save_if_due(self, execution: Execution) -> None:
        if math.isfinite(self._seconds) and self._communicator.any(
            monotonic() - self._last_saved >= self._seconds
        ):
            self._save(execution)

    def save_unfinished(self, execution: Execution) -> None:
        self._unfinished = True
        self._save(execution)

    def _save(self, execution: Execution) -> None:
        """A failure is no reason to give up the run, so it is a warning."""
        assert execution.run is not None
        pieces, done = self._communicator.collect(execution.state_pieces()), True
        if self._communicator.is_root:
            self._remove_partial_files()
            try:
                write_checkpoint(
                    self.path, self._job, execution.run.numbers(), execution.state_shapes(), pieces
                )
            except RunError as error:
                warn(f"The run is not saved: {error}")
                done = False
        for _ in pieces:
            pass
        self._last_saved = monotonic()
        self.is_saved = not self._communicator.any(not done)

    def conclude(self) -> None:
        """Once the result is safe: a finished run needs its checkpoint no more, unless a signal has come."""
        if not self.must_stop() and self._communicator.is_root and not self._unfinished:
            self.path.unlink(missing_ok=True)
            self._remove_partial_files()

    def _remove_partial_files(self) -> None:
        """Those that an earlier run left when it was killed in mid-write."""
        path = self.path.resolve()
        for partial in path.parent.glob(f".partial-????????-{glob.escape(path.name[-48:])}"):
            with suppress(OSError):
                if partial.stat().st_mtime < self._started:
                    partial.unlink()

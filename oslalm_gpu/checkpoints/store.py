"""All that a job keeps on disk until its result is safe: a checkpoint, or a folder of slabs."""

import signal
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from copy import copy
from functools import cache
from math import prod
from pathlib import Path
from typing import Any, Self

from ..core.communicator import Communicator
from ..core.errors import InputError, RunError, naming
from ..core.messages import note
from ..core.options import Changes
from ..estimate.cuts import Cutting
from ..io.checkpoint_file import SavedState, is_checkpoint
from ..io.files.atomic import remove_partial
from ..io.files.destinations import check_disks, check_place
from ..io.files.lock import locked
from ..io.files.strict_json import from_json, to_json
from ..io.volumes.formats import output_format
from ..model.geometry import Grid
from ..model.settings import JobOptions, Settings
from .checkpoint import Checkpoint
from .job_identity import another_job, asked_differences, differences, solver_of
from .signals import Signals
from .slab_folder import FBP, ONE_PIECE, VOLUME, Shelf, SlabFolder


class StoppedError(RunError):
    def __init__(self, number: signal.Signals, going_on: Path | None) -> None:
        advice = f"Give --resume to go on from {going_on}." if going_on else "Its state is not saved."
        super().__init__(f"{number.name} stopped the run. {advice}")
        self.signal = number


class Store:
    """Within ``with``, the job owns its checkpoint, its slabs and its output: no other job gets them."""

    def __init__(
        self,
        path: Path,
        options: JobOptions,
        communicator: Communicator,
        overwrite: bool,
        about: Mapping[str, Any],
        output: Path | None = None,
    ) -> None:
        """``about`` is kept with the job. The volume goes to ``output``, unless it is returned."""
        self.path, self.output, self._options, self._overwrite = path, output, options, overwrite
        self._communicator, self._about, self._kind = communicator, {"reading": {}, **about}, VOLUME
        self.signals, self._locks = Signals(communicator), ExitStack()
        self._job: dict[str, Any] = {}
        """What its slabs say of it."""
        self.in_one_piece: Checkpoint | None = None

    def __enter__(self) -> Self:
        try:
            self._saved, self._folder = self._communicator.from_root(self._find)
        except BaseException:
            self._locks.close()
            raise
        return self

    def __exit__(self, *failure: object) -> None:
        self.signals.release()
        self._locks.close()

    def _find(self) -> tuple[SavedState | None, SlabFolder]:
        """What an earlier run has left: in one piece, or else the slab that it had begun, and its slabs."""
        folder, resume = SlabFolder.beside(self.path), self._options.resume
        check_place(self.path, overwrite=True)
        for path in () if self._options.dry_run else filter(None, (self.output, self.path, folder.path)):
            self._locks.enter_context(locked(path))
            remove_partial(path)  # No run that could have left it is alive.
        for path in [self.path] * (self.path.exists() and not is_checkpoint(self.path)) + folder.strangers():
            raise InputError(
                f"{path}: this is not a checkpoint, and is never replaced. Move it, or name another "
                "checkpoint."
            )
        if not (resume or self._overwrite):
            if folder.resumable():
                raise _left_over(folder.path, "these slabs", "them")
            if self.path.exists():
                raise _left_over(self.path, "this checkpoint", "it")
        if not resume:
            return None, folder
        folder.take_up()
        if folder.begun:
            return SavedState.of(folder.file(VOLUME, folder.begun, "checkpoint")), folder
        if folder.finished[VOLUME]:
            return None, folder
        if not self.path.exists():
            note(f"There is no checkpoint {self.path} yet, so the run starts from the beginning.")
            return None, folder
        return SavedState.of(self.path), folder

    @property
    def earlier(self) -> SavedState | None:
        """A file of the run that is resumed."""
        return next(iter(self._folder.finished[VOLUME]), self._saved)

    def resumed_options(self, settings: Settings) -> Changes:
        """What an older release made of this command, so that its run goes on as it began."""
        if not (earlier := self.earlier) or earlier.version > 2:
            return {}
        changes: Changes = {}
        if (
            settings.algorithm == "os-lalm"
            and settings.schedule is None
            and solver_of(earlier.job) == "spdhg"
        ):
            changes["schedule"] = "fast"
        chosen = earlier.job["settings"] | ({"weighting": "counts"} if earlier.version == 1 else {})
        kept = ["shape", "voxel_size", "center", "beta", "delta", "weighting"]
        kept += ["subsets"] * (earlier.version == 2)
        return changes | {name: chosen[name] for name in kept if getattr(settings, name) is None}

    def cutting(self) -> Cutting:
        if self._kind == FBP:
            return Cutting(done=self._folder.slices_done(FBP))
        return Cutting(self._options.slabs, self._folder.slices_done(), self._folder.begun)

    def for_report(self) -> "Store":
        """For the analytic image that a report shows beside the volume."""
        other = copy(self)
        other._kind = FBP
        return other

    def _keeps_volume(self, in_slabs: bool) -> bool:
        """In one piece too, if no rank is to hold it."""
        return in_slabs or (self._communicator.size > 1 and self.output is not None)

    def check_room(self, solved: Grid, returned: Grid, in_slabs: bool, volumes: int) -> None:
        """On disk, for the output and for so many volumes in slabs. These exclude a checkpoint in one
        piece."""
        if in_slabs and self._saved and not self._folder.begun:
            raise InputError(
                f"{self.path} is of a run in one piece, and this one takes slabs. Leave those "
                "out and free some memory, or start again with --overwrite and no --resume."
            )
        needs = [(self.output, output_format(self.output).least_bytes * returned.size)] if self.output else []
        if self._keeps_volume(in_slabs):
            done = sum(map(self._folder.slices_done, self._folder.finished)) * prod(solved.shape[1:])
            needs.append((self._folder.path, 4.0 * max(volumes * solved.size - done, 0)))
        self._communicator.from_root(lambda: check_disks(needs))

    def keep_with_job(self, values: Mapping[str, Any]) -> None:
        self._about |= values

    def claim_slabs(self, identity: Mapping[str, Any], uncorrected: Callable[[], Mapping[str, Any]]) -> None:
        """Refuse slabs of a job with another identity. ``uncorrected`` gives the fingerprint of version 2."""
        self._job, uncorrected = from_json(to_json({**self._about, **identity})), cache(uncorrected)
        for slab in (*self._folder.finished[VOLUME], *self._folder.finished[FBP]):
            if slab.version > 2:
                found = differences(slab.job, self._job)
            else:  # Only the options tell of its corrections.
                found = asked_differences(slab.job, self._job) or differences(
                    slab.job, {**self._job, **uncorrected()}
                )
            if found:
                with naming(self._folder.path):
                    raise another_job("these slabs belong", found)
        if count := len(self._folder.finished[VOLUME]):
            note(f"Resuming from {self._folder.path}, with {count} slab{'s' * (count > 1)} done.")

    def shelf(self, in_slabs: bool) -> Shelf | None:
        """Where finished slabs go, unless the volume stays in memory."""
        if not self._keeps_volume(in_slabs):
            return None
        self._communicator.from_root(self._folder.make)
        kind = self._kind if in_slabs else ONE_PIECE[self._kind]
        return Shelf(self._folder, kind, self._job, self._communicator.is_root)

    def checkpoint(self, slices: range | None) -> Checkpoint:
        """For the passes of one slab, or of the job in one piece."""
        terms = self._about, self._options.checkpoint_seconds, self.signals, self._communicator
        if slices is None:
            self.in_one_piece = Checkpoint(self.path, self._saved, *terms)
            return self.in_one_piece
        path, saved = (
            self._folder.file(VOLUME, slices, "checkpoint"),
            self._saved if slices == self._folder.begun else None,
        )
        return Checkpoint(path, saved, *terms, vouched=slices.start > 0)

    def stop_if_asked(self) -> None:
        """In slabs, an unfinished volume is of no use, so a signal ends the job at once."""
        if self.signals.must_stop() and self.signals.stopped_by:
            raise StoppedError(self.signals.stopped_by, self._folder.path)

    def end_slab(self, checkpoint: Checkpoint | None) -> None:
        """Once it is on the shelf."""
        if checkpoint:
            self._remove(checkpoint.path)
        self.stop_if_asked()
        self.signals.release()  # Until the next one's passes, there is nothing to save.

    def conclude(self) -> None:
        """Once the result is safe: only a run that was stopped needs its files any more."""
        if not (self.in_one_piece and self.in_one_piece.is_needed):
            self._remove(self.path)
        if self._communicator.is_root:
            self._folder.remove()

    def _remove(self, checkpoint: Path) -> None:
        if self._communicator.is_root and is_checkpoint(checkpoint):
            checkpoint.unlink()


def _left_over(path: Path, what: str, it: str) -> InputError:
    return InputError(
        f"{path}: an earlier run left {what}. Give --resume to go on from {it}, or --overwrite to start "
        "again."
    )

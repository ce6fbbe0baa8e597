"""The file in which one run's passes are saved, and from which they go on."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any

from ..core.communicator import Communicator
from ..core.errors import InputError, RunError, naming
from ..core.messages import note, warn
from ..io.checkpoint_file import VERSION, Piece, SavedState, Shapes, is_checkpoint, write_checkpoint
from ..io.files.strict_json import from_json, to_json
from ..plan.plan import Plan
from .job_identity import another_job, asked_differences, differences
from .signals import Signals


class Checkpoint:
    def __init__(
        self,
        path: Path,
        saved: SavedState | None,
        about: Mapping[str, Any],
        seconds: float,
        signals: Signals,
        communicator: Communicator,
        vouched: bool = False,
    ) -> None:
        """``about`` is kept with the job. Its finished slabs have ``vouched`` for the ``saved`` state."""
        self.path, self.signals, self._seconds, self._communicator = path, signals, seconds, communicator
        self._job, self._vouched, self._last_saved = dict(about), vouched, monotonic()
        self.saved = saved
        """What the run goes on from."""
        self.is_saved = False
        """Whether the last attempt to save succeeded."""
        self.is_needed = False
        """Whether the run was stopped, and may go on from it."""

    def identify(self, identity: Mapping[str, Any], plan: Plan) -> None:
        """Record which job this is, and refuse a checkpoint of another."""
        self._job = from_json(to_json({**self._job, **identity}))
        if not self.saved:
            return
        with naming(self.path):
            found = differences(self.saved.job, self._job)
            if found and self._vouched and self.saved.version == VERSION:
                note(f"{self.path} is of rays that were corrected otherwise, so this slab starts again.")
                self.saved = None
                return
            # An older release may have had other corrections and margins, no offsets, or another solver.
            shapes = self.saved.shapes
            other_state = "anchor" in shapes or plan.offset_size or shapes["x"] != plan.domain.grid.shape
            if self.saved.version < VERSION and (found or other_state):
                found = asked_differences(self.saved.job, self._job)
                self.saved = replace(self.saved, image_only=True)
            if found:
                raise another_job("it belongs", found)
            done, asked = len(self.saved.numbers["history"]), plan.settings.iterations
            begun = done + bool(self.saved.numbers["position"])
            if asked is not None and asked < begun and not self.saved.image_only:
                raise InputError(
                    f"it has reached pass {begun}, and iterations is {asked}. Give at least {begun}."
                )
        note(f"Resuming from {self.path}, with {done} pass{'es' * (done != 1)} done.")
        if self.saved.image_only:
            note("An older release wrote it, so the run starts from its image and counts its passes anew.")

    def begin_passes(self) -> None:
        """Before them, there is nothing to save."""
        self._last_saved = monotonic()
        self.signals.watch("Saving the run after this step.")

    def is_due(self) -> bool:
        return math.isfinite(self._seconds) and self._communicator.any(
            monotonic() - self._last_saved >= self._seconds
        )

    def save(self, numbers: Mapping[str, Any], shapes: Shapes, own: Iterable[Piece]) -> None:
        """A failure is no reason to give up the run, so it is a warning."""
        pieces, done = self._communicator.collect(own), True
        if self._communicator.is_root:
            try:
                if self.path.exists() and not is_checkpoint(self.path):
                    raise RunError(f"{self.path} has become another file, which is left as it is.")
                write_checkpoint(self.path, self._job, numbers, shapes, pieces)
            except RunError as error:
                warn(f"The run is not saved: {error}", "not-saved")
                done = False
        for _ in pieces:
            pass
        self._last_saved = monotonic()
        self.is_saved = not self._communicator.any(not done)

"""The folder beside a checkpoint in which a job keeps its finished slabs, each as a checkpoint file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Float32, chunks
from ..core.communicator import Communicator
from ..core.errors import InputError, RunError, naming
from ..core.messages import note
from ..io.checkpoint_file import Piece, SavedState, write_checkpoint
from ..io.files.destinations import check_disks
from ..io.files.strict_json import from_json, to_json
from ..io.volumes.formats import output_format
from ..io.volumes.stored import BLOCK_VOXELS, StoredVolume
from ..model.geometry import Grid
from ..model.settings import JobOptions
from .checkpoint import Checkpoints
from .job_identity import differences

VOLUME, FBP = "volume", "fbp"
"""The kinds of slab: of the result, and of a report's analytic image."""
ONE_PIECE, ONE_PIECE_FBP = "piece", "piece-fbp"
"""The same, as ranks hand them over in a job without slabs. These are never resumed."""
_KINDS = VOLUME, FBP, ONE_PIECE, ONE_PIECE_FBP
_OURS = re.compile(rf"(\.partial-\w{{8}}-)?({'|'.join(_KINDS)})-(\d+)-(\d+)\.(slab|checkpoint)")


class SlabFolder:
    def __init__(
        self,
        checkpoint: Path,
        options: JobOptions,
        communicator: Communicator,
        overwrite: bool,
        about: Mapping[str, Any],
        output: Path | None = None,
    ) -> None:
        """``about`` is kept with the job. The volume goes to ``output``, unless it is returned."""
        self.path = checkpoint.with_name(f"{checkpoint.name.removesuffix('.checkpoint')}.slabs")
        self.output, self._options, self._communicator = output, options, communicator
        self._job: dict[str, Any] = {"reading": {}, **about}
        self.finished: dict[str, list[SavedState]] = {kind: [] for kind in _KINDS}
        self.begun: range | None = None
        """The slab of the volume that an earlier run was stopped in."""
        if communicator.is_root:
            self._find(overwrite)
        self.finished, self.begun = communicator.gather((self.finished, self.begun))[0]
        if self.finished[VOLUME] or self.begun:
            options, overwrite = replace(options, resume=False), True
        self.in_one_piece = Checkpoints(checkpoint, options, communicator, overwrite, about)
        """The checkpoint of the job if it needs no slabs."""

    @property
    def last_finished(self) -> SavedState | None:
        return self.finished[VOLUME][-1] if self.finished[VOLUME] else None

    def resumed_job(self) -> Mapping[str, Any]:
        """What the earlier run's slabs say of it; nothing if there are none."""
        if self.last_finished or not self.begun:
            return self.last_finished.job if self.last_finished else {}
        path, communicator = self._file(VOLUME, self.begun, "checkpoint"), self._communicator
        return communicator.gather(SavedState.of(path).job if communicator.is_root else {})[0]

    def _files(self) -> list[re.Match[str]]:
        names = (file.name for file in self.path.iterdir()) if self.path.is_dir() else ()
        return sorted(filter(None, map(_OURS.fullmatch, names)), key=lambda found: int(found[3]))

    def _find(self, overwrite: bool) -> None:
        files = [found for found in self._files() if not found[1] and found[2] in (VOLUME, FBP)]
        if files and not (self._options.resume or overwrite):
            raise InputError(
                f"{self.path}: an earlier run left these slabs. Give --resume to go on from them, "
                "or --overwrite to start again."
            )
        for found in files if self._options.resume else ():
            if found[5] == "slab" and int(found[3]) == self.slices_done(found[2]):
                self.finished[found[2]].append(SavedState.of(self.path / found[0]))
        for found in files if self._options.resume else ():
            if found[5] == "checkpoint" and int(found[3]) == self.slices_done():
                self.begun = range(int(found[3]), int(found[4]))

    def slices_done(self, kind: str = VOLUME) -> int:
        return sum(slab.shapes[VOLUME][0] for slab in self.finished[kind])

    def check_disk(self, grid: Grid, copies: int) -> None:
        """For the output, and for so many volumes in this folder."""
        done = sum(map(self.slices_done, self.finished)) * prod(grid.shape[1:])
        needs = [(self.path, 4.0 * max(copies * grid.size - done, 0))] * bool(copies)
        if self.output:
            needs.insert(0, (self.output, output_format(self.output).least_bytes * grid.size))
        if self._communicator.is_root:
            check_disks(needs)

    def open(self, marks: Mapping[str, Any] | None = None) -> None:
        """Refuse slabs of a job with other ``marks``, and clear away those that are not resumed."""
        self._job = from_json(to_json({**self._job, **(marks or {})}))
        for slab in (*self.finished[VOLUME], *self.finished[FBP]):
            with naming(self.path):
                if found := differences(slab.job, self._job):
                    raise InputError(
                        f"these slabs belong to another job: {'; '.join(found)}. Repeat that job's command "
                        "with --resume, or start again with --overwrite and no --resume."
                    )
        if count := len(self.finished[VOLUME]):
            note(f"Resuming from {self.path}, with {count} slab{'s' * (count > 1)} done.")
        if self._communicator.is_root:
            kept = {slab.path.name for slabs in self.finished.values() for slab in slabs}
            self._remove(kept | {self._file(VOLUME, self.begun, "checkpoint").name} if self.begun else kept)
            try:
                self.path.mkdir(exist_ok=True)
            except OSError as error:
                raise RunError(
                    f"{self.path}: could not be made ({error.strerror}). Clear that name."
                ) from None

    def _file(self, kind: str, slices: range, ending: str = "slab") -> Path:
        return self.path / f"{kind}-{slices.start}-{slices.stop}.{ending}"

    def checkpoints(self, slices: range) -> Checkpoints:
        """For the passes of one slab."""
        options, about = (
            replace(self._options, resume=slices == self.begun),
            {name: value for name, value in self._job.items() if name in ("reading", "refinement")},
        )
        return Checkpoints(self._file(VOLUME, slices, "checkpoint"), options, self._communicator, True, about)

    def keep(
        self,
        kind: str,
        slices: range,
        grid: Grid,
        numbers: Mapping[str, Any],
        pieces: Iterable[tuple[slice, Float32]],
    ) -> None:
        """Only the root calls this. The pieces' slices count within the slab's ``grid``."""

        def blocks() -> Iterable[Piece]:
            for place, piece in pieces:
                for part in chunks(len(piece), piece[0].size, BLOCK_VOXELS // 4):
                    yield VOLUME, (place.start + part.start, 0), piece[part]

        write_checkpoint(path := self._file(kind, slices), self._job, numbers, {VOLUME: grid.shape}, blocks())
        self.finished[kind].append(SavedState.of(path))

    def volume(self, kind: str, grid: Grid) -> StoredVolume:
        return StoredVolume(grid.shape, lambda slices: _read(self.finished[kind], slices))

    def remove(self) -> None:
        """Once the result is safe."""
        if self._communicator.is_root:
            self._remove(set())
            with suppress(OSError):  # There is none, or the user has put something in it.
                self.path.rmdir()

    def _remove(self, kept: set[str]) -> None:
        for found in self._files():
            if found[0] not in kept:
                (self.path / found[0]).unlink()


def _read(slabs: Sequence[SavedState], slices: slice) -> Float32:
    out, first = np.empty((slices.stop - slices.start, *slabs[0].shapes[VOLUME][1:]), np.float32), 0
    for slab in slabs:
        start, stop = max(first, slices.start), min(first + slab.shapes[VOLUME][0], slices.stop)
        if start < stop:
            slab.read_into(out[start - slices.start : stop - slices.start], VOLUME, start - first, 0)
        first += slab.shapes[VOLUME][0]
    return out

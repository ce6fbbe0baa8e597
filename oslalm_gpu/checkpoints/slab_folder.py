"""The folder beside a checkpoint in which a job keeps its finished slabs, each as a checkpoint file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Float32, chunks
from ..core.errors import RunError
from ..io.checkpoint_file import Piece, SavedState, is_checkpoint, write_checkpoint
from ..io.volumes.stored import BLOCK_VOXELS, StoredVolume
from ..model.geometry import Grid

VOLUME, FBP = "volume", "fbp"
"""The kinds of slab: of the result, and of a report's analytic image."""
ONE_PIECE = {VOLUME: "piece", FBP: "piece-fbp"}
"""The same, as ranks hand them over in a job without slabs. These are never resumed."""
_KINDS = *ONE_PIECE, *ONE_PIECE.values()
_OURS = re.compile(rf"(\.partial-\w+-)?({'|'.join(_KINDS)})-(\d+)-(\d+)\.(slab|checkpoint)")


@dataclass
class SlabFolder:
    """Only the root touches its files."""

    path: Path
    finished: dict[str, list[SavedState]] = field(default_factory=lambda: {kind: [] for kind in _KINDS})
    begun: range | None = None
    """The slab of the volume that an earlier run was stopped in."""

    @classmethod
    def beside(cls, checkpoint: Path) -> "SlabFolder":
        return cls(checkpoint.with_name(f"{checkpoint.name.removesuffix('.checkpoint')}.slabs"))

    def file(self, kind: str, slices: range, ending: str = "slab") -> Path:
        return self.path / f"{kind}-{slices.start}-{slices.stop}.{ending}"

    def _named_like_ours(self) -> list[re.Match[str]]:
        names = (file.name for file in self.path.iterdir()) if self.path.is_dir() else ()
        return sorted(filter(None, map(_OURS.fullmatch, names)), key=lambda found: int(found[3]))

    def strangers(self) -> list[Path]:
        """Files that we did not write, under names that we may need."""
        paths = (self.path / found[0] for found in self._named_like_ours() if not found[1])
        return [path for path in paths if not is_checkpoint(path)]

    def resumable(self) -> list[re.Match[str]]:
        return [found for found in self._named_like_ours() if not found[1] and found[2] in (VOLUME, FBP)]

    def take_up(self) -> None:
        """Find the slabs that follow each other from the first slice on."""
        for found in (files := self.resumable()):
            if found[5] == "slab" and int(found[3]) == self.slices_done(found[2]):
                self.finished[found[2]].append(SavedState.of(self.path / found[0]))
        for found in files:
            if found[5] == "checkpoint" and int(found[3]) == self.slices_done():
                self.begun = range(int(found[3]), int(found[4]))

    def slices_done(self, kind: str = VOLUME) -> int:
        return sum(slab.shapes[VOLUME][0] for slab in self.finished[kind])

    def make(self) -> None:
        """And clear away what is not resumed."""
        kept = {slab.path for slabs in self.finished.values() for slab in slabs}
        self._clear(kept | {self.file(VOLUME, self.begun, "checkpoint")} if self.begun else kept)
        try:
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise RunError(f"{self.path}: could not be made ({error.strerror}). Clear that name.") from None

    def remove(self) -> None:
        self._clear(set())
        with suppress(OSError):  # There is none, or the user has put something in it.
            self.path.rmdir()

    def _clear(self, kept: set[Path]) -> None:
        for found in self._named_like_ours():
            if (path := self.path / found[0]) not in kept and (found[1] or is_checkpoint(path)):
                path.unlink()


@dataclass(frozen=True)
class Shelf:
    """The slabs of one kind, of one job."""

    folder: SlabFolder
    kind: str
    job: Mapping[str, Any]
    is_root: bool

    def accounts(self) -> list[dict[str, Any]]:
        return [slab.numbers for slab in self.folder.finished[self.kind]]

    def keep(
        self, slices: range, grid: Grid, account: Mapping[str, Any], pieces: Iterator[tuple[slice, Float32]]
    ) -> None:
        """The pieces' slices count within the slab's ``grid``."""

        def blocks() -> Iterable[Piece]:
            for place, piece in pieces:
                for part in chunks(len(piece), piece[0].size, BLOCK_VOXELS // 4):
                    yield VOLUME, (place.start + part.start, 0), piece[part]

        if self.is_root:
            path = self.folder.file(self.kind, slices)
            write_checkpoint(path, self.job, account, {VOLUME: grid.shape}, blocks())
            self.folder.finished[self.kind].append(SavedState.of(path))
        for _ in pieces:  # The other ranks send theirs.
            pass

    def volume(self, grid: Grid) -> StoredVolume | None:
        return StoredVolume(grid.shape, self._read) if self.is_root else None

    def _read(self, slices: slice) -> Float32:
        slabs = self.folder.finished[self.kind]
        out, first = np.empty((slices.stop - slices.start, *slabs[0].shapes[VOLUME][1:]), np.float32), 0
        for slab in slabs:
            start, stop = max(first, slices.start), min(first + slab.shapes[VOLUME][0], slices.stop)
            if start < stop:
                slab.read_into(out[start - slices.start : stop - slices.start], VOLUME, start - first, 0)
            first += slab.shapes[VOLUME][0]
        return out

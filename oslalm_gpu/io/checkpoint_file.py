"""The checkpoint file: a run's arrays on the whole domain, its numbers, and which job it belongs to.

It is a ZIP archive of ``checkpoint.json`` and of blocks of slices or views, ``NAME/FIRST-END-ROW.npy``, which
may overlap. ZIP is written front to back and has a checksum on every part; HDF5 can crash when a disk fills
under checksummed data.

Version 1 has no ROW. Up to version 2, SPDHG is called os-lalm with the schedule fast, and a finished slab has
the fingerprint of the rays before their corrections.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from ..core.arrays import Float32
from ..core.errors import InputError
from .files.atomic import replacing
from .files.parsing import parsing
from .files.strict_json import from_json, to_json

TAG, VERSION = "oslalm-checkpoint", 3
Piece = tuple[str, tuple[int, int], Float32]
"""An array's name, a place along its first two axes, and the block that begins there."""
Shapes = Mapping[str, tuple[int, int, int]]
_HEADER = "checkpoint.json"


def write_checkpoint(
    path: Path, job: Mapping[str, Any], numbers: Mapping[str, Any], shapes: Shapes, pieces: Iterable[Piece]
) -> None:
    header = {"format": TAG, "version": VERSION, "job": job, "numbers": numbers, "shapes": shapes}
    with replacing(path, keep=False) as temporary, ZipFile(temporary, "w") as archive:
        archive.writestr(_HEADER, to_json(header))
        for name, (first, row), values in pieces:
            with archive.open(
                f"{name}/{first}-{first + len(values)}-{row}.npy", "w", force_zip64=True
            ) as member:
                np.save(member, values)


def is_checkpoint(path: Path) -> bool:
    """Whether the file begins as ours do, however damaged its rest may be."""
    try:
        with path.open("rb") as file:
            start = file.read(30 + len(_HEADER))  # ZIP's first header, and the name that follows it.
    except OSError:
        return False
    return start.startswith(b"PK") and start.endswith(_HEADER.encode())


@dataclass(frozen=True)
class SavedState:
    path: Path
    job: dict[str, Any]
    numbers: dict[str, Any]
    shapes: Shapes
    version: int
    image_only: bool = False
    """Whether a run can take no more from it than a start."""

    @classmethod
    def of(cls, path: Path) -> "SavedState":
        with _opening(path) as archive:
            header = from_json(archive.read(_HEADER))
            if header["format"] != TAG or header["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"its version is {header['version']}, and this release reads up to {VERSION}. "
                    "Upgrade oslalm."
                )
            shapes = {name: tuple(shape) for name, shape in header["shapes"].items()}
            return cls(path, header["job"], header["numbers"], shapes, header["version"])

    def read(self, name: str, slices: slice) -> Float32:
        self._check_has(name)
        out = np.empty((slices.stop - slices.start, *self.shapes[name][1:]), np.float32)
        self.read_into(out, name, slices.start, 0)
        return out

    def read_into(self, out: Float32, name: str, first: int, first_row: int) -> None:
        """Fill ``out`` with the part of an array that begins there."""
        self._check_has(name)
        filled = np.zeros(out.shape[:2], bool)
        with _opening(self.path) as archive:
            for member in archive.namelist():
                if not member.startswith(f"{name}/"):
                    continue
                start, end, row = [*map(int, Path(member).stem.split("-")), 0][:3]
                if start < first + len(out) and first < end:
                    with archive.open(member) as stream:
                        values = np.lib.format.read_array(stream)
                    values = values[max(first - start, 0) :, max(first_row - row, 0) :]
                    key = np.s_[max(start - first, 0) :, max(row - first_row, 0) :]
                    count, rows = np.minimum(out[key].shape[:2], values.shape[:2])
                    out[key][:count, :rows], filled[key][:count, :rows] = values[:count, :rows], True
            if not filled.all():
                raise ValueError(f"a part of {name} is missing")

    def _check_has(self, name: str) -> None:
        if name not in self.shapes:
            raise self._foreign()

    def check_holds(self, shapes: Shapes, numbers: Mapping[str, Any]) -> None:
        if shapes != self.shapes or not _has_keys(self.numbers, numbers):
            raise self._foreign()

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path}: another release wrote it, whose solver keeps another state. Resume with that "
            "release, or start again with --overwrite."
        )


def _has_keys(saved: Any, wanted: Any) -> bool:
    if not isinstance(wanted, Mapping):
        return True
    return all(name in saved and _has_keys(saved[name], value) for name, value in wanted.items())


@contextmanager
def _opening(path: Path) -> Iterator[ZipFile]:
    with parsing(path, "a checkpoint"), ZipFile(path) as archive:
        yield archive

"""The checkpoint file: a run's arrays on the whole domain, its numbers, and which job it belongs to."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from ..arrays import Float32
from ..errors import InputError
from . import hdf5
from .failures import parsing

TAG, VERSION = "oslalm-checkpoint", 1
Piece = tuple[str, int, Float32]
"""An array's name, a first slice, and the slices from there on."""
Shapes = Mapping[str, tuple[int, int, int]]
_CHUNK_ELEMENTS = 1 << 18


def write_checkpoint(
    path: Path, job: Mapping[str, Any], numbers: Mapping[str, Any], shapes: Shapes, pieces: Iterable[Piece]
) -> None:
    with hdf5.creating(path, TAG, VERSION) as file:
        hdf5.write_json(file, "job", job)
        hdf5.write_json(file, "numbers", numbers)
        for name, (nz, ny, nx) in shapes.items():
            bands = -(-ny * nx // _CHUNK_ELEMENTS)
            chunk = 1, -(-ny // bands), nx
            file.create_dataset(f"arrays/{name}", (nz, ny, nx), "f4", chunks=chunk, fletcher32=True)
        for name, first, values in pieces:
            file["arrays"][name][first : first + len(values)] = values


@dataclass(frozen=True)
class SavedState:
    path: Path
    job: dict[str, Any]
    numbers: dict[str, Any]
    shapes: Shapes

    @classmethod
    def of(cls, path: Path) -> "SavedState":
        with _opening(path) as file:
            hdf5.check_tag(file, TAG, VERSION)
            shapes = {name: array.shape for name, array in file["arrays"].items()}
            return cls(path, hdf5.read_json(file, "job", {}), hdf5.read_json(file, "numbers", {}), shapes)

    def read(self, name: str, slices: slice) -> Float32:
        with _opening(self.path) as file:
            return file["arrays"][name][slices]

    def check_holds(self, shapes: Shapes, numbers: Mapping[str, Any]) -> None:
        if shapes != self.shapes or not _has_keys(self.numbers, numbers):
            raise InputError(
                f"{self.path}: another release wrote it, whose solver keeps another state. Resume with that "
                "release, or start again with --overwrite."
            )


def _has_keys(saved: Any, wanted: Any) -> bool:
    if not isinstance(wanted, Mapping):
        return True
    return all(name in saved and _has_keys(saved[name], value) for name, value in wanted.items())


@contextmanager
def _opening(path: Path) -> Iterator[h5py.File]:
    with parsing(path, "a checkpoint"), h5py.File(path, "r", locking=False) as file:
        yield file

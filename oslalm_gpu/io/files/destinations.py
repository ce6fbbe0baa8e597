"""Finds out at the start whether an output can be written without harm."""

import os
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

from ...core.errors import InputError, naming
from ...core.folders import try_writing
from ...core.messages import note
from .paths import is_clutter

SLICE_NAME = "slice-{:05}{}"
ZARR_KEY = "oslalm"
_SLICE_ENDINGS = {".dcm": ".dcm", ".tifs": ".tif", ".tiffs": ".tif"}
"""By the ending of their folder."""
_WINDOWS_NAME = re.compile(r'[^<>:"|?*\x00-\x1f]{0,255}')
"""Windows reports any other as absent, so the fault would show only when the volume is finished."""


def is_our_slice(path: Path) -> bool:
    return bool(re.fullmatch(r"slice-\d{5,}\.(dcm|tif)", path.name))


def holds_our_slices(folder: Path) -> bool:
    """Those and nothing else, but for what a file browser leaves."""
    ending = _SLICE_ENDINGS.get(folder.suffix.lower())
    return bool(ending) and all(
        is_clutter(path) or (is_our_slice(path) and path.suffix == ending) for path in folder.iterdir()
    )


def _is_our_folder(path: Path) -> bool:
    """Whether it holds a volume that we wrote, and nothing else."""
    if path.suffix.lower() != ".zarr":
        return holds_our_slices(path)
    attributes = path / ".zattrs"
    return (
        attributes.is_file()
        and f'"{ZARR_KEY}":'.encode() in attributes.read_bytes()
        and all(
            is_clutter(part) or re.fullmatch(r"\d+|\.z(attrs|group|array)", part.name)
            for part in path.rglob("*")
        )
    )


def check_disks(needs: Sequence[tuple[Path, float]]) -> None:
    """Refuse files of so many bytes, if their disks lack the room."""
    folders = [path.resolve().parent for path, _ in needs]
    disks = [folder.stat().st_dev for folder in folders]
    for (path, _), folder, disk in zip(needs, folders, disks, strict=True):
        needed = sum(size for (_, size), other in zip(needs, disks, strict=True) if other == disk)
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"the job needs at least {needed / 1e9:,.2f} GB on the disk of {path}, which has "
                f"{free / 1e9:,.2f} GB free. Make room, or choose another place or a coarser grid."
            )


def check_place(path: str | os.PathLike[str], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output of any kind that exists, is an input, or cannot be made."""
    path = Path(path)
    with naming(path):
        if sys.platform == "win32" and not _WINDOWS_NAME.fullmatch(path.name):
            raise InputError(
                'cannot write there (Windows takes up to 255 letters, and none of <>:"|?*). '
                "Choose another name."
            )
        try:
            if path.exists():
                _check_replaceable(path, overwrite, inputs)
            if not path.parent.is_dir():
                raise InputError(f"the folder {path.parent} does not exist. Make it first.")
            try_writing(path.resolve().parent)
        except OSError as error:
            raise InputError(f"cannot write there ({error.strerror}). Choose another place.") from None


def _check_replaceable(path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if any(place.exists() and path.samefile(place) for place in (source, source.parent)):
            raise InputError("this is an input of the run. Choose another name for the output.")
    if path.is_dir():
        if not _is_our_folder(path):
            raise InputError(
                "this is a folder with other contents, and is never replaced. Choose another name."
            )
    elif not path.is_file():
        raise InputError("this is not an ordinary file, and is never replaced. Choose another name.")
    if not overwrite:
        raise InputError("it exists already. Give --overwrite to replace it, or choose another name.")
    real = path.resolve()
    try:
        real.rename(real)  # It changes nothing, but Windows refuses it for a file that is open.
    except OSError:
        _ask_to_close(real, real.stat().st_mtime_ns)


@cache
def _ask_to_close(path: Path, version: int) -> None:
    """Once for each version of the file. It is no refusal: a finished volume is checked too."""
    note(f"Another program has {path} open. Close it, or the new one will get another name.", passing=True)

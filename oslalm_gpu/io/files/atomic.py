"""Output that appears whole or not at all."""

import glob
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from time import monotonic, sleep

from ...core.errors import RunError

_WAIT_SECONDS, _RETRY_SECONDS = 5.0, 0.1
"""A virus scanner or an indexer lets go of a file within seconds. A viewer does not."""


@contextmanager
def replacing(path: str | os.PathLike[str], keep: bool = True) -> Iterator[Path]:
    """Yield a free name beside ``path``, for a file or a folder, and move it into place on success.

    Windows replaces nothing that another program has open. A RunError then says under which other name the
    finished output is; without ``keep`` it is dropped.
    """
    target = Path(os.path.realpath(path))
    temporary = _beside(target, "partial")
    try:
        yield temporary
        for part in filter(Path.is_file, [temporary, *temporary.rglob("*")]):
            with suppress(PermissionError):  # A virus scanner has it. It is whole all the same.
                _flush(part, os.O_RDWR)
    except BaseException as error:
        _remove(temporary)
        # HDF5 reports some failed writes as RuntimeError.
        if isinstance(error, RunError) or not isinstance(error, OSError | RuntimeError):
            raise
        raise RunError(
            f"{path}: could not be written ({_cause(error)}). Any earlier file is whole; make room and retry."
        ) from error
    try:
        _move_when_free(temporary, target)
    except OSError as error:
        failure = f"{path}: could not be replaced ({_cause(error)}). Another program may have it open."
        if not keep:
            _remove(temporary)
            raise RunError(f"{failure} Close it there.") from error
        raise RunError(
            f"{failure} The new one is complete, and is kept as {_set_aside(temporary, target)}. Close the "
            "old one, and rename the new one."
        ) from error
    with suppress(OSError):  # Not every system can flush a folder.
        _flush(target.parent, os.O_RDONLY)


def remove_partial(path: Path) -> None:
    """Remove what a process left when it was killed while ``replacing`` this path."""
    target = Path(os.path.realpath(path))
    for left in target.parent.glob(f".partial-{_mark(target)}????????-{glob.escape(target.name[-48:])}"):
        _remove(left)


def _beside(target: Path, role: str) -> Path:
    # Libraries pick a format by the ending, so the name keeps it.
    return target.with_name(f".{role}-{_mark(target)}{secrets.token_hex(4)}-{target.name[-48:]}")


def _mark(target: Path) -> str:
    """It tells apart long names that end alike."""
    return f"{zlib.crc32(os.fsencode(target.name)):08x}"


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _cause(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else " ".join(str(error).split())[:160]


def _move_when_free(new: Path, target: Path) -> None:
    deadline = monotonic() + _WAIT_SECONDS
    while True:
        try:
            (_swap if new.is_dir() and target.exists() else Path.replace)(new, target)
            return
        except PermissionError as refusal:
            if monotonic() > deadline:
                raise
            try:
                sleep(_RETRY_SECONDS)
            except KeyboardInterrupt:  # It ends the wait, and must not cost the output.
                raise refusal from None


def _set_aside(finished: Path, target: Path) -> Path:
    """Give it the first free name like NAME.new.tif or NAME.new2.tif, or leave it where it is."""
    ending = "".join(target.suffixes[-2 if target.suffix.lower() == ".gz" else -1 :])
    stem = target.name.removesuffix(ending)
    names = (target.with_name(f"{stem}.new{number if number > 1 else ''}{ending}") for number in count(1))
    try:
        return finished.rename(next(name for name in names if not os.path.lexists(name)))
    except OSError:
        return finished


def _swap(new: Path, target: Path) -> None:
    """A folder cannot be renamed over another, so the old one steps aside first."""
    old = target.rename(_beside(target, "replaced"))
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()

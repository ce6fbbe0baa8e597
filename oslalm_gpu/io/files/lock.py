"""One job at a time for each file that it will write."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...core.errors import InputError
from ...core.messages import warn


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system holds the lock, on a hidden file beside the path, so it ends with a killed process too."""
    from filelock import FileLock, Timeout

    target = Path(os.path.realpath(path))
    # Some file systems take names that differ in case for one, and all limit their length.
    digest = hashlib.sha256(os.fsencode(os.path.normcase(target.name))).hexdigest()[:16]
    file = target.with_name(f".oslalm-{digest}.lock")
    lock = FileLock(file, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path}: another run is writing there. Wait for it, or choose another name."
        ) from None
    except (OSError, NotImplementedError):
        warn(f"{path} cannot be locked on this file system. Start no other run with that name.", "no-lock")
    try:
        yield
    finally:
        # Before the release, so that no other job's lock is removed. FileLock notices a file that has gone.
        with suppress(OSError):  # Windows cannot while it is open, and there releasing removes it.
            file.unlink()
        lock.release()

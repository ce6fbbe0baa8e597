"""Finds out whether a folder takes new files."""

import os
import secrets
from pathlib import Path


def try_writing(folder: Path) -> None:
    """Raise the OSError that a new file in this folder meets, if any.

    On Windows, ``tempfile`` takes a refusal for a clash of names, and tries two thousand million others.
    """
    probe = folder / f".probe-{secrets.token_hex(8)}"
    # With O_TEMPORARY, Windows removes the file itself, also while a virus scanner holds it.
    self_removing = getattr(os, "O_TEMPORARY", 0)
    os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL | self_removing))
    if not self_removing:
        probe.unlink()

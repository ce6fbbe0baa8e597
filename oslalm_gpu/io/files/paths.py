"""Finds files as people name them: in any case, with either slash, and in natural order."""

import re
import unicodedata
from fnmatch import fnmatchcase
from pathlib import Path, PureWindowsPath

from .parsing import parsing


def folded(name: str) -> str:
    """A name without the differences that Windows and macOS ignore."""
    return unicodedata.normalize("NFC", name).lower()


def natural_key(path: Path) -> list[str | int]:
    """Sorts 2 before 10."""
    parts = re.split(r"(\d+)", folded(str(path)))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def is_clutter(path: Path) -> bool:
    """What Finder and Explorer leave in a folder that they have shown."""
    name = folded(path.name)
    return (name in (".ds_store", "thumbs.db", "desktop.ini") or name.startswith("._")) and path.is_file()


def listing(folder: Path) -> list[Path]:
    """A folder's entries in natural order, less hidden ones such as the ``._`` twins that macOS leaves."""
    with parsing(folder, "a folder"):
        shown = (path for path in folder.iterdir() if not (path.name.startswith(".") or is_clutter(path)))
        return sorted(shown, key=natural_key)


def matching(pattern: Path) -> list[Path]:
    """The files and folders that a glob matches. A name that exists is never taken for a glob."""
    with parsing(pattern, "a file name"):
        if pattern.exists():
            return [pattern]
        pattern = Path(str(pattern).replace("\\", "/")).expanduser()
        found = [Path(pattern.anchor)]
        for part in pattern.parts[bool(pattern.anchor) :]:
            found = [path for folder in found if folder.is_dir() for path in _children(folder, part)]
    return sorted(found, key=natural_key)


def _children(folder: Path, part: str) -> list[Path]:
    if (folder / part).exists():
        return [folder / part]
    entries = listing(folder)
    if part == "**":
        inner = (path for path in entries if path.is_dir() and not path.is_symlink())
        return [folder, *(below for path in inner for below in _children(path, part))]
    wanted = folded(part)
    return [path for path in entries if wanted == (name := folded(path.name)) or fnmatchcase(name, wanted)]


def relative_to_file(file: Path, written: str) -> Path:
    """A path written in a file. If it is on a Windows drive and not there, the scan has been copied
    from its computer, and the path's tail is looked for beside the file."""
    windows = PureWindowsPath(written)
    if windows.drive and not (Path(written).is_absolute() and matching(Path(written))):
        tails = (file.parent.joinpath(*windows.parts[start:]) for start in range(1, len(windows.parts)))
        return next((tail for tail in tails if matching(tail)), Path(written))
    written = written.replace("\\", "/")
    return Path(written).expanduser() if written.startswith("~/") else file.parent / written

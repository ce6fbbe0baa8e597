"""Picks the numbered projections out of a folder that also holds previews, flats and slices."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

from ...core.errors import InputError
from ..files.limits import check_announced
from ..files.paths import folded, listing

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_SHORTEST_SERIES = 3


def _pattern(path: Path) -> str:
    return _NUMBER.sub("#", folded(path.stem)) + folded(path.suffix).replace(".tiff", ".tif")


def main_series(paths: Sequence[Path], pixels_of: Callable[[Path], int]) -> list[Path]:
    """The files that are named alike but for their numbers. Smaller images and odd names are previews."""
    groups = defaultdict(list)
    for path in paths:
        groups[_pattern(path)].append(path)
    series = [group for group in groups.values() if len(group) >= _SHORTEST_SERIES]
    if not series:
        return list(paths)
    if len(series) > 1:
        sizes = [pixels_of(group[0]) for group in series]
        largest = max(size * len(group) for size, group in zip(sizes, series, strict=True))
        size = next(size for size, group in zip(sizes, series, strict=True) if size * len(group) == largest)
        series = [group for other, group in zip(sizes, series, strict=True) if other == size]
    if len(series) > 1:
        names = " and ".join(f"{_pattern(group[0])} ({len(group)} files)" for group in series[:4])
        raise InputError(f"the images form several series: {names}. Give files a glob that fits one.")
    for before, after in pairwise(series[0]):
        if before.parent == after.parent and _numbers(before) >= _numbers(after):
            raise InputError(
                f"the order of {before.name} and {after.name} is ambiguous. Number the images one by one."
            )
    return series[0]


def _numbers(path: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(path.stem)]


def first_gap(paths: Sequence[Path]) -> Path | None:
    """The name of the first image that an otherwise even numbering skips."""
    numbers = [_numbers(path) for path in paths]
    if len(paths) < _SHORTEST_SERIES or len({_pattern(path) for path in paths}) > 1:
        return None
    for field, counter in enumerate(zip(*numbers, strict=True)):
        steps = [after - before for before, after in pairwise(counter)]
        step = min(steps)
        if step >= 1 and step.is_integer() and step < max(steps) and 2 * steps.count(step) >= len(steps):
            index = next(index for index, size in enumerate(steps) if size != step)
            path = paths[index]
            place = list(_NUMBER.finditer(path.stem))[field]
            number = f"{int(counter[index] + step):0{len(place[0])}}"
            return path.with_name(path.name[: place.start()] + number + path.name[place.end() :])
    return None


def has_numbered_images(folder: Path, prefixes: Sequence[str]) -> bool:
    return folder.is_dir() and any(_numbered(listing(folder), prefix) for prefix in prefixes)


def _numbered(entries: Sequence[Path], prefix: str) -> dict[str, Path]:
    name = re.compile(re.escape(folded(prefix)) + r"(\d+)\.tiff?")
    return {match[1]: path for path in entries if (match := name.fullmatch(folded(path.name)))}


def numbered_images(folder: Path, prefixes: Sequence[str], count: int, first: int, digits: int) -> list[Path]:
    """The ``count`` TIFF images that a scanner's header announces, whether or not they are there.

    They bear the first prefix that is in use, and a number of about ``digits`` digits from ``first``.
    """
    entries = listing(folder) if folder.is_dir() else []
    for prefix in prefixes:
        if not (found := _numbered(entries, prefix)):
            continue
        widths = [len(number) for number in found if number.startswith("0")] or [1]
        digits = digits if digits in widths else max(widths, key=widths.count)
        if "0" * digits in found:
            first = 0
        break
    else:
        prefix, found = prefixes[0], {}
    check_announced(count, len(found))
    numbers = (f"{first + index:0{digits}}" for index in range(count))
    return [found.get(number) or folder / f"{prefix}{number}.tif" for number in numbers]

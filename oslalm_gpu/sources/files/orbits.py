"""Several scans of one object, read as one."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from ...core.arrays import Float32, Indices
from ...core.errors import InputError
from ...core.messages import held_back
from ...model.geometry.frame import USERS_FRAME, Frame
from ...model.geometry.vectors import concatenated
from ..counts import CountConverter, Tally
from .reader import ScanReader

_SETTLED_FOR_EACH = ("axis_column", "sense")


class JoinedOrbits(ScanReader):
    """Each orbit keeps its own flat, dark and axis. They share a frame and a size of detector."""

    def __init__(self, parts: Sequence[ScanReader]) -> None:
        first = parts[0]
        vars(self).update(vars(first))
        self._orbits, self.facts = list(parts), first.facts | {"orbits": len(parts)}
        self.stored = None  # No one table describes their images.
        self._starts = np.cumsum([0, *(part.geometry.views for part in parts)])
        self.inputs = list(dict.fromkeys(path for part in parts for path in part.inputs))
        for one, other in combinations(parts, 2):
            if one.geometry == other.geometry:
                text = f"{one.path} and {other.path} have the same path. If they differ in height, give each"
                first.warnings.append(f"{text} a scan description with its source_z.")
        self.geometry = concatenated([part.geometry for part in parts])
        wanted = [any(part.wants(key) for part in parts) for key in _SETTLED_FOR_EACH]
        if any(wanted) and "missing_images" not in first.facts:
            from ...prepare.alignment.parts import settled

            with held_back() as heard:
                self.geometry = settled(parts, np.zeros(len(parts)), wanted[0], wanted[1], False)
            first.assumed += heard.notes
            first.warnings += heard.warnings
        self.assumed = list(dict.fromkeys(text for part in parts for text in part.assumed))
        self.warnings = list(dict.fromkeys(text for part in parts for text in part.warnings))

    def wants(self, key: str) -> bool:
        return key not in _SETTLED_FOR_EACH and self._orbits[0].wants(key)

    def fill(self, views: Indices, rows: slice, values: Float32, weights: Float32, tally: Tally) -> None:
        ends = np.searchsorted(views, self._starts)
        for part, first, (start, stop) in zip(self._orbits, self._starts, pairwise(ends), strict=False):
            if start < stop:
                part.fill(views[start:stop] - first, rows, values[start:stop], weights[start:stop], tally)

    def _level_notes(self) -> list[str]:
        return list(dict.fromkeys(text for part in self._orbits for text in part._level_notes()))

    def _converter(self, rows: slice, tally: Tally) -> CountConverter | None:
        """The first orbit that holds counts speaks for all."""
        return next(filter(None, (part._converter(rows, tally) for part in self._orbits)), None)


def joined_orbits(open_in: Callable[[Path, Frame], ScanReader], paths: Sequence[Path]) -> JoinedOrbits:
    """Opened in the user's frame first, since all the orbits together decide which one is upright."""
    parts = [open_in(path, USERS_FRAME) for path in paths]
    for part in parts[1:]:
        if "orbits" in part.stated:
            raise InputError(f"{part.path}: an orbit names further orbits. List them all in one place.")
    for one, other in combinations(parts, 2):
        _check_alike(one, other)
    frame = Frame.of(concatenated([part.geometry for part in parts]))
    return JoinedOrbits(
        parts if frame.is_users and not frame.transposed else [open_in(path, frame) for path in paths]
    )


def _check_alike(one: ScanReader, other: ScanReader) -> None:
    if one.path.samefile(other.path):
        raise InputError(f"{one.path} is given twice. Name each orbit once.")
    a, b = one.geometry, other.geometry
    if a.shape[1:] != b.shape[1:] or a.curvature_radius != b.curvature_radius:
        raise InputError(
            f"{other.path} has another detector than {one.path}: {b!r} against {a!r}. Crop them to one size."
        )
    if one.metadata.get("corrections") != other.metadata.get("corrections"):
        raise InputError(f"{other.path} and {one.path} have had different corrections. Give the raw scans.")

"""Several scans of one object, read as one."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import combinations
from pathlib import Path

import numpy as np

from ...core.arrays import Indices
from ...core.errors import InputError
from ...core.messages import held_back
from ...model.geometry.frame import USERS_FRAME, Frame
from ...model.geometry.vectors import concatenated
from ...model.scan import Scan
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
        for part in parts:
            part.assumed, part.warnings = [], []

    def __copy__(self) -> "JoinedOrbits":
        twin = object.__new__(JoinedOrbits)
        vars(twin).update(vars(self), _orbits=list(map(copy, self._orbits)))
        return twin

    def wants(self, key: str) -> bool:
        return key not in _SETTLED_FOR_EACH and self._orbits[0].wants(key)

    def read_runs(self, runs: Sequence[Indices], rows: slice) -> Iterator[Scan]:
        self._check_readable(
            max(map(len, runs), default=0) * self.geometry[0, rows].rows * self.geometry.columns
        )
        spans = list(zip(self._starts, self._starts[1:], strict=False))
        shares = [[run[(run >= start) & (run < end)] - start for run in runs] for start, end in spans]
        readers = [
            part.read_runs([run for run in own if len(run)], rows)
            for part, own in zip(self._orbits, shares, strict=True)
        ]
        for number, run in enumerate(runs):
            geometry, done = self.geometry[run, rows], 0
            values, weights = np.empty(geometry.shape, np.float32), np.empty(geometry.shape, np.float32)
            for reader, own in zip(readers, shares, strict=True):
                if count := len(own[number]):
                    piece = next(reader)
                    values[done : done + count], weights[done : done + count] = (
                        piece.line_integrals,
                        piece.weights,
                    )
                    done += count
            yield Scan(values, geometry, weights, self.mu_water, self.metadata)
        for reader, own in zip(readers, shares, strict=True):
            if any(map(len, own)):
                next(reader, None)  # It says what its views had in them.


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

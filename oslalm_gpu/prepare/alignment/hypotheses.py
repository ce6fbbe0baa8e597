"""The usual mistakes in a scan's geometry, each undone as well as the chords allow."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import product

import numpy as np

from ...core.arrays import Float64, Indices
from ...model.geometry import Geometry, Orbit
from ...model.geometry.vectors import rotated
from .axis import axis_of, with_axis, with_opposite_sense
from .axis_fit import search
from .chords import agreement, source_angles
from .opposite_rays import BinnedScan

_UP = np.array([0.0, 0.0, 1.0])
CLEARLY = 3.0
"""A hypothesis has to leave this many times less mismatch. On sound measured scans a fit gains under 1.5."""
HARMLESS = 0.003
"""The mismatch that an error of about half a column of the binned scan causes."""
_UNRELATED = 2.0
"""The largest mismatch that there is; it also stands for a geometry that has no chords to show."""
_AS_GOOD = 1.15
"""Mismatches within this ratio differ by no more than the choice of chords does."""


class Mistake(Enum):
    """The comments say what a hypothesis's ``value`` is."""

    SENSE = auto()
    AXIS = auto()
    FLIPPED_COLUMNS = auto()
    TEXT_ORDER = auto()  # The first image's number.
    SHUFFLED = auto()
    RADIANS = auto()  # The true angles over the stated ones.
    STEP = auto()  # Likewise.
    FEED_SIGN = auto()  # The true feed, in mm a turn.
    FEED = auto()  # Likewise.
    FAN = auto()  # The true fan's width over the stated one.
    TRANSPOSED = auto()
    JUMP = auto()  # The distance, in mm.
    DRIFT = auto()  # Likewise.
    UNKNOWN = auto()


@dataclass(frozen=True)
class Hypothesis:
    mistake: Mistake
    mismatch: float
    """What is left once the mistake is undone."""
    value: float = 0.0
    fitted: int = 0
    """How many numbers were fitted to get there."""
    views: tuple[int, int] = (0, 0)
    """A jump came after the first of these views, and before the second."""
    also: tuple[Mistake, ...] = ()
    """What is wrong besides."""


def text_order(count: int, first: int) -> Indices:
    """Which view each image is, if their numbers were sorted as text: 1, 10, 100, 101, …."""
    return np.argsort(np.arange(first, first + count).astype(str))


class Hypotheses:
    """Each public method tries one kind of mistake."""

    def __init__(self, binned: BinnedScan, geometry: Geometry, blur: float) -> None:
        self._binned, self._whole, self._blur = binned, geometry, blur
        self._stated = binned.part_of(geometry)
        self._orbit, angles = Orbit.of(self._stated), source_angles(self._stated)
        self._turned = angles - angles[0]
        self._turns = np.abs(self._turned) / (2 * np.pi)
        self._feed = float(np.polyfit(self._turns, self._stated.source[:, 2], 1)[0])
        self._arc = float(np.ptp(angles)) * geometry.views / max(int(np.ptp(binned.views)), 1)
        """Of the whole scan, with a step for each view."""

    def _mismatch(self, geometry: Geometry) -> float:
        found = agreement(self._binned, geometry, self._blur)
        return found.mismatch if found else _UNRELATED

    @cached_property
    def _turning(self) -> float:
        found = agreement(self._binned, self._stated, self._blur)
        found = found or agreement(self._binned, self._fed(0), self._blur)
        return found.turning if found else 0.0

    def _mismatch_in_detail(self, geometry: Geometry) -> float:
        """A move along z changes the rows that are compared, and must not win by finding bare ones."""
        found = agreement(self._binned, geometry, self._blur)
        return found.mismatch if found and found.turning > self._turning / CLEARLY else _UNRELATED

    def _of_whole(self, geometry: Geometry) -> float:
        return self._mismatch(self._binned.part_of(geometry))

    def _fed(self, feed: float, geometry: Geometry | None = None) -> Geometry:
        return _moved(geometry or self._stated, np.outer((feed - self._feed) * self._turns, _UP))

    def _scaled(self, factor: float) -> float:
        """The mismatch if every angle is this multiple, and the feed in a turn stays."""
        stated, angle = self._stated, (factor - 1) * self._turned
        vectors: dict = {
            name: rotated(getattr(stated, name), _UP, angle) for name in ("source", "detector", "u", "v")
        }
        return self._mismatch(self._fed(self._feed * abs(factor), replace(stated, **vectors)))

    def signs(self) -> Iterator[Hypothesis]:
        yield Hypothesis(Mistake.SENSE, self._scaled(-1))
        if abs(axis_of(self._stated)[0] - (self._stated.columns - 1) / 2) > 0.25:
            yield Hypothesis(Mistake.FLIPPED_COLUMNS, self._of_whole(self._whole[:, :, ::-1]))
        if self._orbit.helical:
            opposite = self._fed(-self._feed)
            yield Hypothesis(Mistake.FEED_SIGN, self._mismatch(opposite), -self._feed)
            both = self._mismatch(with_opposite_sense(opposite))
            yield Hypothesis(Mistake.FEED_SIGN, both, -self._feed, fitted=1, also=(Mistake.SENSE,))

    def order(self) -> Iterator[Hypothesis]:
        for first in (0, 1):
            ordered = self._whole[text_order(self._whole.views, first)]
            yield Hypothesis(Mistake.TEXT_ORDER, self._of_whole(ordered), first)

    def axis(self) -> Iterator[Hypothesis]:
        # A half fan's overlap may be bare, and then any other column fits better.
        if abs(axis_of(self._stated)[0] / self._stated.columns - 0.5) > 0.15:
            return
        for also, geometry in (((), self._whole), ((Mistake.SENSE,), with_opposite_sense(self._whole))):
            match = search(self._binned, geometry)
            # The search resolves half a column of the binned scan.
            if match and abs(match.axis_column - axis_of(geometry)[0]) > self._binned.bins[1]:
                mismatch = self._of_whole(with_axis(geometry, match.axis_column))
                yield Hypothesis(Mistake.AXIS, mismatch, fitted=1 + len(also), also=also)

    def transposed(self) -> Iterator[Hypothesis]:
        """For a binned scan of transposed images. Images that were turned by 90° are mirrored as well."""
        for sense in ((), (Mistake.SENSE,)):
            geometry = with_opposite_sense(self._whole) if sense else self._whole
            match = search(self._binned, geometry)
            for column in [(geometry.columns - 1) / 2, *([match.axis_column] if match else [])]:
                part = self._binned.part_of(with_axis(geometry, column))
                fitted = int(column != (geometry.columns - 1) / 2)
                also = sense + (Mistake.AXIS,) * fitted
                yield Hypothesis(Mistake.TRANSPOSED, self._mismatch(part), 0, fitted, also=also)
                if self._orbit.helical:
                    mismatch, also = self._mismatch(self._fed(-self._feed, part)), (*also, Mistake.FEED_SIGN)
                    yield Hypothesis(Mistake.TRANSPOSED, mismatch, 0, fitted + 1, also=also)

    def without_chords(self) -> Iterator[Hypothesis]:
        """A sound scan may have no chords either, so only the likeliest readings are tried.

        Each has to stand out from a reading that is a little off, since a round object fits them all.
        """
        if self._arc < np.pi:
            readings = (Mistake.RADIANS, 180 / np.pi), (Mistake.STEP, 2 * np.pi / self._arc)
            for (mistake, size), sign in product(readings, (1, -1)):
                mismatch = self._scaled(sign * size)
                if CLEARLY * mismatch + HARMLESS < self._scaled(1.2 * sign * size) < _UNRELATED:
                    yield Hypothesis(mistake, mismatch, sign * size, int(mistake is Mistake.STEP))
        elif self._orbit.helical:
            for hypothesis in self.feed():
                off = self._mismatch(
                    self._fed(hypothesis.value - np.copysign(self._orbit.collimation, hypothesis.value))
                )
                usual = abs(hypothesis.value) < 1.5 * self._orbit.collimation
                if usual and CLEARLY * hypothesis.mismatch + HARMLESS < off < _UNRELATED:
                    yield hypothesis

    def step(self, slightly: bool = False) -> Iterator[Hypothesis]:
        # From half a turn, which has the first chords, to two turns or thrice the stated arc.
        low, high = np.pi / np.ptp(self._turned), max(4.2 * np.pi / self._arc, 3.1)
        if slightly:
            low, high = 0.92, 1.08
        factors = np.geomspace(low, high, int(np.log(high / low) / 0.04) + 2)
        count = self._whole.views
        arcs = [
            arc * views / self._arc
            for arc in np.pi * np.array([2, 1, 4])
            for views in (1, count / (count - 1))
        ]
        step_deg = np.degrees(self._arc) / count

        def chance(factor: float) -> float:
            """Toward half a turn the chords are so few that they may agree by chance."""
            return float(np.interp(factor * self._arc / np.pi, (1, 1.5), (CLEARLY, 1)))

        for sign in (1,) if slightly else (1, -1):

            def mismatch_of(factor: float, sign: int = sign) -> float:
                return self._scaled(sign * factor)

            best = _lowest(mismatch_of, np.union1d(factors, arcs[::2]), chance)
            likely = [*arcs, *(step / step_deg for step in _roundings(best * step_deg))]
            factor, mismatch = _plainest(mismatch_of, best, likely)
            if abs(factor - 1) > 1e-3:
                yield Hypothesis(Mistake.STEP, mismatch * chance(factor), sign * factor, 1)

    def feed(self, slightly: bool = False) -> Iterator[Hypothesis]:
        def mismatch_of(feed: float) -> float:
            return self._mismatch_in_detail(self._fed(feed))

        one_circle = not self._orbit.helical and self._turns.max() < 1.25
        if self._stated.rows < 4 or (slightly and one_circle):
            return
        # Beyond a pitch of 2, no chord near the axis lands on the detector.
        best = _lowest(mismatch_of, np.linspace(-1.8, 1.8, 37) * self._orbit.collimation)
        feed, mismatch = _plainest(mismatch_of, best, [0.0, *_roundings(best)[1:]])
        if abs(feed - self._feed) * self._turns.max() > self._orbit.pixel_at_axis[0]:
            yield Hypothesis(Mistake.FEED, mismatch, feed, 1 + one_circle)

    def fan(self) -> Iterator[Hypothesis]:
        def mismatch_of(factor: float) -> float:
            stated = self._stated
            nearer = stated.normal * (stated.distance * (1 / factor - 1))[:, None]
            return self._mismatch(replace(stated, detector=stated.detector + nearer))

        if not self._stated.curvature_radius:
            best = _lowest(mismatch_of, np.geomspace(1 / 4.5, 4.5, 12))
            factor, mismatch = _plainest(mismatch_of, best, [0.25, 0.5, 2, 4])
            yield Hypothesis(Mistake.FAN, mismatch, factor, 2)  # Rarer than a wrong feed, which it mimics.

    def motion(self) -> Iterator[Hypothesis]:
        from scipy.optimize import minimize

        views, pixel = self._stated.views, self._orbit.pixel_at_axis[1]
        time, axes = np.arange(views), 3 if self._stated.rows >= 4 else 2

        def mismatch_of(shift: Float64, jump: int | None) -> float:
            course = time / views if jump is None else time >= jump
            return self._mismatch_in_detail(
                _moved(self._stated, -pixel * np.outer(course, np.append(shift, 0)[:3]))
            )

        def fit(shift: Float64, jump: int | None, trials: int, reach: float) -> tuple[float, Float64]:
            simplex = shift + reach * np.eye(axes + 1, axes, -1)
            options = {"initial_simplex": simplex, "maxfev": trials, "xatol": 0.05, "fatol": np.inf}
            found = minimize(mismatch_of, shift, (jump,), method="Nelder-Mead", options=options)
            return float(found.fun), found.x

        still = np.zeros(axes)
        starts = {jump: fit(still, jump, 20, 1.5) for jump in (None, views // 4, views // 2, 3 * views // 4)}
        if min(mismatch for mismatch, _ in starts.values()) * _AS_GOOD > mismatch_of(still, None):
            return
        mismatch, shift = fit(starts.pop(None)[1], None, 80, 1.0)
        yield Hypothesis(Mistake.DRIFT, mismatch, pixel * float(np.linalg.norm(shift)), axes)
        jumps = np.unique(np.linspace(1, views - 1, 40).astype(int))
        shift = min(starts.values(), key=lambda start: start[0])[1]
        for _ in range(2):
            jump = int(jumps[np.argmin([mismatch_of(shift, jump) for jump in jumps])])
            mismatch, shift = fit(shift, jump, 50, 1.0)
        # Views that look along the jump do not show it, so its time is known only roughly.
        fitting = np.flatnonzero([mismatch_of(shift, jump) <= 1.5 * mismatch for jump in jumps])
        bounds = np.r_[0, jumps, views - 1][[fitting[0], fitting[-1] + 2]]
        before, after = map(int, self._binned.views[bounds])
        yield Hypothesis(
            Mistake.JUMP, mismatch, pixel * float(np.linalg.norm(shift)), axes + 1, (before, after)
        )


def _moved(geometry: Geometry, shift: Float64) -> Geometry:
    return replace(geometry, source=geometry.source + shift, detector=geometry.detector + shift)


def _lowest(
    mismatch_of: Callable[[float], float], trials: Float64, handicap: Callable[[float], float] = lambda _: 1.0
) -> float:
    """The best of these rising values, refined between its neighbours."""
    from scipy.optimize import minimize_scalar  # Slow to import, and most scans never get here.

    mismatches = [mismatch_of(trial) for trial in trials]
    best = int(np.argmin(np.multiply(mismatches, [handicap(trial) for trial in trials])))
    low, high = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
    found = minimize_scalar(mismatch_of, bounds=(low, high), options={"xatol": (high - low) / 300})
    return float(found.x if found.fun < mismatches[best] else trials[best])


def _roundings(value: float) -> list[float]:
    return [float(f"{value:.{digits}g}") for digits in (1, 2, 3)]


def _plainest(
    mismatch_of: Callable[[float], float], best: float, likely: Iterable[float]
) -> tuple[float, float]:
    """The first likely value that fits as well as the best one, and its mismatch."""
    least = mismatch_of(best)
    tried = ((float(value), mismatch_of(value)) for value in likely)
    return next((pair for pair in tried if pair[1] <= _AS_GOOD * least), (best, least))

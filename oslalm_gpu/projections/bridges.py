"""Narrow gaps in the detector, closed for a solver's own copy of an axial scan.

There a masked pixel leaves a ring of voxels that no ray touches along its tangent, and a masked row a whole
slice. The penalty alone would fill these with rings and specks, so the neighbours' values stand in.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Float32, Indices, Mask

_WIDEST = 3  # Pixels. Across more, a straight line says too little about the object.
_BEND_ERROR = 0.12
"""The line's error over the bends at its ends; a parabola's is 1/6. Less streaks sharp edges, and more
leaves specks where the data are inconsistent."""
_STRAIGHT = 0.02  # A smaller bend of the line integrals is usually noise.
_MOSTLY = 0.25  # A pixel is a gap if it is usable in less than this share of the views in which others are.


@dataclass(frozen=True, eq=False)
class Bridges:
    """Two lines through each gap's pixel: along its row and its column, or twice the one that is short."""

    pixels: Indices
    """Flat indices, (n,)."""
    ends: Indices
    """(line, end, n): the usable pixels at both ends, and then those beyond them, if they are usable."""
    shares: Float32
    """(line, n): how far along the line the pixel lies."""
    widths: Float32
    """(line, n)."""

    @classmethod
    def of(cls, usable: Mask) -> Self | None:
        """From a sample of the views."""
        often = usable.mean(axis=0, dtype=np.float32)
        gap = often <= _MOSTLY * often.max()
        if not gap.any():
            return None
        row, column = np.nonzero(gap)
        (left, right), (up, down) = _steps_out(gap, row, column), _steps_out(gap.T, column, row)
        back, forth, strides = np.stack([left, up]), np.stack([right, down]), np.array([1, gap.shape[1]])
        widths = back + forth - 1
        kept = np.flatnonzero(widths.min(axis=0) <= _WIDEST)
        lines = np.stack([widths[0] > _WIDEST, widths[1] <= _WIDEST]).astype(int)[:, kept]
        pixels = np.ravel_multi_index((row[kept], column[kept]), gap.shape)
        back, forth, strides = back[lines, kept], forth[lines, kept], strides[lines]
        ends = np.stack([pixels - back * strides, pixels + forth * strides], axis=1)
        beyond = (ends + strides[:, None] * np.array([[-1], [1]])).clip(0, gap.size - 1)
        moves = np.subtract(np.divmod(beyond, gap.shape[1]), np.divmod(ends, gap.shape[1]))
        apart = np.abs(moves).sum(axis=0)  # Not 1 where the step has left the detector.
        ends = np.concatenate([ends, np.where(gap.flat[beyond] | (apart != 1), ends, beyond)], axis=1)
        shares, lengths = np.array([back / (back + forth), widths[lines, kept]], np.float32)
        return cls(pixels, ends, shares, lengths) if len(kept) else None

    def close(self, line_integrals: Float32, weights: Float32, unit_variance: float) -> None:
        """In place. A gap as a whole weighs as much as its lighter end, and less where an edge bends it.

        ``unit_variance`` is that of a ray of weight 1.
        """
        row, column = np.divmod(self.pixels, weights.shape[2])
        ends = slice(None), *np.divmod(self.ends, weights.shape[2])
        first, last, before, after = np.moveaxis(line_integrals[ends], 2, 0)
        slope, has_more = (last - first) / (self.widths + 1), self.ends[:, 2:] != self.ends[:, :2]
        bend = np.abs(first - before - slope) * has_more[:, 0] + np.abs(after - last - slope) * has_more[:, 1]
        doubt = (_BEND_ERROR * self.widths * bend) ** 2 / np.float32(max(unit_variance, 1e-12))
        trust = weights[ends].min(axis=2) / self.widths
        trust /= 1 + trust * doubt
        # The line that runs along an edge counts far more than the one that crosses it.
        say = trust / (bend + _STRAIGHT) ** 2
        view, pixel = np.nonzero((weights[:, row, column] == 0) & (say.sum(axis=1) > 0))
        between = (1 - self.shares) * first + self.shares * last
        gaps = view, row[pixel], column[pixel]
        line_integrals[gaps] = (say * between).sum(axis=1)[view, pixel] / say.sum(axis=1)[view, pixel]
        weights[gaps] = trust.max(axis=1)[view, pixel]


def _steps_out(gap: Mask, line: Indices, place: Indices) -> tuple[Indices, Indices]:
    """To the nearest usable pixel before and after each along its line, or more than ``_WIDEST``."""
    padded, steps = np.pad(gap, ((0, 0), (_WIDEST, _WIDEST)), constant_values=True), np.arange(1, _WIDEST + 1)
    beside = (padded[line[:, None], (place + _WIDEST)[:, None] + sign * steps] for sign in (-1, 1))
    before, after = (1 + np.logical_and.accumulate(each, axis=1).sum(axis=1) for each in beside)
    return before, after

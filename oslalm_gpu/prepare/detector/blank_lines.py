"""Rows and columns whose line integrals were overwritten with 0, anywhere on the detector.

Air is exactly 0 too, if it was clipped or has no noise. So the lines beside a blank band decide.
"""

import numpy as np

from ...core.arrays import Float32, Float64, Mask
from .lost_views import runs
from .survey import Survey
from .tiles import finite_quantile

_SHADOW = 0.05  # Of the largest line integrals.
_LEVEL = 0.2  # From an object's outline, the shadow grows by 40 % or more to the second pixel.
_OFTEN = 0.1  # The share of samples that is no chance: noise makes half of air negative.


def zeroed_lines(survey: Survey, end_blur: Float64, binned: tuple[bool, bool]) -> tuple[Mask, Mask]:
    """The rows and the columns. ``end_blur`` is over how many rows an object's flat end blurs, at each."""
    frames, (_, height, width) = survey.frames, survey.geometry.shape
    rows, columns = np.zeros(height, bool), np.zeros(width, bool)
    if len(survey.views) < 4:
        return rows, columns
    least = _SHADOW * float(finite_quantile(survey.values, 0.99))
    mean = np.where((frames.mean == 0) & (frames.lowest < 0), frames.lowest, frames.mean)
    blank_rows, blank_columns = _blank(mean), _blank(survey.values.reshape(-1, width).T)

    lines = survey.values[:, ~blank_rows[survey.rows]].reshape(-1, width).T
    for band, sides in _bands(blank_columns, binned[1]):
        columns[band] = any(_is_noisy_air(lines[side[0]]) or _is_cut(lines[side], least) for side in sides)

    mean, lowest = mean[:, ~blank_columns], frames.lowest[:, ~blank_columns]
    for band, sides in _bands(blank_rows, binned[0]):
        # Unlike its outline, an object's flat end is abrupt, unless the cone blurs it. Clipped air between
        # two such ends would go on beside them.
        cut = [
            _is_cut(mean[side], least)
            and (end_blur[side[0]] * (mean[side[0]] > least).mean() > 1.5 or mean[side[0]].all())
            for side in sides
        ]
        rows[band] = any(_is_noisy_air(lowest[side[0]]) for side in sides) or cut == [True, True]
    return rows, columns


def _blank(lines: Float32) -> Mask:
    return ((lines == 0) | np.isnan(lines)).all(axis=1) & (lines == 0).any(axis=1)


def _bands(blank: Mask, binned: bool) -> list[tuple[slice, list[np.ndarray]]]:
    """Each run, and the three lines outwards on its sides. Binning mixes zeros into one more line."""
    bands = []
    for start, stop in runs(blank):
        first, last = start - binned, stop - 1 + binned
        sides = first - np.arange(1, 4), last + np.arange(1, 4)
        inside = [side for side in sides if side.min() >= 0 and side.max() < len(blank)]
        bands.append((slice(max(first, 0), last + 1), inside))
    return bands


def _is_noisy_air(line: Float32) -> bool:
    """Rounding leaves air without noise within 10⁻⁴ of 0, and clipping leaves much of it at 0."""
    return bool((line < -1e-4).sum() > max(_OFTEN * line.size, (line == 0).sum()))


def _is_cut(lines: Float32, least: float) -> bool:
    """Whether a shadow has its full depth in the first of three lines."""
    shadow = lines[0] > least
    level = (np.abs(np.diff(lines, axis=0)) < _LEVEL * lines[0]).all(axis=0)
    return bool(least > 0 and (shadow & level).sum() > _OFTEN * max(shadow.sum(), 0.5 * shadow.size))

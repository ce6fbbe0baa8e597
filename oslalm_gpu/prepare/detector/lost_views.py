"""Views without the object or without the beam."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Float32, Float64, Indices, Mask
from ...core.messages import note, warn
from ...model.geometry import Orbit
from ...model.scan import Scan
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction
from ..options import Corrections
from .tiles import finite_mean, finite_quantile, robust_sigma, tile_means

_LEAST_JUMP = 0.7
"""In a view's mean line integral: the beam halves, which no drift does from one view to the next."""
_WIDEST_HARMLESS_GAP_DEG = 12


class _MaskedViews(Fitted):
    masks = True

    def __init__(self, lost: Mask) -> None:
        self._lost = lost

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        block.weights[self._lost[views]] = 0


class LostViews(Correction):
    name = "fix_outliers"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        if not (lost := find_lost_views(tile_means(source))).any():
            return None
        note(f"{lost.sum():,} views are blank or dark ({listed(lost)}); they get weight 0 (fix_outliers).")
        return _MaskedViews(lost)


class MissingArc(Correction):
    def fit(self, source: SharedSource, options: Corrections, context: Context) -> None:
        warn_of_gap(source)


def find_lost_views(tiles: Float32) -> Mask:
    """A view's mean and contrast change slowly as the object turns; a lost view's jump."""
    means = finite_mean(tiles, axis=(1, 2))
    lost, seen = np.zeros(len(tiles), bool), np.isfinite(means)
    if seen.sum() < 12:
        return lost
    mean, contrast = means[seen], contrasts(tiles[seen])
    brightest = finite_quantile(tiles[seen].reshape(len(mean), -1), 0.1, axis=1)
    found = _long_runs(mean, contrast, brightest)
    if (~found).sum() >= 12:
        found[~found] = _short_runs(mean[~found], contrast[~found])
    lost[seen] = found
    return lost


def contrasts(tiles: Float32) -> Float64:
    """Each view's RMS variation along its rows, without the noise."""
    change = tiles - finite_mean(tiles, axis=2)[..., None]
    noise = robust_sigma(np.diff(tiles[:, ::2], append=np.nan).reshape(len(tiles), -1), axis=1)
    # Half the steps' variance is the noise's; a fifth more covers the error of that estimate.
    return np.sqrt(np.fmax(finite_mean(change**2, axis=(1, 2)) - 0.6 * np.nan_to_num(noise) ** 2, 0))


def runs(flags: Mask) -> list[tuple[int, int]]:
    """The start and the stop of each run of true values."""
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))


def listed(flags: Mask) -> str:
    parts = [f"{start} to {stop - 1}" if stop - start > 1 else f"{start}" for start, stop in runs(flags)]
    return ", ".join(parts[:8]) + (", …" if len(parts) > 8 else "")


def _short_runs(mean: Float64, contrast: Float64) -> Mask:
    """Views unlike most of those around them."""
    reach = int(np.clip(len(mean) // 8, 2, 15))

    def usual(series: Float64) -> Float64:
        return np.median(sliding_window_view(np.pad(series, reach, "reflect"), 2 * reach + 1), axis=1)

    usual_mean, usual_contrast = usual(mean), usual(contrast)
    jump = np.abs(mean - usual_mean)
    blank = (usual_contrast > 0.03) & (usual_mean > 0.01) & (contrast < 0.25 * usual_contrast)
    blank &= jump > 0.5 * usual_mean
    return blank | (jump > max(_LEAST_JUMP, 10 * np.median(np.abs(np.diff(mean)))))


def _long_runs(mean: Float64, contrast: Float64, brightest: Float64) -> Mask:
    """Runs of featureless or dark views that begin and end at once. An object comes and goes gradually."""
    lost = np.zeros(len(mean), bool)
    usual_step = 10 * np.median(np.abs(np.diff(mean)))
    blank = (contrast < 0.25 * np.percentile(contrast, 90)) & (np.percentile(contrast, 90) > 0.01)
    dark = brightest > np.percentile(brightest, 10) + 2 * _LEAST_JUMP
    for flags in (blank, dark):
        for start, stop in runs(flags):
            # The views on each side, outwards. The first may have been cut short, and is not compared.
            sides = [np.flatnonzero(~flags[:start])[::-1][:8], stop + np.flatnonzero(~flags[stop:])[:8]]
            sudden = []
            for side, end in zip(sides, (start, stop - 1), strict=True):
                if len(side) < 4:
                    continue
                if flags is dark:
                    jump = mean[end] - mean[side[1]]
                    sudden.append(jump > max(_LEAST_JUMP, usual_step, 3 * np.ptp(mean[side[1:4]])))
                else:
                    least = max(4 * contrast[end], 0.7 * np.median(contrast[side[1:]]))
                    moved = abs(mean[end] - mean[side[1]]) > max(usual_step, 3 * np.ptp(mean[side[1:4]]))
                    sudden.append(contrast[side[1]] > least and moved)
            lost[start:stop] |= bool(sudden) and all(sudden)
    return lost


def warn_of_gap(source: SharedSource) -> None:
    """If a long run of views has weight 0."""
    geometry, empty = source.geometry, np.asarray(np.isnan(tile_means(source)).all(axis=(1, 2)))
    start, stop = max(runs(empty), key=lambda run: run[1] - run[0], default=(0, 0))
    gap_deg = (stop - start) * np.degrees(Orbit.of(geometry).step_rad) if stop - start > 3 else 0
    if round(gap_deg, 3) > _WIDEST_HARMLESS_GAP_DEG:
        warn(
            f"The views {start} to {stop - 1} hold no measurement, and leave a gap of {gap_deg:.0f}°. "
            "Expect streaks and shading with fbp, and with any algorithm where no opposite rays fill the "
            "gap.",
            "missing-arc",
        )

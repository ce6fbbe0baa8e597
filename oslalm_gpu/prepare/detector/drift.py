"""A source or a detector whose level changes from view to view."""

import numpy as np

from ...core.arrays import Float32, Float64
from ...core.messages import note
from ...model.geometry import Geometry
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction, Offsets
from ..options import Corrections
from .tiles import finite_mean, tile_means

_LEAST_DRIFT = 0.002
"""In line integrals, as an RMS over the views."""
_LEAST_FADING = 0.02  # Less shades a volume by a few HU, and is not worth a warning.


def estimate_drift(tiles: Float32) -> Float64 | None:
    """Each view's line integral in air, or None if it is steady or there is no air to tell by."""
    views, _, count = tiles.shape
    stretch = np.broadcast_to(np.arange(count), tiles.shape[1:])
    outer = np.minimum(stretch, count - 1 - stretch) < count // 4
    series, stretch = tiles[:, outer].astype(float), stretch[outer]
    level = finite_mean(series, axis=0)
    spread = np.sqrt(finite_mean((series - level) ** 2, axis=0))
    clear = (np.abs(level) < 0.2) & (np.isfinite(series).mean(axis=0) > 0.5)
    if views < 8 or not clear.any():
        return None
    # An object that passes adds to a tile's spread, and more so further in; drift is the same in all.
    air = clear & (spread <= 1.3 * np.percentile(spread[clear], 10))
    places = np.unique(stretch[air])
    if max((places < count // 2).sum(), (places >= count // 2).sum()) < 3:
        return None
    change, first_half = (series - level)[:, air], stretch[air] < np.median(places)
    drift = finite_mean(change, axis=1)
    disagreement = finite_mean(change[:, first_half], axis=1) - finite_mean(change[:, ~first_half], axis=1)
    size, error = np.sqrt(finite_mean(np.stack([drift, disagreement]) ** 2, axis=1))
    if not size > max(_LEAST_DRIFT, 1.5 * error):
        return None
    drift = np.nan_to_num(drift)
    # A faint object that swings out over the edges darkens them, but not the view as a whole.
    whole = np.nan_to_num(finite_mean(tiles - finite_mean(tiles, axis=0), axis=(1, 2)))
    share = whole @ drift / (drift @ drift)
    if share < 0.5 and np.std(whole - share * drift) < size:
        return None
    return drift + np.median(level[air])


def whole_drift(tiles: Float32, fading: Float64 | None) -> Float64 | None:
    """``fading`` is a slow drift that a survey of the whole scan showed. It serves rays without air too."""
    if fading is None:
        return estimate_drift(tiles)
    rest = estimate_drift((tiles - fading[:, None, None]).astype(np.float32))
    return fading if rest is None else fading + rest


class Drift(Correction):
    """Brings each view's air to 0."""

    name = "fix_drift"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        fading = context.findings.fading() if context.findings else None
        if (drift := whole_drift(tile_means(source), fading)) is None:
            return None
        note(f"The air level drifts by {100 * np.ptp(drift):.2g} %; each view is levelled (fix_drift).")
        return Offsets(drift.astype(np.float32)[:, None, None], source.geometry)


def jump_after_a_turn(tiles: Float32, geometry: Geometry) -> float:
    """How much darker the last view is than the first, where they are neighbours and should agree."""
    means = finite_mean(tiles, axis=(1, 2))
    if len(means) < 24 or not np.isfinite(means).all():
        return 0.0
    step = np.median(np.linalg.norm(np.diff(geometry.source, axis=0), axis=1))
    apart = geometry.source[-1] - geometry.source[0]
    if np.linalg.norm(apart) > 1.5 * step or abs(apart[2]) > 0.1 * np.linalg.norm(geometry.v[0]):
        return 0.0
    jump = float(means[-1] - means[0])
    return jump if abs(jump) > max(_LEAST_FADING, 4 * np.abs(np.diff(means)).max()) else 0.0

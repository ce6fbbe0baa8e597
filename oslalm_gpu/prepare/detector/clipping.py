"""Air that the detector has clipped, at whatever level: it repeats its counts, while the shadow has noise."""

import numpy as np

from ...core.arrays import Float32
from ...core.messages import warn
from ...sources.counts import LEAST_SATURATED_AIR, SATURATED_AIR, SATURATION_HARMS
from ...sources.shared import SharedSource
from ...sources.source import as_slice
from .survey import Survey

_REPEATS = 0.25  # Of the views. With noise of one count, a pixel's largest value has under a tenth of them.
_ROUNDING = 0.5  # In counts. Rounding alone leaves a σ of 0.29.
_FAINTEST_NOISE = 1e-4  # Of air: no detector collects 10⁸ photons in a pixel.


def warn_of_clipping(survey: Survey, source: SharedSource) -> None:
    """For a scan that was read as counts, so that its weights are those."""
    counts = survey.weights
    if len(counts) < 8 or source.geometry.views < 3:
        return
    tops = counts.max(axis=0)
    at_top = (counts == tops) & (tops > 0.5 * np.percentile(tops, 90))
    at_top &= at_top.sum(axis=0) >= max(_REPEATS * len(counts), 4)
    # A stuck pixel or column repeats itself too, but alone.
    clipped = at_top[..., 1:] & at_top[..., :-1]
    if not clipped.size or clipped.mean() <= LEAST_SATURATED_AIR:
        return
    ceiling, (views, rows, _) = float(np.median(counts[at_top])), source.geometry.shape
    first = views // 2 - 1
    three = source.read(slice(first, first + 3), as_slice(range(0, rows, -(-rows // 64)))).weights
    if _noise(three, ceiling) > max(_ROUNDING * (ceiling > 100), _FAINTEST_NOISE * ceiling):
        warn(
            f"The air is saturated: {100 * at_top.mean():.2g} % of the samples are clipped at one value, "
            f"without noise, and are taken as air. {SATURATION_HARMS}",
            SATURATED_AIR,
        )


def _noise(counts: Float32, ceiling: float) -> float:
    """The σ in the shadow, from second differences along all axes, which leave little of the object."""
    bends, gain = np.where((counts > 0) & (counts < 0.98 * ceiling), counts, np.nan), 1.0
    for axis in np.flatnonzero(np.array(counts.shape) >= 3):
        bends, gain = np.diff(bends, 2, axis=axis), gain * np.sqrt(6)
    sizes = np.abs(bends[np.isfinite(bends)])
    # The lowest quarter, which the object's edges do not reach, of normal values lies within 0.32 σ.
    return float(np.percentile(sizes, 25) / 0.32 / gain) if len(sizes) >= 16 else 0.0

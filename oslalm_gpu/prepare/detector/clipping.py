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
_TAILS = 1.5  # Noise gives one σ by any quantile. The edges of fine grains give about twice it by a high one.
_FULL_SCALE = 0.95  # Of a power of two: what is left of a converter's range once the dark is subtracted.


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
    if _has_noise(three, ceiling):
        warn(
            f"The air is saturated: {100 * at_top.mean():.2g} % of the samples are clipped at one value, "
            f"without noise, and are taken as air. {SATURATION_HARMS}",
            SATURATED_AIR,
        )


def _has_noise(counts: Float32, ceiling: float) -> bool:
    """In the shadow, by second differences along all axes, which leave little of the object."""
    shadow = np.where((counts > 0) & (counts < 0.98 * ceiling), counts, np.nan)
    bends = np.stack([shadow, np.sqrt(shadow)])  # The root evens out photon noise.
    for axis in np.flatnonzero(np.array(counts.shape) >= 3):
        bends = np.diff(bends, 2, axis=axis + 1) / np.sqrt(6)
    sizes = np.abs(bends[:, np.isfinite(bends[0])])
    if sizes.shape[1] < 16:
        return False
    # A quarter of normal values lie within 0.32 σ, and three quarters within 1.15 σ.
    (sigma, low), (_, high) = np.percentile(sizes, [25, 75], axis=1) / [[0.32], [1.15]]
    in_counts = ceiling > 100
    is_full_scale = in_counts and ceiling > _FULL_SCALE * 2 ** np.ceil(np.log2(ceiling))
    is_rough = sigma > max(_ROUNDING * in_counts, _FAINTEST_NOISE * ceiling)
    # A simulation without noise may be rough too.
    return bool(is_rough and (is_full_scale or high < _TAILS * low))

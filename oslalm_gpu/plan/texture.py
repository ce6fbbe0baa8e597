"""How much fine structure an object has, from the differences along a sample of the detector's rows."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import NORMAL_MEDIAN, Float32, Float64
from .correlation import Correlation
from .weighting import with_model_error

_LAG = 2  # A detector's blur ties a pixel to its neighbours, so differences skip those.


@dataclass(frozen=True)
class Texture:
    noise: float
    """Of a typical line integral, with as little of the texture in it as can be."""
    noise_share: float
    """That noise, over the RMS of all fine detail in the line integrals: near 1 if there is only noise."""
    contrast: float
    """The typical voxel's departure from its surroundings, over the attenuation. Edges hardly count."""


def _differences(y: Float32, weights: Float32, order: int) -> tuple[Float64, Float64]:
    """Scaled to keep white noise as it is, and with the least weight among their samples."""
    values, gain = y.astype(float), np.ones(1)
    for _ in range(order):
        values, gain = values[..., _LAG:] - values[..., :-_LAG], np.convolve(gain, (1, -1))
        weights = np.minimum(weights[..., _LAG:], weights[..., :-_LAG])
    return values[weights > 0] / np.linalg.norm(gain), weights[weights > 0].astype(float)


def measure_texture(
    y: Float32, w: Float32, noise: float, correlation: Correlation, weight: float, through_a_voxel: float
) -> Texture:
    """``noise`` and ``weight`` are a typical ray's, and ``through_a_voxel`` is one voxel's part of a ray."""
    shadow = (y >= np.percentile(y, 90) / 4) & (y > 0) & (w > 0)
    weights = with_model_error(w, weight) * shadow
    (bends, trust), (ripples, _) = (_differences(y, weights, order) for order in (2, 4))
    in_bends, in_ripples = (noise * correlation.gain(order, _LAG) ** 0.5 for order in (2, 4))
    if not len(ripples):
        return Texture(noise, 1.0, 0.0)
    detail = np.sqrt(np.average(bends**2, weights=trust))
    beyond_noise = max((np.median(np.abs(ripples)) / NORMAL_MEDIAN) ** 2 - in_ripples**2, 0.0)
    # A ray adds up the departures of its y / through_a_voxel voxels at random.
    contrast = np.sqrt(beyond_noise / (y[shadow].mean(dtype=float) * through_a_voxel))
    return Texture(noise, float(min(in_bends / max(detail, 1e-30), 1.0)), float(contrast))

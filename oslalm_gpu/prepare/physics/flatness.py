"""How much of a correction leaves an object's even parts flattest."""

import numpy as np

from ...core.arrays import Float32, Mask
from ..detector.tiles import robust_sigma

_BLUR = 1.5  # In voxels: it takes off noise, and keeps streaks and shading.
_LAG = 3
NEAR = 0.2  # About water, this reaches from fat to where bone begins.


def flattest(image: Float32, change: Float32, even: Mask) -> tuple[float, float]:
    """The a for which image + a · change has the least slope within ``even``, and its standard error.

    Edges count as outliers.
    """
    from scipy.ndimage import binary_erosion, gaussian_filter

    even = binary_erosion(even, np.ones((1, 3, 3)), iterations=2)
    cover = np.maximum(gaussian_filter(even.astype(np.float32), _BLUR), np.float32(1e-6))
    pairs = even[:, _LAG:] & even[:, :-_LAG], even[..., _LAG:] & even[..., :-_LAG]

    def slopes(volume: Float32) -> np.ndarray:
        smooth = gaussian_filter(volume * even, _BLUR) / cover
        steps = smooth[:, _LAG:] - smooth[:, :-_LAG], smooth[..., _LAG:] - smooth[..., :-_LAG]
        found = np.concatenate([step[pair] for step, pair in zip(steps, pairs, strict=True)])
        return found[:: len(found) // 50_000 + 1].astype(float)

    given, offered = slopes(image), slopes(change)
    if len(given) < 50 or not offered.any():
        return 0.0, np.inf
    factor = 0.0
    for _ in range(12):
        left = given + factor * offered
        spread = float(robust_sigma(left)) + 1e-3 * float(np.abs(offered).mean())
        pull = offered / (1 + (left / (2 * spread)) ** 2)
        factor = -float(pull @ given / (pull @ offered))
    # Anatomy goes on along z and over the blur, so a slice has few slopes that are independent.
    independent = even.sum(axis=(1, 2)).max() / (2 * _LAG) ** 2
    return factor, spread / float(np.sqrt(np.mean(pull * offered) * independent))


def main_material(image: Float32, trusted: Mask) -> tuple[Mask, float]:
    """The voxels that are near the median of those that are not air, and that median."""
    values = image[trusted]
    solid = values[values > max(typical_level(values) / 3, 0)]
    level = float(np.median(solid)) if len(solid) else 0.0
    return trusted & (np.abs(image - level) < NEAR * level), level


def typical_level(values: Float32) -> float:
    """The value under which a third of the mass lies: neither air's haze nor a little metal moves it."""
    ordered = np.sort(np.maximum(values.ravel()[:: values.size // 100_000 + 1], 0))
    mass = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(mass, mass[-1] / 3)]) if len(ordered) else 0.0

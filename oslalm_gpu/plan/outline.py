"""The projections' blur, from the outline of the object's shadow.

At a depth t inside the tangent to any smooth surface, a ray's path is proportional to √t. So the share of
the beam that is absorbed there, which a blur acts on linearly, is

    1 − exp(−y) = G_σ ∗ pixel ∗ (c₀ + c₁ √t + c₂ t + c₃ √(t − wall))

The last term is the inner face of a thin wall. Each profile across the outline has its own place, wall and
factors. σ minimises the sum of the logarithms of their misfits, in which those of another shape count little.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ..core.arrays import NORMAL_MEDIAN, Float64
from ..model.scan import Scan

Profile = tuple[Float64, float]
"""The absorbed share from air into the shadow, and its noise."""
_SIGMAS = np.linspace(0, 2.5, 51)
_PIXELS = np.arange(-8, 6)  # From the steepest one: three times the greatest σ of air, and twice of matter.
_STEPS = 9  # Places within a pixel. An odd number centres the pixel's box.
_WALLS = (1, 1.5, 2, 2.5, 3, 4, 5)
_ROWS = 8  # Averaged into one profile.
_MOST_SLANT = 0.4  # Pixels between the halves of those rows. It adds 0.06 pixels² to the variance at most.
_CLEAR = 8.0  # Times the noise: where the shadow begins.
_LEAST_HEIGHT = 20.0  # Likewise, for a profile's highest point. In fainter ones the noise picks the σ.
_MOST_MISFIT = 0.02  # Of that height, beyond twice the noise. More is another shape, such as a fringe.
_LEAST_PROFILES, _MOST_PROFILES = 12, 200
_MODEL_ERROR = 0.002  # Of that height: about what exact chords through an ellipse leave.
_DRAWS = 100  # Of as many profiles, with replacement. They give σ's standard error to 7 %.
_MOST_ERROR = 0.1  # Of σ, or of a pixel if that is more.


def outline_blur(found: list[Profile]) -> float | None:
    """σ in columns, or None if the outline does not tell."""
    if len(found) < _LEAST_PROFILES:
        return None
    found = found[:: -(-len(found) // _MOST_PROFILES)]
    profiles, noise = np.array([each[0] for each in found]), np.array([each[1] for each in found])
    misfits = np.array([_misfit(profiles, sigma) for sigma in _SIGMAS])
    heights = profiles.max(axis=1)
    costs = np.log(misfits + noise**2 + (_MODEL_ERROR * heights) ** 2)
    best = costs.sum(axis=1).argmin()
    draws = np.random.RandomState(0).randint(len(found), size=(_DRAWS, len(found)))
    error = _SIGMAS[costs[:, draws].sum(axis=2).argmin(axis=0)].std()
    fits = np.sqrt(misfits[best]) < 2 * noise + _MOST_MISFIT * heights
    trusted = fits.mean() > 0.5 and error <= _MOST_ERROR * max(_SIGMAS[best], 1) and best < len(_SIGMAS) - 1
    return round(float(_SIGMAS[best]), 2) if trusted else None


def outline_profiles(scan: Scan) -> Iterator[Profile]:
    """On both sides of the first view's shadow."""
    y, w = scan.line_integrals[0], scan.weights[0]
    rows = min(_ROWS, len(y))
    for first in range(0, len(y) - rows + 1, rows):
        strip = slice(first, first + rows)
        absorbed = np.where(w[strip] > 0, -np.expm1(-y[strip].astype(float)), np.nan)
        for side in (absorbed, absorbed[:, ::-1]):
            # A masked border is no air, but air may follow it.
            if found := _profile(side[:, np.isfinite(side).all(axis=0).argmax() :]):
                yield found


def _profile(strip: Float64) -> Profile | None:
    line = strip.mean(axis=0)
    if len(line) < 2 * len(_PIXELS) or not np.isfinite(line[: len(_PIXELS)]).all():
        return None
    air, top = float(np.median(line[:3])), float(np.nanmax(line))
    outside = line[: max(int((line > air + (top - air) / 4).argmax()), len(_PIXELS))]
    noise = float(np.median(np.abs(outside[4:] - 2 * outside[2:-2] + outside[:-4]))) / NORMAL_MEDIAN / 6**0.5
    begin = int((line > air + max(_CLEAR * noise, _MOST_MISFIT * top)).argmax())
    if begin < 2 or abs(air) > top / 4:
        return None
    near = np.arange(begin - 1, min(begin + 6, len(line) - 1))
    if not len(near):
        return None
    places = near[(line[near + 1] - line[near - 1]).argmax()] + _PIXELS
    if places[-1] >= len(line) or places[0] < -3:
        return None
    part = strip[:, np.maximum(places, 0)] - air  # The farthest air may lie beyond the detector.
    profile = part.mean(axis=0)
    if not profile.max() > _LEAST_HEIGHT * noise:
        return None
    if half := len(part) // 2:
        slope = np.gradient(profile)
        if abs((part[:half].mean(axis=0) - part[half:].mean(axis=0)) @ slope) > _MOST_SLANT * (slope @ slope):
            return None
    return profile, noise


def _misfit(profiles: Float64, sigma: float) -> Float64:
    """Each one's least mean square, over the places and walls at which the terms make an object."""
    basis, triangle = np.linalg.qr(_terms(sigma))
    parts = basis.swapaxes(1, 2) @ profiles.T
    _, outer, slope, inner = (np.linalg.pinv(triangle) @ parts).swapaxes(0, 1)
    # Otherwise large terms that cancel would undo any blur. A wall's faces are about equally curved.
    possible = (outer > 0) & (np.abs(inner) < 1.2 * outer) & (slope > -outer / 2)
    explained = ((parts**2).sum(axis=1) * possible).max(axis=0)
    return np.maximum((profiles**2).sum(axis=1) - explained, 0) / len(_PIXELS)


def _terms(sigma: float) -> Float64:
    """As (place and wall, pixel, term)."""
    depth = np.arange(-24 * _STEPS, 24 * _STEPS) / _STEPS
    places = np.arange(-3 * _STEPS, _STEPS + 1)  # The steepest pixel lies up to about σ inside the tangent.
    samples = 24 * _STEPS + _STEPS * _PIXELS - places[:, None]

    def seen(shape: Float64) -> Float64:
        blurred = gaussian_filter1d(shape, sigma * _STEPS) if sigma else shape
        return np.asarray(uniform_filter1d(blurred, _STEPS)[samples])

    inside = np.maximum(depth, 0)
    shared = np.ones(samples.shape), seen(np.sqrt(inside)), seen(inside)
    terms = [np.stack([*shared, seen(np.sqrt(np.maximum(depth - wall, 0)))], axis=2) for wall in _WALLS]
    return np.concatenate(terms)

"""How the rays along one line share it in FDK. The ray (b, γ) has the opposite ray (b + π − 2γ, −γ).

The shares of a line add up to 1, and change smoothly along a detector row, since the ramp filter turns
every step into a streak.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.arrays import Float64, chunks
from ..model.geometry import Orbit
from ..model.geometry.lines import THIN_RIM
from .filtering import smoothstep

Redundancy = Callable[[slice, Float64], Float64]
"""The shares of these views' rays, from their fan angles."""

OFFSET_FROM = 0.9  # A detector counts as offset once its short side is under this share of the long one.
_LEAST_FADE_RAD = np.radians(5)  # A shorter fade at the ends of an arc would be a step along the row.
_DIRECTIONS = 360  # The table is smoothed over a degree or more, so finer steps would add nothing.
_FAN_ANGLES = 2049  # The narrowest useful overlap, 2 % of the fan, then has 40 of them.


def lacks_short_side(orbit: Orbit) -> bool:
    """Whether this is a half-fan scan short of a turn, in which some lines pass beside the detector."""
    low, high = orbit.fan_rad
    is_half_fan = min(-low, high) < THIN_RIM * max(-low, high)
    return is_half_fan and not orbit.detector_shifts and 0 < orbit.arc_rad < 2 * np.pi


def choose_redundancy(orbit: Orbit, angles: Float64, steps: Float64) -> Redundancy:
    """For views at these angles from the start of the arc, which stand for these steps."""
    if orbit.detector_shifts:
        return _ShiftingDetector(orbit, angles, steps)
    rule = partial(_half_fan_arc if lacks_short_side(orbit) else _steady_detector, orbit)
    return lambda views, fan: rule(angles[views, None], fan)


def _within_arc(b: Float64, arc: float, fade: float) -> Float64:
    b = b % (2 * np.pi)
    return smoothstep(b / fade) * smoothstep((arc - b) / fade)


def _short_scan_claim(b: Float64, arc: float) -> Float64 | float:
    return _within_arc(b, arc, max((arc - np.pi) / 2, _LEAST_FADE_RAD)) if 0 < arc < 2 * np.pi else 1.0


def _long_side_claim(orbit: Orbit, fan: Float64) -> Float64:
    low, high = orbit.fan_rad
    if (short := min(-low, high)) >= OFFSET_FROM * max(-low, high):
        return np.ones_like(fan)
    return smoothstep(0.5 + np.sign(low + high) * fan / max(2 * short, 1e-12))


def _steady_detector(orbit: Orbit, angle: Float64, fan: Float64) -> Float64:
    """Each ray's claim fades towards the ends of a short scan and the short side of an offset detector."""
    own, opposite = (
        _short_scan_claim(b, orbit.arc_rad) * _long_side_claim(orbit, gamma)
        for b, gamma in ((angle, fan), (angle + np.pi - 2 * fan, -fan))
    )
    return own / np.maximum(own + opposite, 1e-30)


def _half_fan_arc(orbit: Orbit, angle: Float64, fan: Float64) -> Float64:
    """As over a full turn, but a ray whose opposite view is missing takes the whole line.

    That includes the estimated rays beyond the short side. The fade is brief, to prefer measured ones.
    """
    arc = orbit.arc_rad
    fade = max(2 * arc / len(orbit.angles_rad), _LEAST_FADE_RAD)
    own, opposite = _within_arc(angle, arc, fade), _within_arc(angle + np.pi - 2 * fan, arc, fade)
    share = own * (1 - opposite + opposite * _long_side_claim(orbit, fan))
    return share / np.maximum(own + opposite - own * opposite, 1e-30)


class _ShiftingDetector:
    """Each ray's claim fades towards its own view's edges, and is divided by all claims on its line."""

    def __init__(self, orbit: Orbit, angles: Float64, steps: Float64) -> None:
        self._orbit, self._angles = orbit, angles
        self._outermost = float(np.abs(orbit.view_fans_rad).max())
        fans = np.linspace(-self._outermost, self._outermost, _FAN_ANGLES)
        # A mean over a few steps, so that a detector which changes sides with every view leaves no ripple.
        width = max(1.5 * float(np.average(steps, weights=steps)) * orbit.rounds, 2 * np.pi / _DIRECTIONS)
        self._claims = np.zeros((_DIRECTIONS + 1, _FAN_ANGLES))
        for views in chunks(len(angles), _FAN_ANGLES, self._claims.size):
            apart = np.linspace(0, 2 * np.pi, _DIRECTIONS + 1)[:, None] - angles[views]
            nearness = np.exp(-0.5 * (((apart + np.pi) % (2 * np.pi) - np.pi) / width) ** 2)
            self._claims += (nearness * steps[views] / (width * np.sqrt(2 * np.pi))) @ self._claim(
                views, fans
            )

    def _claim(self, views: slice, fan: Float64) -> Float64:
        low, high = self._orbit.view_fans_rad[views].T[..., None]
        inside = smoothstep(2 * np.minimum(fan - low, high - fan) / (high - low))
        return inside * _short_scan_claim(self._angles[views, None], self._orbit.arc_rad)

    def _claimed(self, b: Float64, fan: Float64) -> Float64:
        from scipy.ndimage import map_coordinates

        place = b / (2 * np.pi) % 1 * _DIRECTIONS, (fan / self._outermost + 1) / 2 * (_FAN_ANGLES - 1)
        return map_coordinates(self._claims, np.broadcast_arrays(*place), order=1, mode="nearest")

    def __call__(self, views: slice, fan: Float64) -> Float64:
        b = self._angles[views, None]
        claimed = self._claimed(b, fan) + self._claimed(b + np.pi - 2 * fan, -fan)
        return self._claim(views, fan) / np.maximum(claimed, 1e-30)

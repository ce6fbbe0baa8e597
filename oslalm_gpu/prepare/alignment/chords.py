"""How well a geometry explains the lines that a scan measures twice.

A chord between two points of the source's path is measured from both of its ends. On a circle these
chords fill the source's plane; on a helix they are the PI lines. The two values are equal whatever the
object, the cone angle, the truncation or the spectrum, so they test the geometry and nothing else.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...core.arrays import Float32, Float64, Indices
from ...model.geometry import Geometry
from ...model.geometry.vectors import dot, unit
from .opposite_rays import WIDEST_STEP_RAD, BinnedScan, interpolate

_CHORDS = 2000
_FEWEST_CHORDS = 24
_COMMON_DISCOUNT = 0.8
"""A difference that all directions share is mostly the detector's, so this much of it is not counted."""
_SURE_SPOTS = 12
"""A sum of squares over this many independent spots seldom comes to twice its mean."""
_ROUNDING = 1e-6
"""Added where even steps would otherwise tie."""


@dataclass(frozen=True)
class Agreement:
    mismatch: float
    """The share of the detail in which the two ends differ: 0 if they agree, about 1 if unrelated."""
    least: float
    """The same as if the chords had all directions: what a geometry with more chords has to beat."""
    varying: float
    """The same, without what all views have in common, such as an uneven flat field."""
    floor: float
    """The mismatch that noise and the gaps between views would leave with the right geometry."""
    turning: float
    """The share of the detail that changes from view to view: small for a round object on the axis."""


def source_angles(geometry: Geometry) -> Float64:
    """Unwrapped if the views follow each other round the axis, and otherwise within one turn."""
    angles = np.unwrap(np.arctan2(geometry.source[:, 0], -geometry.source[:, 1]))
    if len(angles) > 1 and np.mean(np.abs(np.diff(angles)) < WIDEST_STEP_RAD) < 0.95:
        return (angles - angles[0] + _ROUNDING) % (2 * np.pi) + angles[0] - _ROUNDING
    return angles


def agreement(
    binned: BinnedScan, geometry: Geometry, blur: float, with_floor: bool = False
) -> Agreement | None:
    """None if too few chords are measured twice. ``geometry`` is that of the binned views and pixels."""
    if (found := _both_ends(binned.values, geometry, with_floor)) is None:
        return None
    ends, span = found
    measured = np.isfinite(ends.sum(axis=0))
    blurred = gaussian_filter1d(np.where(measured, ends, 0.0), blur, mode="constant")
    blurred /= np.maximum(gaussian_filter1d(measured * 1.0, blur, mode="constant"), 1e-9)
    usable = measured[:, 1:] & measured[:, :-1]
    # Slopes along the fan, so that scatter and an uneven air level have little say.
    near, far, *error = np.diff(blurred) * usable
    energy = np.sum(near**2 + far**2)
    if usable.sum() < _FEWEST_CHORDS or energy < 1e-12:
        return None

    def varying(part: Float64) -> float:
        return float(np.sum(part**2) - np.sum(part.sum(axis=0) ** 2 / np.maximum(usable.sum(axis=0), 1)))

    total, changing = np.sum((near - far) ** 2), varying(near - far)
    # If a few spots make up the mismatch, chance may lift it far above its expected value.
    spots = total**2 / max(np.sum((near - far) ** 4), 1e-300) / blur
    floor = np.sum(np.square(error)) * (1 + _SURE_SPOTS / max(spots, 1))
    mismatch = total - _COMMON_DISCOUNT * min(span / np.pi, 1) * (total - changing)
    parts = (
        mismatch,
        total - _COMMON_DISCOUNT * (total - changing),
        changing,
        floor,
        varying(near) + varying(far),
    )
    return Agreement(*(float(part / energy) for part in parts))


def _both_ends(values: Float32, geometry: Geometry, with_error: bool) -> tuple[Float32, float] | None:
    """The values as (end, view, column), NaN where not measured; and the angle that the central chords span.

    The error, a third array, is a sample of what the two ends differ by in a sound scan.
    """
    angles = source_angles(geometry)
    order = np.argsort(angles, kind="stable")
    order = order[np.append(True, np.diff(angles[order]) > _ROUNDING)]
    if len(order) < 8:
        return None
    angles, source = angles[order], geometry.source[order]
    step, radius = float(np.median(np.diff(angles))), np.hypot(source[:, 0], source[:, 1])
    # Going one view beyond the end gives a parallel scan of 180° its only pair.
    last = angles[-1] + 1.01 * step
    first_view = geometry[order[0]]
    fan = _fan_angles(first_view)
    count = int(np.searchsorted(angles, last - np.pi + 2 * max(fan.max(), 0)))
    if not count or step > WIDEST_STEP_RAD:
        return None
    most = min(count, max(_CHORDS // len(fan), 1))
    near = (2 * np.arange(most) + 1) * count // (2 * most)

    # Each chord leaves in the direction b − γ, and passes the axis at this signed distance.
    direction, offset = angles[near, None] - fan, radius[near, None] * np.sin(fan)
    far_radius = np.interp(direction + np.pi - fan, angles, radius)
    far_fan = np.arcsin(np.clip(offset / far_radius, -1, 1))
    far_angle = direction + np.pi - far_fan
    before = np.clip(np.searchsorted(angles, far_angle + _ROUNDING) - 1, 0, len(angles) - 2)
    gap, climb = np.diff(angles)[before], np.diff(source[:, 2])[before]
    share = (far_angle - angles[before]) / gap
    near_length, far_length = radius[near, None] * np.cos(fan), far_radius * np.cos(far_fan)
    rise = source[before, 2] + share * climb - source[near, 2, None]
    height = source[near, 2, None] + rise * near_length / (near_length + far_length)
    middles = np.stack([offset * np.cos(direction), offset * np.sin(direction), height], axis=-1)

    # Across a gap in the angles, or a move to another bed position, no view stands in for the far end.
    beam = np.linalg.norm(first_view.v) * geometry.rows * radius[0] / first_view.distance[0]
    measured = (far_angle < last) & (gap < 2.5 * step) & (np.abs(climb) < beam / 4)
    neighbours = [before, before + 1]
    if with_error:
        neighbours.append(np.where(before > 0, before - 1, 2))
    views = order[np.stack([np.broadcast_to(near[:, None], before.shape), *neighbours])]
    own, one, two, *third = _seen(values, geometry, views, middles)
    ends = [np.where(measured, own, np.nan), one + share * (two - one)]
    if with_error:
        bend = np.where(before > 0, third[0] - 2 * one + two, one - 2 * two + third[0])
        # With noise σ, a second difference has the variance 6 σ².
        ends.append(bend * np.sqrt((1 + share**2 + (1 - share) ** 2) / 6))
    return np.stack(ends), max(float(last - angles[0]) - np.pi, 0.0)


def _fan_angles(view: Geometry) -> Float64:
    """Evenly spaced, a pixel apart, over the part of the fan whose mirror image is measured too."""
    inward = -unit(view.source * (1, 1, 0))
    rays = view.positions((view.rows - 1) / 2, [0, view.columns - 1])[0] - view.source
    low, high = np.sort(np.arctan2(np.cross(rays, inward)[:, 2], dot(rays, inward)))
    step = (high - low) / (view.columns - 1)
    half = max(int(min(-low, high) / step + 0.25), 1)
    return np.arange(-half, half + 1) * step


def _seen(values: Float32, geometry: Geometry, views: Indices, points: Float64) -> Float32:
    """What each of these views measures through its point."""
    each = copy(geometry)  # Indexing would check every view again, which takes most of the time.
    for name in ("source", "detector", "u", "v", "normal"):
        vars(each)[name] = getattr(geometry, name).take(views.ravel(), axis=0)
    row, column = each.project(np.broadcast_to(points, (*views.shape, 3)).reshape(-1, 1, 3))
    return interpolate(
        values, views, *(index.reshape(views.shape).astype(np.float32) for index in (row, column))
    )

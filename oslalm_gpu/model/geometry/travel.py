"""How the gantry moves along z: not at all, from bed position to bed position, or as it turns."""

import numpy as np

from ...core.arrays import Float64, Indices
from .upright import on_its_side
from .vectors import Geometry, dot

GAP_OVER_STEP = 2.5  # One dropped view doubles a step, and leaves no gap.
LEAST_GAP_RAD = np.radians(10)  # The views beside a narrower gap can stand in for it.
_STEADY = 0.9  # Height and time correlate by 1 on a helix, and by at most 0.78 in a swing that closes.
_REVISITED = 1.2  # Bed positions go over the same angles again, where the pieces of one circle add up to 1.
_SPARSEST = 4.0  # Of the usual step. A saddle also has several views at each height, but far apart.


def beam_heights(geometry: Geometry, focal_spots: int) -> Float64:
    """Where the plane of each view's middle row meets the z axis. A gantry that only nods keeps it."""
    source = geometry.source
    normal = np.cross(geometry.detector - source, geometry.v if on_its_side(geometry) else geometry.u)
    meets = np.abs(normal[:, 2]) > 1e-6 * np.linalg.norm(normal, axis=1)
    heights = np.divide(dot(normal, source), normal[:, 2], out=source[:, 2].copy(), where=meets)
    cycle = np.arange(geometry.views) // focal_spots
    return (np.bincount(cycle, heights) / np.bincount(cycle))[cycle]


def arc_of(angles_rad: Float64) -> tuple[float, float]:
    """The start and the length of the part of the circle that is visited: all but one outstanding gap."""
    around = np.sort(angles_rad % (2 * np.pi))
    gaps = np.diff(around, append=around[0] + 2 * np.pi)
    if len(gaps) == 1:
        return float(around[0]), 0.0
    second, widest = np.sort(gaps)[-2:]
    if widest < GAP_OVER_STEP * second or widest < LEAST_GAP_RAD:
        return 0.0, 2 * np.pi
    step = float(2 * np.pi - widest) / (len(gaps) - 1)
    return float(around[(gaps.argmax() + 1) % len(gaps)]) - step / 2, step * len(gaps)


def travels(heights: Float64, least: float, collimation: float) -> bool:
    """Whether these heights move on steadily by more than ``least``, or anyhow by a whole beam."""
    if np.ptp(heights) <= least:
        return False
    return bool(
        np.ptp(heights) > collimation or abs(np.corrcoef(np.arange(len(heights)), heights)[0, 1]) > _STEADY
    )


def find_bed_positions(
    angles_rad: Float64, heights: Float64, apart: float, collimation: float
) -> list[Indices]:
    """The views of each of several arcs that lie over ``apart`` from each other; none on another path."""
    order = np.argsort(heights, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > apart) + 1)
    if len(groups) == 1 or min(map(len, groups)) < 3:
        return []
    groups = [np.sort(views) for views in groups]
    arcs = [arc_of(angles_rad[views])[1] for views in groups]
    if min(arcs) < np.pi / 2 or sum(arcs) < _REVISITED * arc_of(angles_rad)[1]:
        return []
    steps = np.abs(np.diff(angles_rad))
    usual = np.median(steps[steps > 0.1 * steps.mean()])
    if max(arc / len(views) for arc, views in zip(arcs, groups, strict=True)) > _SPARSEST * usual:
        return []
    return [] if any(travels(heights[views], apart, collimation) for views in groups) else groups

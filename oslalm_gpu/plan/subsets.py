"""How many ordered subsets a scan bears, which views they hold, and in which order they are visited."""

import math

import numpy as np

from ..core.arrays import Float64, Indices
from ..model.geometry import Orbit
from .coverage import lacks_directions

_JITTER = 0.4  # Of a pass. At half of this, heavily overlapping subsets still resonate.
_FEW_VIEWS = 0.25  # Of the voxels across the field. A full set has about one view for each.
_FEW_VIEWS_SUBSETS = 32  # The penalty fills the gaps between few views, and needs about so many steps a pass.


def views_per_voxel(orbit: Orbit) -> float:
    """How many views see a voxel near the axis, on average over the heights that the whole scan sees."""
    views, whole = len(orbit.angles_rad), orbit.whole or orbit
    if not whole.helical:
        return views
    travel = float(np.minimum(np.diff(np.sort(whole.heights)), whole.collimation).sum())
    if whole.bed_positions:
        overlap = len(whole.bed_positions) * whole.collimation / (travel + whole.collimation)
        return min(views, views / max(len(orbit.bed_positions), 1) * overlap)
    stride = _mean_step(orbit) / _mean_step(whole) if _mean_step(orbit) and _mean_step(whole) else 1.0
    return min(views, (len(whole.heights) - 1) / stride * whole.collimation / travel)


def _mean_step(orbit: Orbit) -> float:
    """Unlike ``Orbit.step_rad``, also of a gantry that turns back."""
    return float(np.abs(np.diff(orbit.angles_rad)).sum()) / max(len(orbit.angles_rad) - 1, 1)


def paper_subsets(orbit: Orbit) -> int:
    """Nien and Fessler's limits: views / 40 on a circle; on a helix,
    views a turn · source_to_axis / (24 · pitch · source_to_detector)."""
    if orbit.bed_positions:
        return max(int(views_per_voxel(orbit)) // 40, 1)
    return max(int(views_per_voxel(orbit) * orbit.source_to_axis / (24 * orbit.source_to_detector) + 1e-6), 1)


def directions_per_voxel(orbit: Orbit) -> float:
    """Views of different turns at one angle count once."""
    return min(views_per_voxel(orbit), len(orbit.angles_rad) / orbit.rounds)


def has_few_views(orbit: Orbit, detail: float) -> bool:
    """Whether the views go all around, but too far apart to measure most detail of this length."""
    sparse = directions_per_voxel(orbit) < _FEW_VIEWS * 2 * orbit.field_radius / detail
    return sparse and not orbit.layer and not lacks_directions(orbit)


def fast_subsets(orbit: Orbit) -> int:
    """About 2.5 √V: more settle inconsistent data sooner, and each costs an image update.

    Of the counts near that, it takes the one whose views lie farthest apart, since those allow longest steps.
    """
    directions = directions_per_voxel(orbit)
    aim = max(min(2.5 * math.sqrt(directions), directions / 2), 1)
    if has_few_views(orbit, orbit.pixel_at_axis[1]):
        aim = max(aim, min(directions, _FEW_VIEWS_SUBSETS))
    most = min(round(1.15 * aim), len(orbit.angles_rad))
    near = sorted(range(round(0.85 * aim), most + 1), key=lambda count: abs(count - aim))
    seen = round(views_per_voxel(orbit))
    # Rounded, so that the last bit of an angle decides nothing.
    return max(near, key=lambda count: round(_least_gap(orbit.angles_rad[:seen:count]) / count * seen, 2))


def _least_gap(angles_rad: Float64) -> float:
    """Between any two directions; opposite ones are the same."""
    around = np.sort(angles_rad % np.pi)
    return float(np.diff(around, append=around[0] + np.pi).min())


def most_crowded(orbit: Orbit, count: int) -> int:
    """The place in the order of the subset whose views overlap most."""
    angles, seen = orbit.angles_rad, math.ceil(views_per_voxel(orbit) / count)
    subsets = subset_views(len(angles), count, orbit.focal_spots)
    if orbit.layer:  # Its views all overlap, whatever their angles about z.
        return max(range(count), key=lambda m: len(subsets[m]))
    return min(
        range(count), key=lambda m: (round(_least_gap(angles[subsets[m][:seen]]), 4), -len(subsets[m]))
    )


def bit_reversal_order(count: int) -> list[int]:
    bits = (count - 1).bit_length()
    return sorted(range(count), key=lambda number: f"{number:0{bits}b}"[::-1])


def jittered_order(count: int, passes_done: int) -> Indices:
    """Places in the order of the subsets, each moved at random by a part of the pass.

    The stochastic method's proof needs a random order: one that repeats can feed a resonance with the period
    of a pass. A full shuffle ends that too, but loses the even spread of the angles, and costs two passes.
    """
    delays = np.random.RandomState(passes_done).uniform(0, _JITTER * count, count)
    return np.argsort(np.arange(count) + delays)


def subset_views(views: int, count: int, focal_spots: int = 1) -> list[Indices]:
    """Subset m holds the views m, m + M, …; the list is in bit-reversal order.

    Where that would give a subset only some of a flying focal spot's positions, neighbours swap views.
    """
    number, shared = np.arange(views), math.gcd(count, focal_spots)
    turn = number // count // (focal_spots // shared)
    member = number % count // shared * shared + (number + turn) % shared
    return [np.flatnonzero(member == subset) for subset in bit_reversal_order(count)]

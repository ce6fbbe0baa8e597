"""Finds metal in an image, and tells its pieces apart."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Mask
from .binned_model import BinnedModel, box_around
from .smoothing import bridged

_OVER_WATER = 4.0  # 3000 HU, as is usual.
_OVER_MAIN = 2.5  # Steel has over 3 times aluminium's attenuation, and bone under this of soft tissue's.
_LIGHTEST = 0.075  # In 1/mm: titanium at 150 keV, and steel at 400.
_STREAKS = 0.25  # Of the densest metal: its streaks stay under this.
_EDGE = 0.4  # Of the metal's attenuation nearby: just under half.
_STAGES, _MOST_KINDS = 3, 4
_IN_PLANE = np.ones((1, 3, 3), bool)


def metal_threshold(values: Float32, level: float, mu_water: float | None) -> float:
    """For an object of these voxels, whose main material has the ``level``. Metal is a small part of it."""
    solid = values[values > level / 2]
    least = max(_LIGHTEST, _OVER_MAIN * level, 2 * float(np.percentile(solid, 85)) if len(solid) else 0)
    if not mu_water:
        return least
    cortical_bone = 0.06 + 11.5 * (mu_water - 0.0206)  # From 30 to 60 keV, to 5 %.
    return max(least, _OVER_WATER * mu_water, 1.5 * cortical_bone)


@dataclass(frozen=True, eq=False)
class Kind:
    """Voxels that are taken to be of one metal."""

    region: Mask
    """With the rim that their blur reaches."""
    core: Mask
    """The voxels that hold nothing else; none in thin pieces."""
    body: Mask


def find_metal(small: BinnedModel, image: Float32, threshold: float) -> tuple[list[Kind], Float32]:
    """The metal in the binned scan's ``image``, and an image with its trace bridged.

    The densest is taken out first, so that its streaks do not pass for more.
    """
    from scipy.ndimage import maximum_filter

    metal, rest = np.zeros(image.shape, bool), image
    for _ in range(_STAGES):
        free = rest * (small.inside & ~_with_rim(metal))
        if not (peak := free.max()) > threshold > 0:
            break
        box = box_around(free > (least := max(threshold, _STREAKS * peak)), 4)
        metal[box] |= (free[box] > least) & (rest[box] > _EDGE * maximum_filter(rest[box], (3, 7, 7)))
        rest = small.image(_bridged_over(small, _with_rim(metal)))
    return _kinds(metal, image) if metal.any() else [], rest


def _bridged_over(small: BinnedModel, region: Mask) -> Float32:
    y, trace = small.scan.line_integrals, small.part(region.astype(np.float32)).along(small.geometry) > 0
    return np.where(trace, bridged(y, trace), y)


def _with_rim(metal: Mask) -> Mask:
    from scipy.ndimage import binary_dilation

    box, grown = box_around(metal, 2), np.zeros_like(metal)
    grown[box] = binary_dilation(binary_dilation(metal[box], _IN_PLANE))
    return grown


def _kinds(metal: Mask, image: Float32) -> list[Kind]:
    """The largest pieces one by one, and the rest together."""
    from scipy.ndimage import binary_erosion, label, maximum_filter

    box = box_around(metal, 2)
    pieces, _ = label(metal[box], np.ones((3, 3, 3)))
    mass = np.bincount(pieces.ravel(), image[box].ravel())[1:]
    named = np.append(0, np.minimum(np.argsort(np.argsort(-mass)) + 1, _MOST_KINDS))[pieces]
    nearest = np.where(named, named, maximum_filter(named, (3, 5, 5))) * _with_rim(metal[box])

    def placed(mask: Mask) -> Mask:
        whole = np.zeros_like(metal)
        whole[box] = mask
        return whole

    return [
        Kind(placed(nearest == n), placed(binary_erosion(named == n, _IN_PLANE)), placed(named == n))
        for n in range(1, named.max() + 1)
    ]

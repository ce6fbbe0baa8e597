"""Tells of metal in a finished volume, if the scan was not corrected for it."""

from dataclasses import replace

import numpy as np

from ...core.arrays import on_device
from ...core.messages import note
from ...model.geometry import Geometry, Orbit
from ...model.result import Result
from ..record import applied
from .binned_model import can_be_modelled
from .flatness import main_material
from .implants import metal_threshold

_VOXELS = 1 << 21
_INNER_FIELD = 0.9  # An object that is wider than the field brightens its rim.
_PLAINLY, _FEWEST = 1.2, 8  # Over the threshold, in so many voxels: noise and ringing do not get there.


def with_metal_note(result: Result, geometry: Geometry) -> Result:
    if result.volume is None or on_device(result.volume) or "fix_metal" in applied(result):
        return result
    if not can_be_modelled(geometry):
        return result
    steps = np.ones(3, int)
    while np.prod(-(-np.array(result.grid.shape) // steps)) > _VOXELS:
        steps[np.argmax(result.grid.shape / steps)] += 1
    key = tuple(slice(None, None, step) for step in steps.tolist())
    image = np.asarray(result.volume[key])
    field = np.broadcast_to(
        result.grid[key].radii() < _INNER_FIELD * Orbit.of(geometry).field_radius, image.shape
    )
    level = main_material(image, field)[1]
    dense = image[field & (image > _PLAINLY * metal_threshold(image[field], level, result.mu_water))]
    if not level or len(dense) < _FEWEST:
        return result
    note(
        text := f"The object seems to hold metal, with {np.median(dense) / level:.0f} times the attenuation "
        "of its main material. If that casts streaks, give --fix-metal."
    )
    return replace(result, notes=(*result.notes, text))

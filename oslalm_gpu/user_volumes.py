"""Volumes that a user gives on the returned grid, and the way between that grid and the solved one."""

import os
from typing import Any

import numpy as np

from .arrays import Float32, as_float32
from .backends.interface import Images, Volume
from .errors import InputError, naming
from .plan.plan import Plan
from .result import Result


def user_volume(plan: Plan, name: str) -> Float32 | None:
    """The setting ``name`` as an array, from a file, a Result or an array."""
    value, label = getattr(plan.settings, name), name
    if value is None:
        return None
    if isinstance(value, str | os.PathLike):
        from .io.arrays import read_array

        value, label = read_array(value), os.fspath(value)
    elif isinstance(value, Result):
        value = value.volume
    with naming(label):
        volume = as_float32(value, name, plan.grid.shape, "z, y, x")
        if not np.isfinite(volume).all():
            raise InputError(f"{name} holds values that are not finite; replace them.")
        if name in ("support", "reference_region") and not volume.any():
            raise InputError(f"{name} is 0 everywhere; mark the voxels that count with 1.")
        if name in ("start", "reference") and np.abs(volume).mean() > 100 * plan.survey.attenuation:
            raise InputError(f"{name} is far denser than the scan allows, and may be in HU; give it in 1/mm.")
    return volume


def refined(volume: Float32, plan: Plan) -> Float32:
    """From the returned grid to the plan's region."""
    for axis, factor in enumerate(plan.oversampling):
        volume = np.repeat(volume, factor, axis) if factor > 1 else volume
    return volume


def spread_over_domain(volume: Float32, plan: Plan) -> Float32:
    """From the returned grid to the whole domain; the margin continues the grid's faces."""
    sides = zip(plan.region, plan.domain.grid.shape, strict=True)
    return np.pad(
        refined(volume, plan), [(part.start, count - part.stop) for part, count in sides], mode="edge"
    )


def returned_volume(images: Images, x: Volume, plan: Plan, on_device: bool = False) -> Any:
    """The plan's region of x, averaged down to the returned grid."""
    volume = images.download(x, plan.region, on_device)
    if plan.oversampling == (1, 1, 1):
        return volume
    blocks = [count for pair in zip(plan.grid.shape, plan.oversampling, strict=True) for count in pair]
    return volume.reshape(blocks).mean(axis=(1, 3, 5))

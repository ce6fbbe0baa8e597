"""How far apart two images are where it matters: in the object, inside the fully sampled field."""

import math

from ..backends.interface import Disc, Images, Volume
from ..plan.plan import Plan

OBJECT_FROM = 0.1
"""Of the typical attenuation: above the noise in air, below the lungs."""
METAL_FROM = 4.0  # Likewise: above the densest bone.
FEW = 0.05  # A larger share of such voxels is no implant or wire, but the object itself.
INNER_FIELD = 0.95  # Of its radius. Tables and arms at the very edge are seen from too few sides to settle.


def inner_field(plan: Plan) -> Disc:
    grid, radius = plan.domain.grid, INNER_FIELD * plan.orbit.field_radius
    (_, y, x), (_, dy, dx) = grid.origin, grid.voxel_size
    return -y / dy, -x / dx, max(radius / dy, 1.0), max(radius / dx, 1.0)


def distance_hu(images: Images, plan: Plan, image: Volume, other: Volume, kappa: Volume) -> float:
    """The RMS difference. If the returned region holds none of the object, it is taken everywhere in it."""
    if not math.isfinite(images.dot(image, image)):
        return math.inf
    typical, field = plan.statistics.attenuation, inner_field(plan)
    (total, count), (in_metal, metal) = (
        images.squared_distance(image, other, plan.region, image, level * typical, field)
        for level in (OBJECT_FROM, METAL_FROM)
    )
    if metal < FEW * count:
        total, count = max(total - in_metal, 0.0), count - metal
    elif not count:
        total, count = images.squared_distance(image, other, plan.region, kappa, 0)
    return math.sqrt(total / max(count, 1)) / plan.hu

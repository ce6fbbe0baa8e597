"""The scans whose data leave a part of the image open, which only the penalty then fills.

The rays have no pull on that part, so it moves by the penalty's gradient over the preconditioner alone. With
the usual steps it would creep for hundreds of passes.
"""

from ..backends.interface import Images, Volume
from ..core.arrays import Float32
from ..plan.coverage import lacks_directions
from ..plan.plan import Plan
from .distance import inner_field

_FILLED_RIM = 0.75
"""Of the field's rim. Air inside the field cannot fall below 0, and a quarter of the rim pins the offset."""
_RIM_FROM = 0.9  # Of the field's radius.
_TINY_SHARE = 0.01  # Of the voxels. A larger object settles as soon with the usual steps.
_THIN_SHARE = 0.02  # Fewer such voxels, as in a corner, hardly add to the distance from the converged image.


def is_local(plan: Plan, peaks: Float32, level: float) -> bool:
    """Whether the object surrounds the field, given its columns' peaks and the level of air. Mass can then
    move between the field and its surroundings without changing any ray."""
    if not plan.statistics.truncated or plan.orbit.layer or lacks_directions(plan.orbit):
        return False
    radii = plan.domain.grid.radii() / plan.orbit.field_radius
    rim = peaks[(radii > _RIM_FROM) & (radii <= 1)]
    return bool((rim > level).sum() > _FILLED_RIM * rim.size)


def is_tiny(images: Images, matter: Volume, support: Volume, air: float, solid: float) -> bool:
    """Whether the object is a few voxels across, like a lone wire. It is all edge, so its finest detail is
    held neither by the blurred rays nor by the penalty. ``matter`` runs from ``air`` to ``solid``."""
    if solid <= air:  # Nothing tells the two apart, and rounding would decide.
        return False
    voxels = images.dot(support, support)
    return images.dot(matter, support) - air * voxels < _TINY_SHARE * (solid - air) * voxels


def returns_thin_voxels(images: Images, plan: Plan, coverage: Volume, support: Volume, thin: float) -> bool:
    """Whether the returned grid reaches where A'1 is under ``thin``, as past the ends of a scan."""
    is_coarse_stage = plan.grid is plan.domain.grid  # It hands on its margin too, but no one looks at that.
    if is_coarse_stage or plan.orbit.layer or lacks_directions(plan.orbit):
        return False
    covered, every = (
        images.squared_distance(gauge, gauge, plan.region, gauge, level, inner_field(plan))[1]
        for gauge, level in ((coverage, thin), (support, 0.0))
    )
    return covered < (1 - _THIN_SHARE) * every

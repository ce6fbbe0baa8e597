"""How large the pixels' offsets may be that are estimated with the image."""

from ..model.geometry import Orbit
from ..model.settings import Settings
from ..prepare.alignment.opposite_rays import circles_the_axis
from ..prepare.detector.stripes import recorded_stripe_size, stripes_of
from ..sources.shared import SharedSource
from ..sources.source import Source
from .statistics import ScanStatistics

_LEFT_BY_FIX_RINGS = 0.3
"""Of the stripes' size. On simulations the error is least there: more wears down edges about the axis."""


def choose_offset_size(source: Source, orbit: Orbit, settings: Settings, statistics: ScanStatistics) -> float:
    """0 for none. Off a single circle, a pixel meets many slices, so no slab or rank could fit it alone."""
    strength, size = settings.ring_strength, recorded_stripe_size(source)
    is_one_circle = circles_the_axis(source.geometry) and not orbit.helical and len(orbit.bed_positions) < 2
    if strength == 0 or not is_one_circle:
        return 0.0
    if strength is None:
        return _LEFT_BY_FIX_RINGS * size
    shared = source if isinstance(source, SharedSource) else SharedSource(source)
    if not size and (stripes := stripes_of(shared)):
        size = max(stripes.size()[0], statistics.noise / source.geometry.views**0.5)
    return _LEFT_BY_FIX_RINGS * size * strength

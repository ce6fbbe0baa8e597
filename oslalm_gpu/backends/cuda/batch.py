"""A batch of views on the device."""

from dataclasses import dataclass, field

from ...core.arrays import Indices
from .astra_calls import LinkedSlices
from .gpu import DeviceArray


@dataclass(eq=False)
class CudaBatch:
    """ASTRA launches each run of views that march along one axis by itself, so p has them grouped by axis."""

    views: Indices
    """In rising order."""
    order: Indices
    """p holds views[order]."""
    device_views: DeviceArray
    device_places: DeviceArray
    """Where each view is in p."""
    grouped_views: DeviceArray
    """In the order of p."""
    p: DeviceArray
    """(row, place, column): the start of the buffer that all batches share."""
    slices: tuple[int, int]
    """The range of z that the views touch."""
    slabs: list[LinkedSlices] = field(default_factory=list)

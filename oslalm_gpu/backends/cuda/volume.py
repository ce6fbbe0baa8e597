"""A volume on the device."""

from dataclasses import dataclass

from .gpu import DeviceArray


@dataclass(frozen=True, eq=False)
class DeviceVolume:
    """ASTRA's links keep an array alive, so they follow the life of this holder instead."""

    array: DeviceArray
    """(z, y, x), contiguous."""

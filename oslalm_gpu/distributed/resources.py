"""What each rank takes: a GPU or a share of the cores, and a run of the views to read."""

import os
import platform
from dataclasses import replace

import numpy as np

from ..backends.selection import available_cores, choose_device
from ..core.communicator import Communicator
from ..core.errors import InputError
from ..model.geometry import Geometry
from ..model.settings import Settings
from ..sources.shared import Share

_MARGIN_VIEWS = 8


def with_own_device(settings: Settings, communicator: Communicator) -> Settings:
    """The ranks on a machine take its GPUs in turn, and divide the cores that they have in common."""
    if communicator.size == 1:
        return settings
    host = platform.node()
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    here = {
        rank: theirs for rank, (name, theirs) in enumerate(communicator.gather((host, cores))) if name == host
    }
    rivals = sum(bool(cores & theirs) for theirs in here.values())
    own = choose_device(settings.device, 1, settings.projector, turn=list(here).index(communicator.rank))
    if len(set(communicator.gather(own.kind))) > 1:
        raise InputError(
            "only some of the ranks have a working GPU. Give each one a GPU, or use the device cpu."
        )
    device = str(own) if own.kind == "cuda" else settings.device
    return replace(settings, device=device, threads=settings.threads or max(available_cores() // rivals, 1))


def share_of(geometry: Geometry, needed: slice, communicator: Communicator) -> Share:
    """Equal runs of the needed views. The first and the last rank take the others too."""
    used = range(geometry.views)[needed]
    if len(used) < communicator.size:
        raise InputError(f"there are {communicator.size} ranks for {len(used)} views. Start fewer.")
    cuts = np.linspace(used.start, used.stop, communicator.size + 1).round().astype(int).tolist()
    first, end = [0, *cuts[1:-1], geometry.views][communicator.rank : communicator.rank + 2]
    held = slice(max(first - _MARGIN_VIEWS, 0), min(end + _MARGIN_VIEWS, geometry.views))
    return Share(geometry, slice(first, end), held, communicator)

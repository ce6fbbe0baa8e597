"""Which device and which projector model a job gets."""

import math
import os
import re
from pathlib import Path

from ..core.errors import InputError
from ..model.geometry import Geometry
from ..model.geometry.upright import SMALL_TILT_DEG, tilt_deg
from .interface import Backend, Device, Domain


def available_cores() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def choose_device(
    name: str = "auto",
    threads: int | None = None,
    model: str = "auto",
    back_projector: str = "auto",
    turn: int | None = None,
) -> Device:
    """``turn`` counts the processes on this machine that take a GPU before this one."""
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d{1,4}))?", name := name.strip().lower())
    if not match:
        raise InputError(f"unknown device {name!r}. Use auto, cpu, cuda or cuda:N.")
    threads = threads or available_cores()
    reason = "as asked"
    if model == "footprint":
        if name.startswith("cuda"):
            raise InputError("the footprint projector runs on the CPU only. Use joseph, or the device cpu.")
        reason = "for the footprint projector"
    elif name != "cpu":
        from .cuda.device import NoDriverError, find_gpu, has_gpu

        try:
            found = find_gpu(int(match[1]) if match[1] else None, turn)
            return Device("cuda", found.index, threads, found.description, back_projector)
        except InputError as error:
            if name != "auto":
                raise
            reason = f"as no GPU works here: {error}"
            if isinstance(error, NoDriverError) and not has_gpu():
                reason = "as no NVIDIA GPU was found"
    return Device("cpu", 0, threads, f"CPU with {threads} thread{'s' * (threads > 1)}, {reason}")


def choose_model(device: Device, geometry: Geometry, model: str = "auto") -> str:
    """``footprint`` takes an upright detector: its callers resample a slightly tilted one."""
    tilt = tilt_deg(geometry)
    if model == "footprint" and tilt > SMALL_TILT_DEG:
        raise InputError(
            f"the detector is tilted by {tilt:.1f}°, and the footprint projector takes {SMALL_TILT_DEG:g}° "
            "at most. Use the projector joseph."
        )
    if model != "auto":
        return model
    return "joseph" if device.kind == "cuda" or tilt > SMALL_TILT_DEG else "footprint"


def open_backend(device: Device, geometry: Geometry, domain: Domain, model: str = "auto") -> Backend:
    if device.kind == "cuda":
        from .cuda.backend import CudaBackend

        return CudaBackend(device, geometry, domain)
    from .cpu.backend import CpuBackend

    return CpuBackend(geometry, domain, choose_model(device, geometry, model), device.threads)

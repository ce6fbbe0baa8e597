"""Finding a GPU that works, or the reason why there is none."""

import re
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, RunError
from ...model.geometry import Geometry, Grid
from ..interface import Device, Domain
from .backend import CudaBackend
from .gpu import Gpu
from .installation import GET_DRIVER, INSTALL, loads, remedy_if_absent, remedy_if_broken, too_old

_OLDEST_ASTRA = (2, 5)
_NO_DEVICE = 100  # cudaErrorNoDevice
_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"


class NoDriverError(InputError):
    """Its advice is of use only where there is a GPU."""


def find_gpu(index: int | None, turn: int | None = None) -> Device:
    """The GPU of this index, once it has projected a small volume correctly. No other GPU is touched.

    Without an index it is the current GPU, or the one whose ``turn`` it is when they are dealt out.
    """
    count = count_gpus()
    if index is None:
        index = int(_imported("cupy", "CuPy").cuda.runtime.getDevice()) if turn is None else turn % count
    if not 0 <= index < count:
        raise InputError(f"there is no cuda:{index}; choose from cuda:0 to cuda:{count - 1}.")
    try:
        name, capability, memory = describe_gpu(index)
        if reason := too_old(_imported("cupy", "CuPy"), capability):
            raise InputError(f"cuda:{index} ({name}) is too old: {reason}")
        device = Device(
            "cuda", index, description=f"{name}, {memory / 1e9:.1f} GB; it passed a test projection"
        )
        with Gpu(index).active():  # ASTRA asks the current GPU.
            _check_astra()
        _try_out(device)
    except (RuntimeError, OSError, ImportError) as error:
        # Ours carry a remedy. The others come from a library that CuPy loads on first use.
        cause = (
            str(error) if isinstance(error, RunError) else f"cuda:{index} does not work: {error}. {INSTALL}"
        )
        raise InputError(cause) from error
    return device


def free_bytes(device: Device) -> int:
    return Gpu(device.index).free_bytes()


def count_gpus() -> int:
    """At least 1; otherwise an InputError says why."""
    # Importing CuPy takes a second, which a machine with no driver can be spared.
    if "cupy" not in sys.modules and not _has_driver():
        raise NoDriverError(f"no NVIDIA driver was found. {GET_DRIVER}")
    runtime = _imported("cupy", "CuPy").cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            cause = str(error).split(":")[0]
            raise NoDriverError(f"no working NVIDIA driver was found ({cause}). {GET_DRIVER}") from error
        count = 0
    if count == 0:
        raise InputError(
            "no NVIDIA GPU was found. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use --device cpu."
        )
    return count


def describe_gpu(index: int) -> tuple[str, tuple[int, int], int]:
    """A GPU's name, compute capability and bytes of memory."""
    facts = _imported("cupy", "CuPy").cuda.runtime.getDeviceProperties(index)
    return facts["name"].decode(errors="replace"), (facts["major"], facts["minor"]), facts["totalGlobalMem"]


def has_gpu() -> bool:
    """Whether there is any sign of a GPU: its driver, or on Linux an NVIDIA display device on the bus."""
    try:
        return _has_driver() or any(
            vendor.read_text().strip() == _NVIDIA
            and vendor.with_name("class").read_text().startswith(_DISPLAY_CLASS)
            for vendor in _PCI_DEVICES.glob("*/vendor")
        )
    except OSError:
        return False


def _has_driver() -> bool:
    return loads("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def _imported(module: str, name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CuPy warns of toolkit parts that we do not use.
            return import_module(module)
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            raise InputError(f"{name} is not installed. {remedy_if_absent()}") from error
        cause = " ".join(str(error).replace("=", "").split())[:300]
        raise InputError(f"{name} does not load ({cause}). {remedy_if_broken()}") from error


def _check_astra() -> None:
    astra = _imported("astra", "ASTRA")
    version = getattr(astra, "__version__", "0")
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_ASTRA:
        raise InputError(f"ASTRA {version} is too old: it lacks the matched back projector of 2.5. {INSTALL}")
    # Without this check, a projection would end the process.
    if not astra.use_cuda():
        raise InputError(f"ASTRA {version} cannot use CUDA, though CuPy can. {INSTALL}")


def _try_out(device: Device) -> None:
    """One ray through a cube of ones. Kernels that ASTRA lacks for a GPU fail silently, leaving zeros."""
    grid = Grid((3, 3, 3), (1.0, 1.0, 1.0))
    ray = Geometry.axial(
        angles_deg=[0], source_to_axis=10, source_to_detector=20, rows=1, columns=1, pixel_size=1
    )
    backend = CudaBackend(device, ray, Domain(grid))
    try:
        x, batch = backend.images.zeros(), backend.rays.batch(np.arange(1))
        backend.images.upload(np.ones(grid.shape), x)
        backend.rays.project(x, batch)
        backend.rays.back_project(batch, x, add=False)
        # A copy with gaps makes CuPy compile a kernel of its own, which unlike ours needs its headers.
        planes = ((slice(None), slice(None), slice(i, i + 1)) for i in range(grid.shape[2]))
        total = float(sum(backend.images.download(x, plane).sum() for plane in planes))
    finally:
        backend.close()
    if not abs(total - 9) < 0.1:
        raise InputError(
            f"{device} gives wrong projections ({total:g} in place of 9): ASTRA may have no code for this "
            "GPU. Update ASTRA and the driver, or use --device cpu."
        )

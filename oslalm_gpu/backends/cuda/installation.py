"""What can be wrong with the GPU's packages, and the remedy for each."""

import ctypes
import platform
import sys
from typing import Any

INSTALL = 'Install the GPU extra: pip install "oslalm-gpu[gpu]", or [gpu13] for CUDA 13.'
GET_DRIVER = "Install version 525 or later (580 for the extra gpu13), or use --device cpu."
_OLDEST_FOR_CUDA_12 = (6, 0)  # The oldest for which ASTRA has code.
_OLDEST_FOR_CUDA_13 = (7, 5)  # Its compiler has dropped Pascal and Volta.


def loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def remedy_if_absent() -> str:
    if sys.platform == "darwin" or platform.machine().lower() not in ("x86_64", "amd64"):
        return "The GPU's packages exist only for Linux and Windows on x86-64: use --device cpu."
    return INSTALL


def remedy_if_broken() -> str:
    # ASTRA's wheel for Windows needs this library, and does not bring it.
    if sys.platform == "win32" and not loads("msvcp140.dll"):
        return "Install Microsoft's Visual C++ Redistributable (x64), which has MSVCP140.dll."
    return INSTALL


def remedy_if_not_compiling(cupy: Any) -> str | None:
    """None if the install gives no reason."""
    folder = getattr(cupy, "__file__", "")
    if sys.platform == "win32" and not folder.isascii():
        return (
            f"NVIDIA's compiler cannot read a path with letters outside ASCII, such as {folder}. Make the "
            "Python environment in a folder such as C:\\oslalm."
        )
    return mixed_versions(cupy)


def mixed_versions(cupy: Any) -> str | None:
    """CuPy takes the first NVRTC that it finds, which may be one that PyTorch has brought."""
    built, found = cupy.cuda.driver.get_build_version() // 1000, cupy.cuda.nvrtc.getVersion()[0]
    if built == found:
        return None
    return (
        f"CuPy is built for CUDA {built}, but has loaded the compiler of CUDA {found}. In a new environment, "
        "install the extras gpu,torch for CUDA 12, or gpu13-torch for CUDA 13."
    )


def too_old(cupy: Any, capability: tuple[int, int]) -> str | None:
    """Why a GPU of this compute capability cannot be used, if it cannot."""
    if capability < _OLDEST_FOR_CUDA_12:
        oldest, remedy = _OLDEST_FOR_CUDA_12, "Use another GPU, or --device cpu."
    elif capability < _OLDEST_FOR_CUDA_13 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
        oldest, remedy = _OLDEST_FOR_CUDA_13, "CUDA 12 serves it: install the extra gpu in a new environment."
    else:
        return None
    return f"its compute capability is under {oldest[0]}.{oldest[1]}. {remedy}"

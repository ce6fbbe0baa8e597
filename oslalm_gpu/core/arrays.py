"""Array types, and the conversion of a caller's arrays at the boundary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Region = tuple[slice, slice, slice]

WEIGHT_BITS = 12
"""The significant bits of the weights that we choose. Rounding them moves an image by 10⁻⁴ of its noise."""
NORMAL_MEDIAN = 0.6745  # The median of |n| for a standard normal n.
_DLPACK_HOST = (1, 3)  # Plain and pinned host memory.


def on_device(array: Any) -> bool:
    """Whether this is a DLPack array in GPU memory."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return False
    return array.__dlpack_device__()[0] not in _DLPACK_HOST


def to_host(array: Any) -> NDArray[Any]:
    """A NumPy array from anything array-like, CuPy and other DLPack arrays included."""
    if on_device(array):
        import cupy

        return cupy.asnumpy(cupy.from_dlpack(array))
    if hasattr(array, "__dlpack__") and not hasattr(array, "__array__"):
        return np.from_dlpack(array)
    return np.asarray(array)


def as_float32(array: Any, name: str, shape: tuple[int, ...], axes: str) -> Float32:
    """A contiguous float32 host array of this shape, copied only if need be."""
    values = to_host(array)
    if values.dtype.kind not in "buif":
        raise InputError(f"{name} holds {values.dtype} values; give real numbers.")
    check_shape(values, name, shape, axes)
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, dtype=np.float32)


def check_shape(array: Any, name: str, shape: tuple[int, ...], axes: str) -> None:
    if tuple(array.shape) != shape:
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but {shape} is expected; order its axes as ({axes})."
        )


def spaced(count: int, most: int) -> Indices:
    """The middles of up to ``most`` equal parts of ``range(count)``."""
    parts = min(count, most)
    return ((np.arange(parts) + 0.5) * count / parts).astype(np.int64)


def chunks(count: int, item_size: int, budget: int = 1 << 22) -> Iterator[slice]:
    """Slices of ``count`` items with about ``budget`` elements each, to keep temporaries small."""
    step = max(1, budget // max(1, item_size))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))

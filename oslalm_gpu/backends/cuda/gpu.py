"""One GPU, through CuPy: memory, transfers and launches, with CUDA's failures turned into messages."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...core.arrays import Indices, chunks, on_device, to_host
from ...core.errors import InputError, RunError
from .installation import remedy_if_not_compiling
from .sources import NVRTC_OPTIONS, constant, signatures, source_text

DeviceArray = Any

TRANSFER_ELEMENTS = 1 << 24
"""Copies that need a temporary on the device go in pieces of about this size."""
MAX_BLOCKS = 4096
"""Enough to fill any GPU. It is fixed, so that a sum has the same order on all of them."""
MEMORY_REMEDY = "Use fewer voxels or --bin, end other jobs on the GPU, or use --device cpu."

_ASK_THE_DOCTOR = "Run `oslalm doctor`, or use --device cpu."
_SCALARS = {"int": np.int32, "long long": np.int64}
_POINTEES = {"float*": np.float32, "double*": np.float64, "int*": np.int32, "unsigned char*": np.uint8}


@dataclass(frozen=True)
class Launch:
    grid: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def strided(cls, elements: int) -> "Launch":
        """For a kernel that strides over its elements, at least four to a thread."""
        block = constant("BLOCK")
        return cls((min(max(1, -(-elements // (4 * block))), MAX_BLOCKS),), (block,))

    @classmethod
    def tiled(cls, shape: tuple[int, int, int], depth: str = "COLUMN_DEPTH") -> "Launch":
        """For a kernel whose threads each take as many slices of a voxel column as this constant says."""
        steps = constant("TILE_X"), constant("TILE_Y"), constant(depth)
        return cls(
            tuple(-(-count // step) for count, step in zip(shape[::-1], steps, strict=True)), steps[:2]
        )

    @property
    def blocks(self) -> int:
        return math.prod(self.grid)


class Gpu:
    """Work goes to the caller's current stream, and makes this GPU the thread's current device."""

    def __init__(self, index: int) -> None:
        import cupy

        self.index = index
        self._cupy = cupy
        self._modules: dict[str, Any] = {}
        self._kernels: dict[str, Any] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        cupy = self._cupy
        try:
            # Going back to the device before would open a context there, in every rank of a job.
            cupy.cuda.Device(self.index).use()
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise InputError(f"cuda:{self.index} has too little memory. {error} {MEMORY_REMEDY}") from error
        except cupy.cuda.compiler.CompileException as error:
            cause = remedy_if_not_compiling(cupy) or f"{error}. {_ASK_THE_DOCTOR}"
            raise RunError(f"cuda:{self.index} failed to compile a kernel: {cause}") from error
        except (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
            raise RunError(f"cuda:{self.index} failed: {error}. {_ASK_THE_DOCTOR}") from error

    def synchronize(self) -> None:
        with self.active():
            self._cupy.cuda.get_current_stream().synchronize()

    def seconds(self, work: Callable[[], object]) -> float:
        """How long the GPU takes over this work."""
        with self.active():
            start, end = self._cupy.cuda.Event(), self._cupy.cuda.Event()
            start.record()
            work()
            end.record()
            end.synchronize()
            return float(self._cupy.cuda.get_elapsed_time(start, end)) / 1000

    def release_cached(self) -> None:
        """Give back what CuPy's pool holds unused, for those who allocate outside it."""
        with self.active():
            self._cupy.get_default_memory_pool().free_all_blocks()

    def free_bytes(self) -> int:
        self.release_cached()
        with self.active():
            free, _ = self._cupy.cuda.runtime.memGetInfo()
            pool = self._cupy.get_default_memory_pool()
            limit = pool.get_limit()
            return int(min(free, max(limit - pool.total_bytes(), 0)) if limit else free)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        self.release_cached()  # A small array cut from a cached volume would keep all of it from being freed.
        with self.active():
            return self._cupy.zeros(shape, dtype)

    def clear(self, array: DeviceArray) -> None:
        if array.size:
            with self.active():
                array.fill(0)

    def put(self, array: NDArray[Any], dtype: DTypeLike = np.float32) -> DeviceArray:
        """A new device array with a host array's values."""
        out = self.zeros(array.shape, dtype)
        self.write(out, array)
        return out

    def write(self, out: DeviceArray, array: Any, order: Indices | None = None) -> None:
        """out[...] = array[order]. ``out`` may be a strided view, and ``array`` on the host or on a GPU."""
        with self.active():
            if on_device(array):
                here = self._cupy.asarray(self._cupy.from_dlpack(array), dtype=out.dtype)
                out[...] = here if order is None else here.take(self._cupy.asarray(order), axis=0)
                return
            values, stream = np.broadcast_to(to_host(array), out.shape), self._cupy.cuda.get_current_stream()
            for part in _pieces(out):
                host = np.ascontiguousarray(values[part if order is None else order[part]], dtype=out.dtype)
                if out[part].flags.c_contiguous:
                    out[part].set(host, stream=stream)
                else:
                    out[part] = self.put(host, out.dtype)
                stream.synchronize()  # The copy may still be reading `host`.

    def read(self, array: DeviceArray, order: Indices | None = None) -> NDArray[Any]:
        """A contiguous host copy of any view. With an order, copy[order] is the array."""
        host = np.empty(array.shape, array.dtype)
        with self.active():
            for part in _pieces(array):
                if order is None:
                    self._cupy.ascontiguousarray(array[part]).get(out=host[part])
                else:
                    host[order[part]] = self._cupy.ascontiguousarray(array[part]).get()
        return host

    def copy(self, array: DeviceArray, keep_on_device: bool) -> Any:
        """A contiguous copy of any view, here or on the host."""
        if not keep_on_device:
            return self.read(array)
        with self.active():
            return array.copy(order="C")

    def kernel(self, name: str) -> Any:
        """Compiles its file on first use."""
        if name not in self._kernels:
            file = signatures()[name].file
            with self.active():
                if file not in self._modules:
                    self._modules[file] = self._cupy.RawModule(code=source_text(file), options=NVRTC_OPTIONS)
                self._kernels[name] = self._modules[file].get_function(name)
        return self._kernels[name]

    def run(self, name: str, launch: Launch, *arguments: Any) -> None:
        """CuPy checks no argument, so each is cast to the type that the kernel declares. None is null."""
        pairs = zip(signatures()[name].parameters, arguments, strict=True)
        cast = tuple(_cast(name, kind, value) for kind, value in pairs)
        with self.active():
            self.kernel(name)(launch.grid, launch.block, cast)


class Sums:
    """The second stage of a reduction: a kernel leaves one partial sum a block, and the totals come back."""

    def __init__(self, gpu: Gpu, shape: tuple[int, int, int]) -> None:
        self._gpu = gpu
        self.partials = gpu.zeros(self.capacity(shape), np.float64)
        self._totals = gpu.zeros(2, np.float64)

    @staticmethod
    def capacity(shape: tuple[int, int, int]) -> int:
        return max(2 * MAX_BLOCKS, Launch.tiled(shape, "SWEEP_DEPTH").blocks)

    def run(self, name: str, launch: Launch, *arguments: Any, totals: int = 1) -> list[float]:
        """Run a kernel whose first parameter is the partials."""
        self._gpu.run(name, launch, self.partials, *arguments)
        finish = Launch((totals,), (constant("BLOCK"),))
        self._gpu.run("finish_sums", finish, self._totals, self.partials, launch.blocks)
        return self._gpu.read(self._totals[:totals]).tolist()


def _pieces(array: DeviceArray) -> Iterator[slice]:
    if array.size:
        yield from chunks(array.shape[0], array.size // array.shape[0], TRANSFER_ELEMENTS)


def _cast(name: str, kind: str, value: Any) -> Any:
    if kind == "float":
        with np.errstate(over="ignore"):
            return np.float32(value)
    if kind in _SCALARS:
        return _SCALARS[kind](operator.index(value))
    if value is None:
        return None
    if not on_device(value) or value.dtype != _POINTEES[kind] or not value.flags.c_contiguous:
        raise TypeError(f"{name} takes a {kind}, and not this {type(value).__name__} of {value.dtype}")
    return value

"""A strict stand-in for the parts of CuPy that the package uses. Anything else is an AttributeError."""

import weakref
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

from .native import compile_cuda

_DLPACK_CUDA = 2


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        self.status = status
        names = {
            35: "cudaErrorInsufficientDriver",
            46: "cudaErrorDevicesUnavailable",
            100: "cudaErrorNoDevice",
        }
        super().__init__(names.get(status, status))


class CUDADriverError(RuntimeError):
    pass


class CompileException(Exception):
    pass


class Device:
    def __init__(self, machine, index):
        self._machine, self.id = machine, index

    def use(self):
        if self.id >= _count(self._machine):
            raise CUDARuntimeError(101)
        if not self._machine.enter(self.id):
            raise CUDARuntimeError(46)

    def __enter__(self):
        self._before = self._machine.current
        self.use()

    def __exit__(self, *_):
        Device(self._machine, self._before).use()


class PinnedMemory(bytearray):
    pass


def _is_pinned(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), PinnedMemory)


class SideStream:
    """Its copies to the GPU happen as late as they may: when somebody waits for them."""

    def __init__(self, machine, non_blocking=False):
        assert non_blocking, "a blocking stream would wait for the default one"
        self._machine, self._gpu, self._waiting = machine, machine.current, []

    def copy(self, array, host, to_device):
        machine = self._machine
        assert _is_pinned(host), "a copy from pageable memory overlaps nothing"
        assert array.gpu == self._gpu == machine.current and array.flags.c_contiguous
        machine.require_idle(array)
        machine.counts["bytes beside the kernels"] += host.nbytes
        self._waiting.append((array.memory, host) if to_device else (host, array.memory))

    def synchronize(self):
        while self._waiting:
            np.copyto(*self._waiting.pop(0))


class Event:
    def __init__(self, machine, block=False, disable_timing=False):
        self._machine, self._timed, self.time = machine, not disable_timing, None

    def record(self):
        self._calls, self.time = self._machine.calls, self._machine.clock if self._timed else None

    def synchronize(self):
        self._machine.finish(self._calls)


def _count(machine):
    if not machine.driver or not machine.gpus:
        raise CUDARuntimeError(100 if machine.driver else 35)
    return machine.gpus


class DeviceArray:
    """It has no arithmetic, and refuses to mix with host arrays."""

    __array_ufunc__ = None

    def __init__(self, machine, memory, gpu):
        self._machine, self.memory, self.gpu = machine, memory, gpu
        self.shape, self.dtype, self.size, self.ndim = memory.shape, memory.dtype, memory.size, memory.ndim
        self.flags = SimpleNamespace(c_contiguous=memory.flags.c_contiguous)

    @classmethod
    def allocate(cls, machine, shape, dtype):
        memory = np.zeros(shape, dtype)
        size = -(-memory.nbytes // 512) * 512
        machine.cached -= size if size <= machine.cached else machine.cached * (size > machine.free)
        if size > machine.free:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes.")
        machine.used += size
        machine.peak = max(machine.peak, machine.used)
        machine.counts["allocations"] += 1
        machine.enqueue()
        weakref.finalize(memory, _release, machine, size)
        return cls(machine, memory, machine.current)

    @property
    def device(self):
        return Device(self._machine, self.gpu)

    def _view(self, memory):
        return DeviceArray(self._machine, memory, self.gpu)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return _DLPACK_CUDA, self.gpu

    def __dlpack__(self, **_):
        raise BufferError("only the stand-ins can take this array's memory")

    def __getitem__(self, key):
        view = self.memory[key]
        assert isinstance(view, np.ndarray) and view.base is not None, "only views are stood in for"
        return self._view(view)

    def __setitem__(self, key, value):
        if not isinstance(value, DeviceArray):
            raise TypeError("only a device array can be assigned to one")
        self._written(value)
        self.memory[key] = value.memory

    def _written(self, *others):
        self._machine.require_current(self, *others)
        self._machine.enqueue()

    def reshape(self, shape):
        assert self.flags.c_contiguous, "this would copy"
        return self._view(self.memory.reshape(shape))

    def transpose(self, *axes):
        return self._view(self.memory.transpose(*axes))

    def mean(self, axis):
        values = self.memory.mean(axis)
        out = DeviceArray.allocate(self._machine, values.shape, values.dtype)
        out.memory[...] = values
        return out

    def take(self, indices, axis=None):
        self._machine.require_current(self, indices)
        out = DeviceArray.allocate(self._machine, (indices.size, *self.shape[1:]), self.dtype)
        out.memory[...] = self.memory.take(indices.memory, axis)
        return out

    def fill(self, value):
        self._written()
        self.memory.fill(value)

    def copy(self, order="C"):
        assert order == "C"
        if not (self.flags.c_contiguous or self._machine.has_headers):
            raise CompileException('cannot open source file "cupy/carray.cuh"')
        return _converted(self._machine, self, self.dtype)

    def set(self, arr, stream=None):
        assert isinstance(arr, np.ndarray) and (arr.dtype, arr.shape) == (self.dtype, self.shape)
        assert self.flags.c_contiguous, "Cannot set to non-contiguous array"
        self._machine.counts["bytes to the device"] += arr.nbytes
        if isinstance(stream, SideStream):
            stream.copy(self, arr, True)
        else:
            self._written()
            self.memory[...] = arr

    def get(self, stream=None, out=None):
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert isinstance(out, np.ndarray) and (out.dtype, out.shape) == (self.dtype, self.shape)
        self._machine.counts["bytes to the host"] += out.nbytes
        if stream:
            stream.copy(self, out, False)
            stream.synchronize()
        else:
            self._machine.finish()
            out[...] = self.memory
        return out


def _release(machine, size):
    machine.used -= size
    machine.cached += size


def _converted(machine, array, dtype):
    out = DeviceArray.allocate(machine, array.shape, dtype)
    out.memory[...] = array.memory
    return out


def _raw_module(machine):
    class RawModule:
        def __init__(self, *, code, options=()):
            self._kernels = compile_cuda(code)

        def get_function(self, name):
            kernel = self._kernels[name]

            def launch(grid, block, args):
                assert type(grid) is type(block) is type(args) is tuple
                if any(isinstance(argument, np.ndarray) for argument in args):
                    raise TypeError("You are trying to pass a numpy.ndarray as a kernel parameter.")
                machine.require_current(*(arrays := [a for a in args if isinstance(a, DeviceArray)]))
                values = [a.memory if isinstance(a, DeviceArray) else a for a in args]
                machine.traffic[name] += sum(kernel.launch(grid, block, values))
                machine.record(name)
                machine.begin(*arrays)

            return launch

    return RawModule


def _cuda(machine):
    def properties(index):
        major, minor = machine.capability
        return {"name": b"Stand-in", "major": major, "minor": minor, "totalGlobalMem": machine.memory}

    @contextmanager
    def from_external(obj):
        version, handle = obj.__cuda_stream__()
        assert version == 0
        before, machine.threads.stream = machine.stream, handle
        try:
            yield
        finally:
            machine.threads.stream = before

    stream, stream_class = SimpleNamespace(synchronize=machine.finish), partial(SideStream, machine)
    stream_class.from_external = from_external
    return SimpleNamespace(
        Device=lambda index: Device(machine, index),
        Stream=stream_class,
        Event=partial(Event, machine),
        get_elapsed_time=lambda start, end: 1000 * (end.time - start.time),
        alloc_pinned_memory=PinnedMemory,
        get_current_stream=lambda: stream,
        memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        driver=SimpleNamespace(CUDADriverError=CUDADriverError, get_build_version=lambda: 12090),
        nvrtc=SimpleNamespace(getVersion=lambda: machine.nvrtc),
        compiler=SimpleNamespace(CompileException=CompileException),
        runtime=SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            getDeviceCount=lambda: _count(machine),
            getDevice=lambda: machine.current,
            getDeviceProperties=properties,
            driverGetVersion=lambda: 12090 * machine.driver,
            memGetInfo=lambda: (machine.free, machine.memory),
        ),
    )


def make_cupy(machine):
    def from_dlpack(array):
        if array.__dlpack_device__()[0] != _DLPACK_CUDA:
            raise TypeError("CPU arrays cannot be directly imported to CuPy.")
        # Another library's array is stood in for by a wrapper that hands over one of ours.
        return array if isinstance(array, DeviceArray) else array.__dlpack__.__self__

    def asarray(a, dtype=None):
        if not isinstance(a, DeviceArray):
            host = np.asarray(a, dtype)
            out = DeviceArray.allocate(machine, host.shape, host.dtype)
            out.set(host)
            return out
        fits = a.gpu == machine.current and dtype in (None, a.dtype)
        return a if fits else _converted(machine, a, dtype or a.dtype)

    def empty(shape, dtype=float):
        out = DeviceArray.allocate(machine, shape, dtype)
        out.memory.fill(np.nan)
        return out

    pool = SimpleNamespace(
        free_all_blocks=lambda: setattr(machine, "cached", 0),
        get_limit=lambda: 0,
        total_bytes=lambda: machine.used + machine.cached,
    )
    cupy = ModuleType("cupy")
    vars(cupy).update(
        __version__="14.0.0",
        ndarray=DeviceArray,
        zeros=lambda shape, dtype=float: DeviceArray.allocate(machine, shape, dtype),
        empty=empty,
        asarray=asarray,
        asnumpy=lambda a: a.get(),
        ascontiguousarray=lambda a: a if a.flags.c_contiguous else a.copy(),
        from_dlpack=from_dlpack,
        get_default_memory_pool=lambda: pool,
        RawModule=_raw_module(machine),
        cuda=_cuda(machine),
    )
    return cupy

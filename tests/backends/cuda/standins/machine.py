"""The state of a make-believe computer with NVIDIA GPUs, and counters of what is done to them."""

import threading
from collections import Counter
from dataclasses import dataclass, field

from numpy.lib.array_utils import byte_bounds

_LOCK = threading.Lock()


@dataclass
class Machine:
    gpus: int = 1
    memory: int = 8 << 30
    """Of each GPU."""
    capability: tuple[int, int] = (8, 6)
    driver: bool = True
    nvrtc: tuple[int, int] = (12, 9)
    has_headers: bool = True
    """Whether NVRTC can read those of CuPy, which its copies with gaps need."""
    astra_has_kernels: bool = True
    """Without code for a GPU, ASTRA's launches fail, and it reports nothing."""
    texture_levels: int = 0
    """256 rounds the forward weights as a real texture unit does; 0 leaves them exact."""
    busy: tuple[int, ...] = ()
    """The GPUs that other jobs have filled, so that no context opens on them."""
    costs: dict = field(default_factory=dict)
    """The seconds by which a call of each name moves the clock that events read. Others take 1 µs."""

    threads: threading.local = field(default_factory=threading.local)
    contexts: set = field(default_factory=set)
    """The GPUs that this process has touched."""
    clock: float = 0.0
    calls: int = 0
    unfinished: list = field(default_factory=list)
    """The kernels that nobody has waited for: each one's number, and the bounds of an array that it uses."""
    used: int = 0
    cached: int = 0
    """Freed, but still held by CuPy's pool."""
    peak: int = 0
    stream_busy: bool = False
    streams: set = field(default_factory=set)
    """Those that CuPy has given work to."""
    links: dict = field(default_factory=dict)
    counts: Counter = field(default_factory=Counter)
    """Of allocations, links, bytes to the device, bytes to the host, and calls by name."""
    traffic: Counter = field(default_factory=Counter)
    """The bytes of global memory that each kernel has asked for."""

    @property
    def current(self):
        """As in CUDA, each thread has its own, and starts on GPU 0."""
        return getattr(self.threads, "gpu", 0)

    @property
    def stream(self):
        """The handle of CuPy's current stream in this thread."""
        return getattr(self.threads, "stream", 0)

    def enqueue(self):
        self.stream_busy = True
        self.streams.add(self.stream)

    def enter(self, gpu):
        """Make a GPU current. Returns whether it takes a context."""
        self.threads.gpu = gpu
        self.contexts.add(gpu)
        return gpu not in self.busy

    def record(self, name):
        self.counts[name] += 1
        self.calls += 1
        self.clock += self.costs.get(name, 1e-6)

    def finish(self, calls=None):
        """Wait for the current stream, or for so many calls."""
        with _LOCK:
            self.unfinished[:] = [
                entry for entry in self.unfinished if calls is not None and entry[0] > calls
            ]
        if calls is None:
            self.stream_busy = False

    def begin(self, *arrays):
        self.enqueue()
        with _LOCK:
            self.unfinished += [(self.calls, *byte_bounds(array.memory)) for array in arrays]

    def require_idle(self, array):
        start, end = byte_bounds(array.memory)
        with _LOCK:
            in_use = any(low < end and start < high for _, low, high in self.unfinished)
        assert not in_use, "another stream copies an array that a kernel may still be using"

    @property
    def free(self):
        return self.memory - self.used - self.cached

    def require_current(self, *arrays):
        for array in arrays:
            assert array.gpu == self.current, f"an array of GPU {array.gpu} is used on GPU {self.current}"

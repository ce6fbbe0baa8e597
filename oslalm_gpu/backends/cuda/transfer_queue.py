"""Copies views between the host and a GPU while the GPU projects.

ASTRA holds the calling thread until it is done, so the copies have a thread of their own. They also have a
stream of their own, and pass through pinned memory, without which CUDA would not overlap them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ...core.arrays import Float32, Indices, chunks
from .gpu import DeviceArray, Gpu

_PINNED_ELEMENTS = 1 << 21
"""A piece takes a third of a millisecond on the bus: far longer than the calls around it."""


class TransferQueue:
    """Copies run in the order of asking, each after all that the GPU had been given by then."""

    def __init__(self, gpu: Gpu, view_elements: int) -> None:
        import cupy

        self._gpu, self._cuda, count = gpu, cupy.cuda, max(_PINNED_ELEMENTS, view_elements)
        with gpu.active():
            self._stream = cupy.cuda.Stream(non_blocking=True)
            self._pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(4 * count), np.float32, count)
        self._thread = ThreadPoolExecutor(1, "oslalm-transfers")
        self._under_way: list[Future[None]] = []

    def bring(self, stage: DeviceArray, host: Float32, views: Indices) -> None:
        """Begin stage[: len(views)] = host[views]."""

        def copy() -> None:
            for part, pinned in self._pieces(host, views):
                for place, view in zip(pinned, views[part], strict=True):
                    place[...] = host[view]
                stage[part].set(pinned, stream=self._stream)
                self._stream.synchronize()

        self._begin(copy)

    def send(self, stage: DeviceArray, host: Float32, views: Indices) -> None:
        """Begin host[views] = stage[: len(views)]."""

        def copy() -> None:
            for part, pinned in self._pieces(host, views):
                host[views[part]] = stage[part].get(stream=self._stream, out=pinned)

        self._begin(copy)

    def wait(self) -> None:
        while self._under_way:
            self._under_way.pop(0).result()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _pieces(self, host: Float32, views: Indices) -> Iterator[tuple[slice, Float32]]:
        for part in chunks(len(views), host[0].size, len(self._pinned)):
            yield part, self._pinned[: (part.stop - part.start) * host[0].size].reshape(-1, *host.shape[1:])

    def _begin(self, copy: Callable[[], None]) -> None:
        with self._gpu.active():
            earlier = self._cuda.Event(block=True, disable_timing=True)
            earlier.record()
        self._under_way.append(self._thread.submit(self._after, earlier, copy))

    def _after(self, earlier: Any, copy: Callable[[], None]) -> None:
        with self._gpu.active():
            earlier.synchronize()
            copy()

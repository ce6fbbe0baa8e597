"""The arrays on the rays, on the device: all their views if those fit, and otherwise the first."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...core import messages
from ...core.arrays import Float32, Indices, chunks
from ...core.errors import InputError
from .gpu import MEMORY_REMEDY, DeviceArray, Gpu
from .transfer_queue import TransferQueue


@dataclass(frozen=True, eq=False)
class DeviceViews:
    """A part of a batch's views, whose data are each array's [slots]."""

    arrays: Mapping[str, DeviceArray]
    slots: DeviceArray
    part: slice


class ScanData:
    def __init__(self, gpu: Gpu, arrays: Mapping[str, Float32], batch_size: int, room: int) -> None:
        """``room`` is the bytes of device memory that they may take. An array may have two names."""
        self._gpu, self._host = gpu, arrays
        distinct = {id(array): array for array in arrays.values()}
        (views,), view_bytes = set(map(len, arrays.values())), sum(a[0].nbytes for a in distinct.values())
        self.resident = views if views * view_bytes <= room else room // view_bytes - batch_size
        if self.resident < 0:
            lacking = batch_size * view_bytes - room
            raise InputError(
                f"cuda:{gpu.index} has {lacking / 1e9:.3g} GB too little memory for this job, even with the "
                f"scan kept on the host. {MEMORY_REMEDY}"
            )
        kept = {key: gpu.put(array[: self.resident]) for key, array in distinct.items()}
        self._kept = {name: kept[id(array)] for name, array in arrays.items()}
        self._transfers: TransferQueue | None = None
        self._last_reads: tuple[str, ...] = ()
        self._reads: dict[str, None] = {}
        if self.resident == views:
            return
        self._transfers = TransferQueue(gpu, max(array[0].size for array in arrays.values()))
        stage = {key: gpu.zeros((batch_size, *array.shape[1:])) for key, array in distinct.items()}
        self._stage = {name: stage[id(array)] for name, array in arrays.items()}
        self._stage_slots = gpu.put(np.arange(batch_size), np.int32)
        self._staged: dict[int, Indices] = {}
        messages.note(
            f"The scan does not fit on cuda:{gpu.index} beside the volumes: {self.resident} of {views} "
            f"views stay there, and the other {(views - self.resident) * view_bytes / 1e9:.3g} GB stream "
            "from the host in every pass."
        )

    def prefetch(self, views: Indices) -> None:
        """Begin to bring what these views will need, if they are used as those before them were."""
        self._last_reads, self._reads = tuple(self._reads) or self._last_reads, {}
        self._bring(self._last_reads, views[np.searchsorted(views, self.resident) :])

    def runs(
        self, views: Indices, device_views: DeviceArray, reads: tuple[str, ...], writes: str | None = None
    ) -> Iterator[DeviceViews]:
        """Where these rising views are. Those that are not resident come in first, and go back afterwards."""
        kept = int(np.searchsorted(views, self.resident))
        self._reads |= dict.fromkeys(reads)
        self._bring(reads, streamed := views[kept:])
        if kept:
            yield DeviceViews(self._kept, device_views[:kept], slice(kept))
        if self._transfers and len(streamed):
            self._transfers.wait()
            yield DeviceViews(self._stage, self._stage_slots[: len(streamed)], slice(kept, None))
            if writes:
                self._transfers.send(self._stage[writes], self._host[writes], streamed)
                self._staged[id(self._host[writes])] = streamed

    def on_host(self, name: str) -> Float32:
        """The host's array, with the resident views brought back."""
        host = self._host[name]
        for part in chunks(self.resident, host[0].size):
            host[part] = self._gpu.read(self._kept[name][part])
        if self._transfers:
            self._transfers.wait()
        return host

    def close(self) -> None:
        if self._transfers:
            self._transfers.close()

    def _bring(self, names: tuple[str, ...], views: Indices) -> None:
        for name in names:
            host = self._host[name]
            if self._transfers and len(views) and not np.array_equal(self._staged.get(id(host), ()), views):
                self._transfers.bring(self._stage[name], host, views)
                self._staged[id(host)] = views

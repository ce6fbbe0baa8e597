"""An open back end that projects whole arrays, for a ``Projector`` and its subsets."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Indices, chunks, on_device
from ..core.threads import Workers
from ..model.geometry import Geometry, Grid
from ..model.geometry.upright import covering, is_upright
from ..projections.resample import resample, resample_transposed
from .interface import Batch, Device, Domain
from .selection import open_backend


class Views(NamedTuple):
    """Some views, made ready."""

    batches: list[tuple[slice, Batch]]
    wanted: Geometry
    projected: Geometry
    """The same, or the upright detector that stands in for it."""


class OpenPair:
    """It works through one volume and one buffer, so calls from several threads take turns."""

    def __init__(self, device: Device, model: str, geometry: Geometry, grid: Grid) -> None:
        self._geometry, self._resamples = geometry, model == "footprint" and not is_upright(geometry)
        self._inner = covering(geometry, 2) if self._resamples else geometry
        self._backend = open_backend(device, self._inner, Domain(grid), model)
        self._workers = Workers(device.threads if self._resamples else 1)
        for resource in (self._backend, self._workers):
            weakref.finalize(self, resource.close)
        self._volume, self._lock = self._backend.images.zeros(), threading.Lock()
        self._gpu = getattr(self._backend, "gpu", None)
        self.process = os.getpid()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            yield
            if self._gpu:
                self._gpu.synchronize()  # The next call may come on another stream.

    def prepare(self, views: Indices) -> Views:
        """``views`` are in rising order."""
        rays = self._backend.rays
        with self._turn():
            batches = [(part, rays.batch(views[part])) for part in chunks(len(views), 1, rays.batch_size)]
        return Views(batches, self._geometry[views], self._inner[views])

    def forward(self, volume: Any, views: Views) -> Any:
        rays, resident = self._backend.rays, on_device(volume)

        def projected(batch: Batch) -> Any:
            rays.project(self._volume, batch)
            return rays.fetch(batch, resident)

        with self._turn():
            self._backend.images.upload(volume, self._volume)
            if len(views.batches) == 1:
                out = projected(views.batches[0][1])
            else:
                out = _empty_beside(volume, views.projected.shape)
                for part, batch in views.batches:
                    out[part] = projected(batch)
        if self._resamples:
            return self._resampled(resample, out, views, views.wanted.shape)
        return out

    def back(self, projections: Any, views: Views) -> Any:
        rays, resident = self._backend.rays, on_device(projections)
        if self._resamples:
            projections = self._resampled(resample_transposed, projections, views, views.projected.shape)
        with self._turn():
            for part, batch in views.batches:
                rays.store(batch, projections[part])
                rays.back_project(batch, self._volume, add=part.start > 0)
            return self._backend.images.download(self._volume, on_device=resident)

    def fdk(self, filtered: Any, geometry: Geometry) -> Any:
        """The back projection of ``Rays.add_fdk``, for a geometry of the caller's."""
        images = self._backend.images
        with self._turn():
            self._backend.rays.add_fdk(geometry, filtered, out := images.zeros())
            return images.download(out, on_device=on_device(filtered))

    def fdk_transpose(self, volume: Any, geometry: Geometry) -> Any:
        with self._turn():
            self._backend.images.upload(volume, self._volume)
            return self._backend.rays.fdk_transpose(geometry, self._volume, on_device(volume))

    def _resampled(self, way: Any, values: Any, views: Views, shape: tuple[int, int, int]) -> Any:
        if self._workers.threads == 1:
            return way(values, views.projected, views.wanted)
        out = np.empty(shape, np.float32)

        def work(start: int, stop: int) -> None:
            out[start:stop] = way(values[start:stop], views.projected[start:stop], views.wanted[start:stop])

        self._workers.split(work, len(out), least=-(-len(out) // self._workers.threads))
        return out


def _empty_beside(array: Any, shape: tuple[int, int, int]) -> Any:
    """Uploading has made the back end's GPU the current one."""
    if not on_device(array):
        return np.empty(shape, np.float32)
    import cupy

    return cupy.empty(shape, np.float32)

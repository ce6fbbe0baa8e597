"""All that we ask of ASTRA: links to our device arrays, and projections between them."""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Mask
from ...core.errors import InputError, RunError
from ...model.geometry import Geometry, Grid
from .gpu import MEMORY_REMEDY, DeviceArray, Gpu
from .memory import CROP_SHARE, RESERVE_BYTES, slab_depth, texture_bytes
from .volume import DeviceVolume

# ASTRA keeps a call's geometry in the GPU's constant memory, and releases the GIL meanwhile.
_ONE_CALL_A_GPU: defaultdict[int, threading.Lock] = defaultdict(threading.Lock)


@dataclass(frozen=True)
class LinkedSlices:
    """The slices first … end − 1, and the link to a batch's projections as seen from their centre."""

    first: int
    end: int
    projections: int


class AstraCalls:
    def __init__(self, gpu: Gpu, geometry: Geometry, grid: Grid) -> None:
        import astra
        import astra.experimental

        _check_right_angles(geometry)
        self._astra, self._gpu, self._grid = astra, gpu, grid
        self._volumes: weakref.WeakKeyDictionary[DeviceVolume, _Links] = weakref.WeakKeyDictionary()
        self._batches: weakref.WeakKeyDictionary[Any, _Links] = weakref.WeakKeyDictionary()
        self._crop: _Crop | None = None
        # Only the kernel is taken from the projector, and it must be a key of its own, not an option.
        self._projector = astra.projector3d.create(
            {
                "type": "cuda3d",
                "ProjectionGeometry": geometry[:1].to_astra(),
                "VolumeGeometry": grid.to_astra(),
                "ProjectionKernel": "matched_bp" if geometry.curvature_radius else "default",
            }
        )
        self._delete_projector = weakref.finalize(self, astra.projector3d.delete, self._projector)

    def slabs(
        self, owner: Any, geometry: Geometry, p: DeviceArray, first: int, end: int
    ) -> list[LinkedSlices]:
        """Link the projections p for the slices first … end − 1, for as long as ``owner`` lives."""
        links = self._batches[owner] = _Links(self._astra, self._gpu)
        slabs, depth = [], slab_depth(self._grid)
        for start in range(first, end, depth):
            stop = min(start + depth, end)
            # ASTRA rounds a window's faces to float32, which costs least when it is centred on 0.
            centre = np.array(self._grid[start:stop].center[::-1])
            moved = replace(geometry, source=geometry.source - centre, detector=geometry.detector - centre)
            slabs.append(LinkedSlices(start, stop, links.add(start, "-sino", moved.to_astra(), p)))
        return slabs

    def crop(self, columns: Mask | None, slices: tuple[int, int] | None) -> None:
        """Project only a box around these columns: ASTRA follows each ray through every plane that it has."""
        (nz, ny, nx), box = self._grid.shape, None if columns is None else _box_around(columns)
        if self._crop and self._crop.box == box:
            return
        self._crop, (first, end) = None, slices or (0, nz)
        if box:
            depth = min(end - first, slab_depth(self._grid))
            shape = depth, *self._grid[:, *box].shape[1:]
            if texture_bytes(shape) <= CROP_SHARE * texture_bytes((depth, ny, nx)):
                self._crop = _Crop(box, self._gpu.zeros(shape), _Links(self._astra, self._gpu))

    def forward(self, x: DeviceVolume, slab: LinkedSlices) -> None:
        """p += A x[slab]."""
        source = x.array[slab.first : slab.end]
        if crop := self._crop:
            whole, source = source, crop.array[: slab.end - slab.first]
            with self._gpu.active():
                source[...] = whole[:, *crop.box]
            link = crop.links.volume(source.shape, self._window(slab)[:, *crop.box], source)
        else:
            link = self._link(x, slab)
        self._call(self._astra.experimental.accumulate_FP, link, slab, source)

    def back(self, out: DeviceVolume, slab: LinkedSlices, p: DeviceArray) -> None:
        """out[slab] += A' p, for a curved detector."""
        self._call(self._astra.experimental.accumulate_BP, self._link(out, slab), slab, p)

    def close(self) -> None:
        for links in (*self._volumes.values(), *self._batches.values()):
            links.delete()
        self._volumes.clear()
        self._batches.clear()
        self._crop = None
        self._delete_projector()

    def _link(self, volume: DeviceVolume, slab: LinkedSlices) -> int:
        if volume not in self._volumes:
            self._volumes[volume] = _Links(self._astra, self._gpu)
        array = volume.array[slab.first : slab.end]
        return self._volumes[volume].volume((slab.first, slab.end), self._window(slab), array)

    def _window(self, slab: LinkedSlices) -> Grid:
        return Grid((slab.end - slab.first, *self._grid.shape[1:]), self._grid.voxel_size)

    def _call(
        self, operation: Callable[..., None], link: int, slab: LinkedSlices, source: DeviceArray
    ) -> None:
        """``source`` is what ASTRA puts into a texture."""
        # Without its projector ASTRA would carry on, with a back projection that is no transpose.
        if not self._delete_projector.alive:
            raise RunError("the GPU projector has been closed; create a new one.")
        gpu = self._gpu
        gpu.synchronize()  # ASTRA works on streams of its own, and waits for them before it returns.
        gpu.release_cached()
        try:
            with _ONE_CALL_A_GPU[gpu.index]:
                self._astra.set_gpu_index(gpu.index)
                operation(self._projector, link, slab.projections)
        except self._astra.log.AstraError as error:
            texture = texture_bytes(source.shape)
            if (free := gpu.free_bytes()) < texture + RESERVE_BYTES:
                raise InputError(
                    f"cuda:{gpu.index} has too little memory: ASTRA needs {texture / 1e9:.3g} GB for a "
                    f"texture, and {free / 1e9:.3g} GB are free. {MEMORY_REMEDY}"
                ) from error
            raise RunError(
                f"ASTRA failed on cuda:{gpu.index}: {error}. Run `oslalm doctor`, or use --device cpu."
            ) from error


class _Links:
    """ASTRA data objects, deleted together: at the latest when this is collected."""

    def __init__(self, astra: Any, gpu: Gpu) -> None:
        self._astra, self._gpu = astra, gpu
        self.ids: dict[Any, int] = {}
        self.delete = weakref.finalize(self, _delete, astra.data3d.delete, self.ids)

    def add(self, key: Any, kind: str, geometry: dict[str, Any], array: DeviceArray) -> int:
        with self._gpu.active():
            self.ids[key] = self._astra.data3d.link(kind, geometry, array)
        return self.ids[key]

    def volume(self, key: Any, window: Grid, array: DeviceArray) -> int:
        return self.ids[key] if key in self.ids else self.add(key, "-vol", window.to_astra(), array)


@dataclass(frozen=True)
class _Crop:
    """ASTRA takes only contiguous arrays, so the box is copied for each call."""

    box: tuple[slice, ...]
    array: DeviceArray
    links: _Links


def _box_around(columns: Mask) -> tuple[slice, ...]:
    """It takes in the middle too. Otherwise float32 would round its voxels' edges enough to change the axis
    of a view at 45°."""
    used = (np.append(np.flatnonzero(columns.any(1 - axis)), columns.shape[axis] // 2) for axis in (0, 1))
    return tuple(slice(int(indices.min()), int(indices.max()) + 1) for indices in used)


def _delete(delete: Callable[[list[int]], None], ids: dict[Any, int]) -> None:
    delete(list(ids.values()))


def _check_right_angles(geometry: Geometry) -> None:
    """ASTRA flattens an arc by the sine of the angle between u and v."""
    u, v = geometry.u, geometry.v
    cosine = np.abs((u * v).sum(axis=1)) / (np.linalg.norm(u, axis=1) * np.linalg.norm(v, axis=1))
    if geometry.curvature_radius and cosine.max() > 0.01:
        raise InputError("on a GPU, a curved detector's u and v must be at right angles; use --device cpu.")

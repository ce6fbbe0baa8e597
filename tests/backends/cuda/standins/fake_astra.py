"""Stands in for the ASTRA calls that need a GPU. The real package checks and stores all that it can."""

import ctypes
import math
from functools import cache
from importlib import import_module
from itertools import groupby

import numpy as np
import pytest

from .fake_cupy import DeviceArray
from .native import HERE, build

astra = pytest.importorskip("astra", reason="needs the extra gpu")
import_module("astra.experimental")

TEXTURE_EDGE = 16384


@cache
def _joseph():
    return ctypes.CDLL(build((HERE / "joseph.cpp").read_text())).joseph


def marching_axes(projections, edges):
    """As ASTRA chooses them: in float32, so that rounding settles near ties."""
    central = projections["Vectors"][:, 3:6] - projections["Vectors"][:, :3]
    if projections["type"] == "cone_vec":
        central = central * (1 / edges.astype(np.float32))
    return np.abs(central).astype(np.float32).argmax(axis=1)


def _pixels(projections):
    """(row, view, column, 3)."""
    vectors, rows, columns = (projections[key] for key in ("Vectors", "DetectorRowCount", "DetectorColCount"))
    source, middle, u, v = (vectors[None, :, None, first : first + 3] for first in (0, 3, 6, 9))
    row = (np.arange(rows) - (rows - 1) / 2)[:, None, None, None]
    column = (np.arange(columns) - (columns - 1) / 2)[:, None]
    if projections["type"] == "cone_vec":
        return middle + column * u + row * v
    radius, width = vectors[None, :, None, 12:], np.linalg.norm(u, axis=-1, keepdims=True)
    normal = np.cross(u, v) / (width * np.linalg.norm(v, axis=-1, keepdims=True))
    normal *= np.sign((normal * (middle - source)).sum(axis=-1, keepdims=True))
    turn = column * width / radius
    return middle + radius * ((np.cos(turn) - 1) * normal + np.sin(turn) * u / width) + row * v


def _launches(kind, axes, counts):
    """cone_fp.cu and cone_cyl.cu: one for each run of an axis in a load of views, and each few planes."""
    views, planes = {"cone_vec": (1024, 4), "cyl_cone_vec": (960, 16)}[kind]
    runs = groupby(enumerate(axes), lambda view: (view[0] // views, view[1]))
    return sum(len(range(0, counts[axis], planes)) for (_, axis), _ in runs)


def _texture_bytes(shape):
    """With the largest tiles that the back end allows for."""
    sizes = (1, 2, 4, 8, 16, 32, *range(64, 2 * TEXTURE_EDGE, 64))
    return 4 * math.prod(next(size for size in sizes if size >= edge) for edge in shape)


def _window(volume_id):
    """Its centre, its voxels and their edges, as (x, y, z)."""
    window = astra.data3d.get_geometry(volume_id)["options"]
    low, high = (
        np.array([window[f"Window{end}{axis}"] for axis in "XYZ"], np.float32) for end in ("Min", "Max")
    )
    counts = np.array(astra.data3d.get_shared(volume_id).shape[::-1], np.int64)
    return (low + high) / 2, counts, ((high - low) / counts.astype(np.float32)).astype(float)


def apply(back, volume_id, projections_id, levels=0):
    """Adds A volume to the projections, or A' projections to the volume."""
    volume, p = astra.data3d.get_shared(volume_id), astra.data3d.get_shared(projections_id)
    (centre, counts, edges), projections = _window(volume_id), astra.data3d.get_geometry(projections_id)
    sources = projections["Vectors"][:, :3]
    rays = np.ascontiguousarray((_pixels(projections) - sources[:, None]) / edges)
    sources = np.ascontiguousarray((sources - centre) / edges + (counts - 1) / 2)
    axes = marching_axes(projections, edges)
    _joseph()(
        *(int(back), volume.ctypes, counts.ctypes, edges.ctypes, p.ctypes, *map(ctypes.c_long, p.shape)),
        *(sources.ctypes, rays.ctypes, axes.ctypes, ctypes.c_double(levels)),
    )


class FakeAstra:
    def __init__(self, machine):
        self._machine, self._kernels, self._algorithms = machine, {}, {}
        self._link, self._delete = astra.data3d.link, astra.data3d.delete
        self._create, self._delete_projector = astra.projector3d.create, astra.projector3d.delete

    def replacements(self):
        """(module, name, stand-in). The other projection calls would end the process, and are barred."""
        experimental = astra.experimental
        barred = "do_composite_FP", "do_composite_BP", "direct_FP3D", "direct_BP3D"
        return [
            (astra, "use_cuda", self.use_cuda),
            (astra, "set_gpu_index", self.set_gpu_index),
            (astra.data3d, "link", self.link),
            (astra.data3d, "delete", self.delete),
            (astra.projector3d, "create", self.create_projector),
            (astra.projector3d, "delete", self.delete_projector),
            (astra.algorithm, "create", self.create_algorithm),
            (astra.algorithm, "run", self.run_algorithm),
            (astra.algorithm, "delete", self._algorithms.pop),
            (experimental, "accumulate_FP", lambda *ids: self.accumulate(False, *ids)),
            (experimental, "accumulate_BP", lambda *ids: self.accumulate(True, *ids)),
            *((experimental, name, None) for name in barred),
        ]

    def use_cuda(self):
        """ASTRA asks the current GPU for its free memory."""
        machine = self._machine
        return machine.driver and machine.gpus > 0 and machine.enter(machine.current)

    def set_gpu_index(self, index):
        assert isinstance(index, int) and 0 <= index < self._machine.gpus
        self._machine.enter(index)

    def link(self, kind, geometry, array):
        on_gpu = isinstance(array, DeviceArray)
        link = self._link(kind, geometry, array.memory if on_gpu else array)
        self._machine.links[link] = kind, array
        self._machine.counts["links"] += 1
        return link

    def delete(self, ids):
        self._delete(ids)
        for link in np.ravel(ids):
            del self._machine.links[link]

    def create_projector(self, config):
        projector = self._create(config)
        self._kernels[projector] = config.get("ProjectionKernel", "default")
        return projector

    def delete_projector(self, projector):
        self._delete_projector(projector)
        del self._kernels[projector]

    def accumulate(self, back, projector, volume_id, projections_id):
        machine = self._machine
        (first, volume), (second, p) = machine.links[volume_id], machine.links[projections_id]
        assert (first, second) == ("-vol", "-sino")
        assert isinstance(volume, DeviceArray) and isinstance(p, DeviceArray), "ASTRA misplaces host views"
        assert not machine.stream_busy, "ASTRA does not wait for CuPy's stream"
        assert max(volume.size, p.size) < 1 << 32, "ASTRA's offsets overflow"
        machine.require_current(volume, p)
        kernel, texture = self._kernels[projector], (p if back else volume).memory
        assert not back or kernel == "matched_bp", "the default back projector is no transpose"
        projections, size = astra.data3d.get_geometry(projections_id), _texture_bytes(texture.shape)
        if (
            (back and projections["type"] == "cone_vec")
            or max(texture.shape) > TEXTURE_EDGE
            or size > machine.free
        ):
            raise astra.log.AstraError(f"Failed to perform {'BP' if back else 'FP'}")
        machine.peak = max(machine.peak, machine.used + size)
        machine.record("accumulate_BP" if back else "accumulate_FP")
        machine.counts["texture bytes"] += texture.nbytes
        axes = marching_axes(projections, _window(volume_id)[2])
        machine.counts["ASTRA's launches"] += _launches(projections["type"], axes, volume.shape[::-1])
        if machine.astra_has_kernels:
            apply(back, volume_id, projections_id, machine.texture_levels)

    def create_algorithm(self, config):
        assert config["type"] == "SIRT3D_CUDA"
        ids = config["ReconstructionDataId"], config["ProjectionDataId"]
        assert all(isinstance(self._machine.links[link][1], np.ndarray) for link in ids), (
            "it takes host arrays"
        )
        self._algorithms[algorithm := max(self._algorithms, default=0) + 1] = ids
        return algorithm

    def run_algorithm(self, algorithm, iterations=1):
        """Only for the benchmark to time: a back projection a pass, with no meaning."""
        for _ in range(iterations):
            apply(True, *self._algorithms[algorithm])
            self._machine.counts["SIRT passes"] += 1

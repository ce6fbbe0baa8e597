"""The projector pair on a GPU, as ``interface.Rays`` defines it. ASTRA projects forward."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...core.arrays import Float32, Indices, Mask
from ...model.geometry import Geometry
from ..faults import BASES, CHANGES, Faults, OffsetStep
from ..interface import Bell, Domain, RayMetric, WedgeViews, Weighing, row_sum_shape
from ..marching import Marching
from . import memory
from .analytic import AnalyticProjector
from .astra_calls import AstraCalls
from .batch import CudaBatch
from .gpu import DeviceArray, Gpu, Launch, Sums
from .scan_data import ScanData
from .sources import constant
from .transposes import Transpose
from .volume import DeviceVolume


class CudaRays:
    def __init__(
        self,
        gpu: Gpu,
        sums: Sums,
        geometry: Geometry,
        domain: Domain,
        wanted: DeviceArray,
        back_projector: str,
    ) -> None:
        """``wanted`` is the domain's columns."""
        self._gpu, self._sums, self._domain = gpu, sums, domain
        self._marching = Marching.of(geometry, domain.grid, domain.slices)
        self._geometry = self._marching.geometry
        self.batch_size = memory.batch_size(geometry)
        self.astra = AstraCalls(gpu, self._geometry, domain.grid)
        self._buffer = gpu.zeros(self.batch_size * geometry.rows * geometry.columns)
        self._transpose = Transpose(gpu, self.astra, self._marching, wanted, back_projector)
        self._analytic = AnalyticProjector(gpu, domain, wanted)
        self._data: ScanData | None = None

    def load(
        self,
        line_integrals: Float32,
        weights: Float32,
        spare_bytes: int = 0,
        shifted_duals: Float32 | None = None,
        shorten: bool = False,
        faults: Faults | None = None,
    ) -> None:
        self._unload()
        arrays = {"y": line_integrals, "w": weights}
        if shifted_duals is not None:
            arrays |= {
                "shifted duals": shifted_duals,
                "root_row_sums": np.zeros(row_sum_shape(shifted_duals.shape), np.float32),
            }
            self._scratch = self._gpu.zeros(memory.scratch_shape(self._geometry))
        if faults:
            arrays["sketch"] = faults.sketch.view(np.float32)  # So it travels like the others.
            self._faults, self._levels = faults, self._gpu.put(faults.levels)
            self._tables: Any = None if faults.tables is None else self._gpu.put(faults.tables)
        passing = (
            memory.passing_bytes(self._geometry, self._domain, shifted_duals is not None)
            + memory.RESERVE_BYTES
        )
        room = self._gpu.free_bytes() - spare_bytes - passing
        self._data = ScanData(self._gpu, arrays, self.batch_size, room)

    def allow_for_faults(self, batch: CudaBatch, for_misfit: bool = False) -> None:
        terms = self._levels, self._tables, batch.grouped_views, self._faults.noise_bound, *self._faults.time
        for on, launch, extent in self._runs(batch, ("w", "sketch", *("y",) * for_misfit)):
            arrays = on["y"] if for_misfit else None, on["w"], on["sketch"]
            self._gpu.run("allow_for_faults", launch, batch.p, *arrays, *terms, *extent)

    def gather_offsets(self, batch: CudaBatch) -> None:
        launch = Launch.strided(self._tables[0].size)
        terms = self._levels, batch.grouped_views, *self._faults.time
        for on, _, extent in self._runs(batch, ("sketch",)):
            self._gpu.run("gather_offsets", launch, self._tables, batch.p, on["sketch"], *terms, *extent)

    def step_offsets(self, step: OffsetStep) -> None:
        pixels = self._tables[0].size
        self._gpu.run("step_offsets", Launch.strided(BASES * pixels), self._tables, *step, pixels)

    def offsets(self) -> Float32:
        return self._gpu.read(self._tables[:CHANGES])

    def keep_row_sums(self, batch: CudaBatch) -> None:
        for on, launch, extent in self._runs(batch, (), "root_row_sums"):
            self._gpu.run("keep_row_sums", launch, on["root_row_sums"], batch.p, *extent)

    def step_duals(self, batch: CudaBatch, metric: RayMetric, trial: bool = False) -> None:
        block, numbers = (
            constant("BLOCK"),
            (metric.stiffness, metric.overlap, metric.length**2, metric.relaxation),
        )
        lines = min(batch.p.shape[0] * batch.p.shape[1], self._scratch.shape[2])
        launch = Launch((-(-lines // block),), (block,))
        reads, writes = (
            (("w", "root_row_sums"), None)
            if trial
            else (("w", "root_row_sums", "shifted duals"), "shifted duals")
        )
        for on, _, extent in self._runs(batch, reads, writes):
            arrays = None if trial else on["shifted duals"], on["w"], on["root_row_sums"], self._scratch
            self._gpu.run("step_duals", launch, batch.p, *arrays, *numbers, *extent)

    def shifted_duals(self) -> Float32:
        assert self._data is not None
        return self._data.on_host("shifted duals")

    def batch(self, views: Indices) -> CudaBatch:
        views = np.array(views, dtype=np.int64)
        if not 0 < len(views) <= self.batch_size or views[0] < 0 or (np.diff(views) <= 0).any():
            raise ValueError(f"a batch takes 1 to {self.batch_size} views, in rising order")
        shape = self._geometry.rows, len(views), self._geometry.columns
        reach = self._marching.reach[views]
        reach = reach[reach[:, 0] < reach[:, 1]]
        slices = (int(reach.min()), int(reach.max())) if len(reach) else (0, 0)
        p = self._buffer[: math.prod(shape)].reshape(shape)
        order = np.argsort(self._marching.axes[views], kind="stable")
        indices = self._gpu.put(np.stack([views, np.argsort(order), views[order]]), np.int32)
        batch = CudaBatch(views, order, indices[0], indices[1], indices[2], p, slices)
        batch.slabs = self.astra.slabs(batch, self._geometry[views[order]], p, *slices)
        return batch

    def expect(self, columns: Mask | None = None, smooth: bool = False) -> None:
        self.astra.crop(columns, self._domain.slices)

    def project(self, x: DeviceVolume, batch: CudaBatch) -> None:
        if self._data:
            self._data.prefetch(batch.views)
        self._gpu.clear(batch.p)
        for slab in batch.slabs:
            self.astra.forward(x, slab)

    def weigh(self, batch: CudaBatch, kind: Weighing, scale: float = 1.0) -> None:
        for on, launch, extent in self._runs(batch, ("y", "w") if kind == "residual" else ("w",)):
            if kind == "residual":
                self._gpu.run("weighted_residual", launch, batch.p, on["y"], on["w"], scale, *extent)
            elif kind == "projection":
                self._gpu.run("sqs_weights", launch, batch.p, on["w"], scale, *extent)
            else:
                form = ("weights", "roots", "usable").index(kind)
                self._gpu.run("ray_weights", launch, batch.p, on["w"], scale, form, *extent)

    def blur(self, batch: CudaBatch, down: Bell, across: Bell) -> None:
        (rows, views, columns), block = batch.p.shape, constant("BLOCK")
        for bell, count, step in ((down, rows, views * columns), (across, columns, 1)):
            launch = Launch((-(-(lines := batch.p.size // count) // block),), (block,))
            self._gpu.run("blur_lines", launch, batch.p, lines, count, step, *bell)

    def misfit(self, batch: CudaBatch) -> float:
        return sum(
            self._sums.run("misfit", launch, batch.p, on["y"], on["w"], *extent)[0]
            for on, launch, extent in self._runs(batch, ("y", "w"))
        )

    def back_project(self, batch: CudaBatch, out: DeviceVolume, add: bool) -> None:
        self._transpose(batch, out, add)

    def fetch(self, batch: CudaBatch, on_device: bool = False) -> Any:
        grouped = batch.p.transpose(1, 0, 2)
        if not on_device:
            return self._gpu.read(grouped, batch.order)
        with self._gpu.active():
            return grouped.take(batch.device_places, axis=0)

    def store(self, batch: CudaBatch, projections: Any) -> None:
        self._gpu.write(batch.p.transpose(1, 0, 2), projections, batch.order)

    def add_fdk(self, geometry: Geometry, filtered: Any, out: DeviceVolume) -> None:
        self._analytic.add_fdk(geometry, filtered, out.array)

    def fdk_transpose(self, geometry: Geometry, x: DeviceVolume, on_device: bool = False) -> Any:
        filtered = self._analytic.fdk_transpose(geometry, x.array)
        return filtered if on_device else self._gpu.read(filtered)

    def add_wedges(self, views: WedgeViews, out: DeviceVolume) -> None:
        self._analytic.add_wedges(views, out.array)

    def close(self) -> None:
        self.astra.close()
        self._unload()

    def _unload(self) -> None:
        if self._data:
            self._data.close()
        self._data = None

    def _runs(
        self, batch: CudaBatch, reads: tuple[str, ...], writes: str | None = None
    ) -> Iterator[tuple[Mapping[str, DeviceArray], Launch, tuple[Any, ...]]]:
        """The resident and the streamed views, with the arguments that weighting.cu's kernels end with."""
        if self._data is None:
            raise ValueError("load the data before weighing projections")
        rows, batch_views, columns = batch.p.shape
        for run in self._data.runs(batch.views, batch.device_views, reads, writes):
            extent = run.slots, batch.device_places[run.part], run.slots.size, batch_views, rows, columns
            yield run.arrays, Launch.strided(rows * run.slots.size * columns), extent

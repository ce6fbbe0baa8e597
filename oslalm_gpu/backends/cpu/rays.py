"""The CPU's projection buffer, and what is done to it between the two projectors."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, get_args

import numpy as np

from ...core.arrays import Float32, Indices, Mask, to_host
from ...core.jit import kernel
from ...core.threads import Workers
from ...model.geometry import Geometry
from ..faults import CHANGES, Faults, OffsetStep
from ..interface import Bell, Domain, RayMetric, WedgeViews, Weighing, row_sum_bits, row_sum_shape
from . import duals
from . import faults as fault_kernels
from .analytic import AnalyticProjector
from .filter import blur
from .layout import Layout, projection_buffer, projection_stride
from .reordering import copy_swapped
from .short_weights import shortened, weight_of

_BUFFER_BYTES = 96 << 20
_ROWS_A_BLOCK = 16  # A cache line of the buffer.
_KINDS = (*get_args(Weighing), "misfit")
_RESIDUAL, _PROJECTION, _WEIGHTS, _ROOTS, _USABLE, _MISFIT = range(len(_KINDS))


class Pair(Protocol):
    def expect(self, columns: Mask | None, smooth: bool) -> None: ...

    def forward(self, volume: Float32, views: Indices, out: Float32) -> None: ...

    def back(self, projections: Float32, views: Indices, out: Float32, add: bool) -> None: ...


def cpu_batch_size(geometry: Geometry, threads: int) -> int:
    view_bytes = 4 * geometry.columns * projection_stride(geometry.rows)
    return min(geometry.views, max(_BUFFER_BYTES // view_bytes, 16, 2 * threads))


@kernel
def _weigh(p: Any, views: Any, y: Any, w: Any, offset: int, kind: int, scale: Any, misfits: Any) -> None:
    """The data keep the caller's order, (view, row, column), so that they need no second copy."""
    _, rows, columns = y.shape
    for number in range(len(views)):
        view, total = views[number], 0.0
        for first in range(0, columns, 64):
            for row in range(rows):
                values, weights = y[view, row, first : first + 64], w[view, row, first : first + 64]
                out = p[number, first : first + 64, row]
                if kind == _RESIDUAL:
                    for i in range(len(values)):
                        out[i] = scale * weight_of(weights[i], offset) * (out[i] - values[i])
                elif kind == _ROOTS:
                    for i in range(len(values)):
                        out[i] = scale * np.sqrt(np.sqrt(np.sqrt(weight_of(weights[i], offset))))
                elif kind == _MISFIT:
                    for i in range(len(values)):
                        total += (
                            np.float64(weight_of(weights[i], offset)) * np.float64(out[i] - values[i]) ** 2
                        )
                else:
                    for i in range(len(values)):
                        factor = out[i] if kind == _PROJECTION else np.float32(1)
                        out[i] = scale * (
                            np.float32(weight_of(weights[i], offset) > 0)
                            if kind == _USABLE
                            else weight_of(weights[i], offset) * factor
                        )
        misfits[number] = total / 2


class CpuRays:
    """See ``interface.Rays``. A batch is its array of views."""

    def __init__(
        self, geometry: Geometry, domain: Domain, layout: Layout, pair: Pair, workers: Workers
    ) -> None:
        self.batch_size = cpu_batch_size(geometry, workers.threads)
        self._rows, self._layout, self._pair, self._workers = geometry.rows, layout, pair, workers
        # Pages that no batch reaches are never touched, and so cost no memory.
        self._buffer = projection_buffer(self.batch_size, geometry.rows, geometry.columns)
        self._analytic = AnalyticProjector(domain, layout, workers)

    def load(
        self,
        line_integrals: Float32,
        weights: Float32,
        spare_bytes: int = 0,
        shifted_duals: Float32 | None = None,
        shorten: bool = False,
        faults: Faults | None = None,
    ) -> None:
        if faults:
            self._faults, self._time = faults, tuple(map(np.float32, faults.time))
            self._tables = np.zeros((0, 0, 0), np.float32) if faults.tables is None else faults.tables
        self._data = line_integrals, *(shortened(weights) if shorten else (weights, 0))
        if shifted_duals is not None:
            self._shifted_duals, self._root_row_sums = (
                shifted_duals,
                np.zeros(row_sum_shape(shifted_duals.shape), np.float32),
            )

    def allow_for_faults(self, batch: Indices, for_misfit: bool = False) -> None:
        faults = self._faults
        numbers = np.float32(faults.noise_bound), *self._time
        terms = *self._data, faults.sketch, faults.levels, self._tables, numbers, for_misfit
        self._by_views(
            batch, lambda part: fault_kernels.allow_for_faults(self._buffer[part], batch[part], *terms)
        )

    def gather_offsets(self, batch: Indices) -> None:
        terms = self._buffer, batch, self._faults.sketch, self._faults.levels, self._tables, self._time
        least = 50_000 // (len(batch) * self._rows)
        self._workers.split(partial(fault_kernels.gather_offsets, *terms), self._tables.shape[2], least)

    def step_offsets(self, step: OffsetStep) -> None:
        fault_kernels.step_offsets(self._tables.reshape(len(self._tables), -1), tuple(map(np.float32, step)))

    def offsets(self) -> Float32:
        return self._tables[:CHANGES]

    def keep_row_sums(self, batch: Indices) -> None:
        columns = self._shifted_duals.shape[2]
        kept = self._root_row_sums, columns, row_sum_bits(columns)
        self._by_views(batch, lambda part: duals.keep_row_sums(self._buffer[part], batch[part], *kept))

    def step_duals(self, batch: Indices, metric: RayMetric, trial: bool = False) -> None:
        numbers = tuple(
            map(np.float32, (metric.stiffness**0.5, metric.overlap, metric.length**2, metric.relaxation))
        )
        arrays = (
            self._shifted_duals,
            *self._data[1:],
            self._root_row_sums,
            row_sum_bits(self._shifted_duals.shape[2]),
        )

        def work(part: slice) -> None:
            scratch = np.zeros((5, self._shifted_duals.shape[2], _ROWS_A_BLOCK), np.float32)
            duals.step_duals(self._buffer[part], batch[part], *arrays, numbers, trial, scratch)

        self._by_views(batch, work)

    def shifted_duals(self) -> Float32:
        return self._shifted_duals

    def _by_views(self, batch: Indices, work: Callable[[slice], None]) -> None:
        least = 50_000 // self._data[0][0].size
        self._workers.split(lambda start, stop: work(slice(start, stop)), len(batch), least)

    def batch(self, views: Indices) -> Indices:
        return np.ascontiguousarray(views, dtype=np.int64)

    def expect(self, columns: Mask | None = None, smooth: bool = False) -> None:
        self._pair.expect(columns, smooth)

    def project(self, x: Float32, batch: Indices) -> None:
        self._pair.forward(x, batch, self._buffer[: len(batch)])

    def weigh(self, batch: Indices, kind: Weighing, scale: float = 1.0) -> None:
        self._sweep(batch, _KINDS.index(kind), scale)

    def blur(self, batch: Indices, down: Bell, across: Bell) -> None:
        blur(self._buffer[: len(batch)], self._rows, down, across, self._workers)

    def misfit(self, batch: Indices) -> float:
        return self._sweep(batch, _MISFIT, 1.0)

    def _sweep(self, batch: Indices, kind: int, scale: float) -> float:
        misfits = np.zeros(len(batch))

        def work(part: slice) -> None:
            _weigh(self._buffer[part], batch[part], *self._data, kind, np.float32(scale), misfits[part])

        self._by_views(batch, work)
        return float(misfits.sum())

    def back_project(self, batch: Indices, out: Float32, add: bool) -> None:
        self._pair.back(self._buffer[: len(batch)], batch, out, add)
        if not add:
            voxels, (low, high) = self._layout.view(out).transpose(1, 2, 0), self._layout.slices
            for beyond in (voxels[..., :low], voxels[..., high:]):
                if beyond.size:
                    beyond[self._layout.columns] = 0

    def fetch(self, batch: Indices, on_device: bool = False) -> Float32:
        out = np.empty((len(batch), self._rows, self._buffer.shape[1]), np.float32)
        copy_swapped(self._buffer[: len(batch), :, : self._rows], out, self._workers)
        return out

    def store(self, batch: Indices, projections: Any) -> None:
        copy_swapped(to_host(projections), self._buffer[: len(batch), :, : self._rows], self._workers)

    def add_fdk(self, geometry: Geometry, filtered: Float32, out: Float32) -> None:
        self._analytic.add_fdk(geometry, filtered, out)

    def fdk_transpose(self, geometry: Geometry, x: Float32, on_device: bool = False) -> Float32:
        return self._analytic.fdk_transpose(geometry, x)

    def add_wedges(self, views: WedgeViews, out: Float32) -> None:
        self._analytic.add_wedges(views, out)

"""Arithmetic on volumes, as ``interface.Images`` defines it: one launch for each operation."""

import math
from typing import Any

import numpy as np

from ...core.arrays import Float32, Mask, Region
from ...model.geometry import Grid
from ...model.penalty import DIRECTIONS, QGGMRF_Q, Penalty
from ..interface import EVERYWHERE, Box, Disc
from .gpu import DeviceArray, Gpu, Launch, Sums
from .sources import constant
from .volume import DeviceVolume as Volume


class CudaImages:
    def __init__(self, gpu: Gpu, sums: Sums, grid: Grid, wanted: DeviceArray) -> None:
        """``wanted`` is the domain's columns."""
        self._gpu, self._sums, self._grid, self._wanted = gpu, sums, grid, wanted
        self._strided = Launch.strided(grid.size)
        self._tiled = Launch.tiled(grid.shape)
        self._sweep = Launch.tiled(grid.shape, "SWEEP_DEPTH")
        self._awake, self._peaks = gpu.put(np.ones(grid.shape[1:]), wanted.dtype), gpu.zeros(grid.shape[1:])

    def zeros(self) -> Volume:
        return Volume(self._gpu.zeros(self._grid.shape))

    def upload(self, array: Any, out: Volume, region: Region | None = None) -> None:
        self._gpu.write(out.array[region or ...], array)
        self._run("keep_columns", self._tiled, out, self._wanted, *self._grid.shape)

    def download(self, x: Volume, region: Region | None = None, on_device: bool = False) -> Any:
        return self._gpu.copy(x.array[region or ...], on_device)

    def combine(self, out: Volume, *terms: tuple[float, Volume]) -> None:
        padded = [*terms, *[(0.0, None)] * (3 - len(terms))]
        self._each_voxel("combine", out, *(item for term in padded for item in term))

    def multiply(self, out: Volume, a: Volume, b: Volume) -> None:
        self._each_voxel("multiply", out, a, b)

    def divide(self, out: Volume, factor: float, a: Volume, b: Volume) -> None:
        self._each_voxel("divide", out, factor, a, b)

    def dot(self, a: Volume, b: Volume) -> float:
        return self._sums.run("dot", self._strided, a.array, b.array, self._grid.size)[0]

    def squared_distance(
        self, a: Volume, b: Volume, region: Region, gauge: Volume, level: float, disc: Disc = EVERYWHERE
    ) -> tuple[float, float]:
        ranges = [range(count)[part] for count, part in zip(self._grid.shape, region, strict=True)]
        if any(span.step != 1 for span in ranges):
            raise ValueError("a region has no gaps")
        corner, extent = [span.start for span in ranges], [len(span) for span in ranges]
        launch = Launch(Launch.strided(math.prod(extent)).grid, self._tiled.block)
        arguments = a.array, b.array, gauge.array, level, *disc, *corner, *extent, *self._grid.shape[1:]
        total, voxels = self._sums.run("squared_distance", launch, *arguments, totals=2)
        return total, voxels

    def column_peaks(self, x: Volume, slices: slice = slice(None)) -> Float32:
        z, count = range(self._grid.shape[0])[slices], self._peaks.size
        self._run("column_peaks", Launch.strided(count), self._peaks, x, z.start, z.stop, count)
        return self._gpu.copy(self._peaks, False)

    def freeze(self, awake: Mask, *volumes: Volume) -> None:
        self._gpu.write(self._awake, awake.astype(self._awake.dtype))
        for volume in volumes:
            self._run("keep_columns", self._tiled, volume, self._awake, *self._grid.shape)

    def certainty(
        self, out: Volume, weight_sum: Volume, coverage: Volume, support: Volume, prior: tuple[float, float]
    ) -> None:
        self._each_voxel("certainty", out, weight_sum, coverage, support, *prior)

    def descend(
        self, out: Volume, x: Volume, gradient: Volume, curvature: Volume, kappa: Volume, box: Box
    ) -> None:
        self._each_voxel("descend", out, x, gradient, curvature, kappa, *box)

    def penalty_terms(
        self, x: Volume, kappa: Volume, penalty: Penalty, gradient: Volume, curvature: Volume
    ) -> None:
        self._run("penalty_terms", self._sweep, gradient, curvature, *self._stencil(x, kappa, penalty))

    def penalty_value(self, x: Volume, kappa: Volume, penalty: Penalty) -> float:
        return self._sums.run("penalty_value", self._sweep, *self._stencil(x, kappa, penalty))[0]

    def lalm_update(
        self,
        out: Volume,
        x: Volume,
        e: Volume,
        g: Volume,
        diagonal: Volume,
        kappa: Volume,
        penalty: Penalty,
        box: Box,
        *,
        rho: float,
        scale: float = 1.0,
        relaxed: bool = False,
    ) -> None:
        step = out, e, g, diagonal, rho, scale, int(relaxed), *box
        self._run("lalm_update", self._sweep, *step, *self._stencil(x, kappa, penalty))

    def primal_update(
        self,
        out: Volume,
        x: Volume,
        z: Volume,
        d: Volume,
        diagonal: Volume,
        kappa: Volume,
        penalty: Penalty,
        box: Box,
        *,
        scale: float,
        extrapolation: float,
        mean: Volume,
        mean_share: float,
    ) -> None:
        step = out, z, d, diagonal, self._awake, mean, mean_share, scale, extrapolation, *box
        self._run("primal_update", self._sweep, *step, *self._stencil(x, kappa, penalty))

    def split_update(
        self, zeta: Volume, e: Volume, g: Volume, kappa: Volume, *, rho: float, relaxation: float
    ) -> float:
        arguments = zeta.array, e.array, g.array, kappa.array, rho, relaxation, self._grid.size
        if relaxation == 1:
            return self._sums.run("split_update", self._strided, *arguments)[0]
        self._run("split_update", self._strided, None, *arguments)
        return 0.0

    def splitting_terms(
        self, x: Volume, v: Volume, d: Volume, kappa: Volume, direction: int, gradient: Volume, count: Volume
    ) -> None:
        where = *DIRECTIONS[direction], *self._grid.shape
        self._run("splitting_terms", self._tiled, gradient, count, x, v, d, kappa, *where)

    def splitting_update(
        self, x: Volume, v: Volume, d: Volume, kappa: Volume, direction: int, threshold: float
    ) -> None:
        where = *DIRECTIONS[direction], *self._grid.shape
        self._run("splitting_update", self._tiled, v, d, x, kappa, threshold, *where)

    def _stencil(self, x: Volume, kappa: Volume, penalty: Penalty) -> tuple[Any, ...]:
        """The arguments that every kernel of the penalty ends with."""
        unit = math.sqrt(penalty.voxel_size[1] * penalty.voxel_size[2])
        edges = (edge / unit for edge in penalty.voxel_size)
        potential = constant(penalty.potential.upper()), penalty.beta, penalty.delta, QGGMRF_Q
        return x.array, kappa.array, *potential, *edges, *self._grid.shape

    def _each_voxel(self, name: str, *arguments: Any) -> None:
        self._run(name, self._strided, *arguments, self._grid.size)

    def _run(self, name: str, launch: Launch, *arguments: Any) -> None:
        self._gpu.run(name, launch, *(item.array if isinstance(item, Volume) else item for item in arguments))

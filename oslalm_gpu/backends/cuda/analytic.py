"""The analytic start's back projections. The filtered views pass through the device in pieces."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.arrays import Indices, chunks
from ...model.geometry import Geometry
from ..interface import Domain, WedgeViews
from . import memory
from .gpu import TRANSFER_ELEMENTS, DeviceArray, Gpu, Launch
from .tables import upright_views


class AnalyticProjector:
    def __init__(self, gpu: Gpu, domain: Domain, wanted: DeviceArray) -> None:
        self._gpu, self._wanted = gpu, wanted
        self._slices = slice(*(domain.slices or (0, domain.grid.shape[0])))
        self._grid = domain.grid[self._slices]

    def _most_views(self, pixels: int) -> int:
        """In one launch, which must be short and whose views must be small."""
        return max(1, min(TRANSFER_ELEMENTS // pixels, memory.LAUNCH_UPDATES // self._grid.size))

    def add_fdk(self, geometry: Geometry, filtered: Any, out: DeviceArray) -> None:
        gpu, grid, table = self._gpu, self._grid, upright_views(geometry, self._grid)
        for part in chunks(geometry.views, 1, self._most_views(geometry.rows * geometry.columns)):
            gpu.run(
                "fdk_back_project",
                Launch.tiled(grid.shape),
                *(out[self._slices], self._wanted, *grid.shape, *grid.voxel_size),
                *(gpu.put(filtered[part]), gpu.put(table[part])),
                *(geometry.curvature_radius, *filtered[part].shape),
            )

    def fdk_transpose(self, geometry: Geometry, x: DeviceArray) -> DeviceArray:
        gpu, grid = self._gpu, self._grid
        filtered, table = gpu.zeros(geometry.shape), gpu.put(upright_views(geometry, grid))
        for part in chunks(geometry.views, grid.size, memory.LAUNCH_UPDATES):
            gpu.run(
                "fdk_transpose",
                Launch.tiled(grid.shape),
                *(filtered[part], x[self._slices], self._wanted, *grid.shape, *grid.voxel_size),
                *(table[part], geometry.curvature_radius, *filtered[part].shape),
            )
        return filtered

    def add_wedges(self, views: WedgeViews, out: DeviceArray) -> None:
        gpu, grid, (_, rows, columns) = self._gpu, self._grid, views.values.shape
        directions = np.stack([np.cos(views.angles_rad), np.sin(views.angles_rad)], axis=1)
        reach = views.reach - self._slices.start
        for starts in _runs_of_groups(views.group_starts, self._most_views(rows * columns)):
            part = slice(starts[0], starts[-1])
            gpu.run(
                "wedge_back_project",
                Launch.tiled(grid.shape),
                *(out[self._slices], self._wanted, *grid.shape, *grid.voxel_size, *grid.origin),
                *(gpu.put(values[part]) for values in (views.values, directions, views.source_z)),
                *(gpu.put(reach[part], np.int32), gpu.put(starts - starts[0], np.int32)),
                *(len(starts) - 1, rows, columns, views.radius, views.column_step),
                *(views.first_slope, views.slope_step, views.TAPER, views.FLOOR),
            )


def _runs_of_groups(starts: Indices, most_views: int) -> Iterator[Indices]:
    """The starts, and the end, of runs of whole groups. A run holds at least one group."""
    first = 0
    while first < len(starts) - 1:
        end = max(first + 1, int(np.searchsorted(starts, starts[first] + most_views, side="right")) - 1)
        if starts[end] > starts[first]:
            yield starts[first : end + 1]
        first = end

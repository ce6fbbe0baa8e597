"""What a pass of the default solver asks of a GPU, counted from the geometry."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..backends.cuda import memory
from ..backends.cuda.sources import constant
from ..backends.interface import row_sum_bits
from ..backends.marching import Marching
from ..core.arrays import chunks
from .workloads import Workload

FORWARD, DUAL_STEP, TRANSPOSE, UPDATE = "forward projection", "dual step", "transpose", "image update"

_ASTRA_LOADS = {False: (1024, 4), True: (960, 16)}
"""The most views, and the planes, in one of ASTRA's launches for a flat and for a curved detector."""


@dataclass
class Cost:
    launches: int = 0
    """Without those that only clear an array."""
    bytes: int = 0
    """Each launch moves each of its arrays once."""
    samples: int = 0
    """Of ASTRA's texture."""


def pass_costs(work: Workload) -> dict[str, Cost]:
    """With the whole scan resident, our transpose, and matter in every column of the field."""
    geometry, (nz, ny, nx), costs = work.geometry, work.grid.shape, defaultdict[str, Cost](Cost)
    marching, view_rays = Marching.of(geometry, work.grid), geometry.rows * geometry.columns
    most_views, planes = _ASTRA_LOADS[bool(geometry.curvature_radius)]
    inside = int(work.columns.sum()) * nz

    def add(step: str, launches: int, numbers: float, samples: int = 0) -> None:
        cost = costs[step]
        cost.launches, cost.samples = cost.launches + launches, cost.samples + samples
        cost.bytes += round(4 * numbers)

    for subset in work.subsets():
        for number, part in enumerate(chunks(len(subset), 1, memory.batch_size(geometry))):
            axes, reach = np.sort(marching.axes[subset[part]]), marching.reach[subset[part]]
            rays, slices = len(axes) * view_rays, int(reach.max() - reach.min())
            slab = slices * ny * nx
            add(FORWARD, 0, rays + 2 * slab)  # p is cleared, and the volume copied into a texture.
            for load in chunks(len(axes), 1, most_views):
                for axis, views in zip(*np.unique(axes[load], return_counts=True), strict=True):
                    depth, run = (nx, ny, slices)[axis], int(views) * view_rays
                    launches = math.ceil(depth / planes)
                    add(FORWARD, launches, slab + 2 * run * launches, run * depth)
            # Both sweeps read p, w, the row sums and the shifted duals, and write p.
            # The scratch goes out and back.
            add(DUAL_STEP, 1, rays * (13 + 2 / 2 ** row_sum_bits(geometry.columns)))
            walks = math.ceil(slices / memory.launch_depth(ny * nx * len(axes), constant("WALK_DEPTH")))
            add(TRANSPOSE, 1 + walks, 3 * rays + (2 * slab if number else work.grid.size))
        add(UPDATE, 1, 5 * work.grid.size + 4 * inside)
    return dict(costs)

"""``oslalm doctor --benchmark``: the steps of one subset, timed on a GPU and scaled to a pass."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ..backends.cuda.backend import CudaBackend
from ..backends.cuda.device import free_bytes
from ..backends.cuda.memory import planned_bytes
from ..backends.interface import Batch, Device, RayMetric
from ..core.arrays import chunks
from ..core.messages import progress
from ..model.penalty import Penalty
from .costs import DUAL_STEP, FORWARD, TRANSPOSE, UPDATE, pass_costs
from .workloads import WORKLOADS, Workload

_SCATTER = "ASTRA's matched_bp, in its place"
_VOLUMES, _REPEATS = 5, 3
_SLABS = (1, 2, 4, 8, 16)


def benchmark_table(gpu: Device) -> list[str]:
    """In Markdown. Launches and bytes are counted, and seconds measured."""
    lines = ["| Scan | Step | Launches | GB | Seconds a pass | GB/s |", "|---|---|---|---|---|---|"]
    for number, (name, make) in enumerate(WORKLOADS.items()):
        progress(f"Timing {gpu}", number, len(WORKLOADS))
        work = make()
        slabs = next((count for count in _SLABS if _fits(work.slab(count), gpu)), _SLABS[-1])
        work = work.slab(slabs)
        seconds, costs = step_seconds(work, replace(gpu, back_projector="gather")), pass_costs(work)
        name += f", as {slabs} slabs" * (slabs > 1)
        for step, cost in costs.items():
            size = cost.bytes / 1e9
            figures = f"{slabs * cost.launches:,}", f"{slabs * size:.4g}", f"{slabs * seconds[step]:.3g}"
            lines.append(f"| {name} | {step} | {' | '.join(figures)} | {size / seconds[step]:.0f} |")
        if work.geometry.curvature_radius:
            theirs = step_seconds(work, replace(gpu, back_projector="astra"))[TRANSPOSE]
            lines.insert(-1, f"| {name} | {_SCATTER} | | | {slabs * theirs:.3g} | |")
            seconds[TRANSPOSE] = min(seconds[TRANSPOSE], theirs)
        lines.append(f"| {name} | all | | | {slabs * sum(seconds.values()):.3g} | |")
    progress(f"Timing {gpu}", len(WORKLOADS), len(WORKLOADS))
    return lines


def _fits(work: Workload, gpu: Device) -> bool:
    subset = work.geometry[work.subsets()[0]]
    return planned_bytes(subset, work.domain, _VOLUMES, more_ray_bytes=1) <= free_bytes(gpu)


def step_seconds(work: Workload, gpu: Device) -> dict[str, float]:
    """For a pass. The values do not matter to the time, so they are constants."""
    subsets = work.subsets()
    geometry, penalty = work.geometry[subsets[0]], Penalty("fair", 1.0, 1.0, work.grid.voxel_size)
    with closing(CudaBackend(gpu, geometry, work.domain)) as backend:
        rays, images = backend.rays, backend.images
        x, z, d, mean, one = (images.zeros() for _ in range(_VOLUMES))
        for volume in (x, one):
            images.upload(np.float32(1), volume)
        y, w = np.ones((2, *geometry.shape), np.float32)
        rays.load(y, w, shifted_duals=y)
        views = np.arange(geometry.views)
        batches = [rays.batch(views[part]) for part in chunks(len(views), 1, rays.batch_size)]
        terms = d, x, z, d, one, one, penalty, (0.0, 1.0)
        update = partial(images.primal_update, *terms, scale=1, extrapolation=1, mean=mean, mean_share=0.5)

        def seconds(step: Callable[[Batch], None]) -> float:
            return sum(backend.gpu.seconds(partial(step, batch)) for batch in batches)

        def once() -> list[float]:
            return [
                seconds(partial(rays.project, x)),
                seconds(partial(rays.step_duals, metric=RayMetric(1, 1, 1))),
                seconds(lambda batch: rays.back_project(batch, d, batch is not batches[0])),
                backend.gpu.seconds(update),
            ]

        least = np.min([once() for _ in range(_REPEATS)], axis=0)  # The first round also compiles.
    scales = [work.geometry.views / geometry.views] * 3 + [len(subsets)]
    return dict(zip((FORWARD, DUAL_STEP, TRANSPOSE, UPDATE), (least * scales).tolist(), strict=True))

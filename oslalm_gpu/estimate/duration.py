"""How long a job will take, from timing a small part of its work on the device that will do it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from time import perf_counter

import numpy as np

from ..backends.interface import Domain
from ..backends.selection import open_backend
from ..plan.coverage import lacks_directions
from ..plan.plan import Plan

_USUAL_PASSES, _PASSES_WITHOUT_DIRECTIONS = 8, 35
_PASSES_BEFORE = 3  # Reading, the start image, κ and the step sizes.
_SAMPLE = {"cpu": (1 << 19, 24), "cuda": (1 << 24, 96)}
"""Voxels and views that keep a thread or a GPU busy for some milliseconds."""


def expected_passes(plan: Plan) -> int:
    if plan.settings.iterations is not None:
        return plan.settings.iterations
    return _PASSES_WITHOUT_DIRECTIONS if lacks_directions(plan.orbit) else _USUAL_PASSES


def expected_seconds(plan: Plan, ranks: int = 1) -> tuple[float, float]:
    """For one pass, and for the whole job."""
    seconds = _pass_seconds(plan) / ranks
    if not plan.method.iterative:
        return 0.0, seconds
    passes = expected_passes(plan)
    first_stage = expected_seconds(plan.coarse, ranks)[1] if plan.coarse else 0.0
    return seconds, first_stage + seconds * (_PASSES_BEFORE + passes * (1 + plan.settings.record_cost / 2))


def _pass_seconds(plan: Plan) -> float:
    """The work on the voxels grows with their number; that on the detector does not.

    ASTRA's forward projection follows every ray through every plane, so it grows with a slice's edge.
    """
    (nz, ny, nx), columns = plan.domain.grid.shape, plan.domain.columns
    voxels, views = _SAMPLE[plan.device.kind]
    threads = plan.device.threads if plan.device.kind == "cpu" else 1
    edge = max(int((voxels * threads / nz) ** 0.5) // 8 * 8, 16)
    height, width = min(edge, ny), min(edge, nx)
    sample = np.unique(np.linspace(0, plan.geometry.views - 1, views).astype(np.int64))
    (_, detector, _), (forward, rest, update) = (
        _timed(plan, sample, 1, 1),
        _timed(plan, sample, height, width),
    )
    growth = (ny * nx if columns is None else int(columns.sum())) / (height * width)
    longer = (ny + nx) / (height + width)
    per_view = (forward * longer + detector + max(rest - detector, 0) * growth) / len(sample)
    return per_view * plan.geometry.views + update * growth * plan.subsets


def _timed(plan: Plan, views: np.ndarray, height: int, width: int) -> tuple[float, float, float]:
    """ASTRA's part of these views' gradient, the rest, and an image update, on a block in the middle."""
    _, ny, nx = plan.domain.grid.shape
    grid = plan.domain.grid[:, (ny - height) // 2 :, (nx - width) // 2 :][:, :height, :width]
    geometry = plan.geometry[views]
    with closing(open_backend(plan.device, geometry, Domain(grid), plan.model)) as backend:
        rays, images = backend.rays, backend.images
        x, out, z, mean, one = (images.zeros() for _ in range(5))
        images.upload(np.ones(grid.shape, np.float32), one)
        ones = np.ones(geometry.shape, np.float32)
        rays.load(ones, ones)
        together = rays.batch_size
        if plan.device.kind == "cpu" and plan.model == "joseph":  # It unfolds the volume for each subset.
            together = min(together, -(-plan.geometry.views // plan.subsets))
        count = -(-len(views) // together)
        batches = [rays.batch(np.arange(first, len(views), count)) for first in range(count)]

        def project() -> None:
            for batch in batches:
                rays.project(one, batch)

        def gradient() -> None:
            for batch in batches:
                rays.project(one, batch)
                rays.weigh(batch, "residual")
                rays.back_project(batch, x, add=False)

        def update() -> None:
            penalty = replace(plan.penalty, potential="fair")
            terms = z, x, one, one, penalty, (0.0, 1.0)
            images.primal_update(out, one, *terms, scale=1, extrapolation=1, mean=mean, mean_share=0.5)

        def least(work: Callable[[], None]) -> float:
            def once() -> float:
                started = perf_counter()
                work()
                images.squared_distance(x, x, (slice(0, 1),) * 3, x, 0)  # Waits for the device.
                return perf_counter() - started

            return min(once() for _ in range(3))

        forward = least(project) if plan.device.kind == "cuda" else 0.0
        return forward, max(least(gradient) - forward, 0.0), least(update)

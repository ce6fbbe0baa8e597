"""The host's part of a GPU job, on one thread and on all: from the file to the filtered views."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np

from oslalm_gpu import Geometry, Scan, write_scan
from oslalm_gpu.analytic.start import analytic_image
from oslalm_gpu.analytic.views import UprightViews
from oslalm_gpu.backends.selection import available_cores
from oslalm_gpu.core.arrays import chunks
from oslalm_gpu.core.messages import muted
from oslalm_gpu.core.threads import Workers, offering
from oslalm_gpu.doctor.workloads import WORKLOADS, Workload
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.prepare.alignment.consistency import find_contradiction
from oslalm_gpu.prepare.in_place import correct
from oslalm_gpu.simulate.shapes import line_integrals
from oslalm_gpu.solve.rays import planned_rays
from oslalm_gpu.sources.cache import Cache
from oslalm_gpu.sources.files.opening import open_scan
from oslalm_gpu.sources.shared import SharedSource

from .workloads import PHANTOM

_PHOTONS = 4e4
_PHANTOM_FIELD = 250  # The radius in mm of the field that the phantom is made for.


def write_counts(path: Path, work: Workload) -> None:
    """16-bit counts with drift, rings and dead pixels, so that the corrections have work."""
    geometry, random, size = work.geometry, np.random.default_rng(0), work.grid.bounds[2, 1] / _PHANTOM_FIELD
    shapes = [
        replace(
            shape,
            center=np.multiply(shape.center, size) + work.grid.center[::-1],
            semi_axes=np.multiply(shape.semi_axes, size),
            attenuation=shape.attenuation / size / 2,
        )
        for shape in PHANTOM
    ]
    gains = random.normal(1, 0.01, geometry.shape[1:]) * (random.random(geometry.shape[1:]) > 1e-3)
    one_pixel: Geometry = replace(geometry, rows=1, columns=1)
    write_scan(path, Scan(np.zeros(one_pixel.shape), one_pixel))
    with h5py.File(path, "r+") as file:
        del file["line_integrals"], file["weights"]
        file["flat"], counts = _PHOTONS, file.create_dataset("counts", geometry.shape, np.uint16)
        for views in chunks(geometry.views, gains.size):
            drift = 0.03 * np.arange(views.start, views.stop, dtype=np.float32) / geometry.views
            mean = np.exp(-line_integrals(shapes, geometry[views], 1) - drift[:, None, None])
            mean *= np.float32(_PHOTONS) * gains.astype(np.float32)
            counts[views] = np.maximum(
                mean + np.sqrt(mean) * random.standard_normal(mean.shape, np.float32), 0
            )


def stages(path: Path, threads: int) -> dict[str, float]:
    seconds, settings = {}, Settings(device="cpu", projector="joseph", threads=threads)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        started = perf_counter()
        yield
        seconds[name] = perf_counter() - started

    def nothing(*_: object) -> None:
        """The back projections are the GPU's."""

    idle: Any = SimpleNamespace(
        images=SimpleNamespace(zeros=nothing), rays=SimpleNamespace(add_fdk=nothing, add_wedges=nothing)
    )
    with muted(), closing(Workers(threads)) as workers, offering(threads):
        with stage("reading"):
            scan = open_scan(path).read()
        with stage("corrections"):
            held = Cache(correct(scan, device=settings), expendable=True)
        with stage("checking and planning"):
            find_contradiction(SharedSource(held))
            plan = make_plan(held, settings)
        with stage("weighing"):
            views = UprightViews(planned_rays(held, plan, workers)[0].scan)
        with stage("rebinning and filtering"):
            path_and_size: Any = {"helical": plan.orbit.helical, "radius": plan.statistics.radius}
            analytic_image(views, plan.domain.grid, idle, workers, **path_and_size)
    return seconds | {"all": sum(seconds.values())}


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> dict[str, Any]:
    """The file is read from the system's cache. At scale 1 the micro-CT takes 15 GB of memory."""
    figures = {}
    for name in only or WORKLOADS:
        with tempfile.TemporaryDirectory(dir=out) as folder:
            tiny, path, work = Path(folder, "tiny.h5"), Path(folder, "scan.h5"), WORKLOADS[name](scale)
            write_counts(tiny, WORKLOADS[name](min(scale, 0.07)))
            stages(tiny, 1)  # Imports and compiles.
            write_counts(path, work)
            seconds = {str(threads): stages(path, threads) for threads in sorted({1, available_cores()})}
        figures[name] = {"rays": work.geometry.shape, "seconds_by_threads": seconds}
    return figures

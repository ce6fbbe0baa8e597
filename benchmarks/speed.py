"""The CPU path's speed, as ratios measured in one run. Run it on an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

import oslalm_gpu as ol
from oslalm_gpu.backends.interface import Domain
from oslalm_gpu.backends.selection import available_cores
from oslalm_gpu.core.errors import unknown
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.simulate.scanning import Dose, add_noise, simulate
from oslalm_gpu.simulate.shapes import line_integrals, voxelize
from oslalm_gpu.solve.execution import Execution
from oslalm_gpu.solvers.loop import Run
from oslalm_gpu.sources.cache import Cache

from . import limits, workloads
from .paper_scans import SCANS
from .reference import Problem, reference_for
from .rtk_peer import Rtk
from .timing import best_of, pair_seconds, timed_run
from .workloads import PHANTOM, Workload

Figures = dict[str, Any]
_MOST_PASSES = 120


def _scan(work: Workload) -> ol.Scan:
    return add_noise(line_integrals(PHANTOM, work.geometry, 1), work.geometry, Dose(400_000, bowtie=2))


def _mismatch(a: Any, b: Any) -> float:
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def pairs(scale: float, out: Path) -> Figures:
    """Both tools take the same share of the views, on one thread: RTK's transpose uses no more."""
    cases = {
        "A flat": (workloads.axial("flat", scale), 7),
        "A curved": (workloads.axial("curved", scale), 7),
        "H flat": (workloads.helical("flat", scale), 13),
        "H curved": (workloads.helical("curved", scale), 13),
        "flying spot": (workloads.flying_spot(scale), 13),
        "micro-CT": (workloads.micro_ct(scale), 5),
        "laminography": (workloads.laminography(scale), 2),
        "laminography, low beam": (workloads.laminography(scale, 30), 2),
    }
    figures = {}
    for name, (work, stride) in cases.items():
        geometry, volume = work.geometry[::stride], voxelize(PHANTOM, work.grid, 1)
        rtk = Rtk(geometry, work.grid, 1)
        projections, forward = rtk.forward(volume)
        theirs, ours = (
            forward + rtk.back(projections)[1],
            sum(pair_seconds(geometry, Domain(work.grid), 1, 2)),
        )
        figures[name] = {
            "times_as_fast": theirs / ours,
            "rtk_s": theirs,
            "ours_s": ours,
            "views": geometry.views,
            "gups": 2e-9 * work.grid.size * geometry.views / ours,
            "projections_differ": _mismatch(
                ol.Projector(geometry, work.grid, "cpu").forward(volume), projections
            ),
        }
    return figures


def fdk(scale: float, out: Path) -> Figures:
    """Ours is the whole call, on every voxel, from the scan to the volume."""
    work = workloads.axial("flat", scale)
    scan = ol.Scan(line_integrals(PHANTOM, work.geometry, 1), work.geometry)
    volume, theirs = Rtk(work.geometry, work.grid, 1).fdk(scan.line_integrals)

    def ours() -> Any:
        return ol.reconstruct(scan, work.grid, algorithm="fbp", margin=False, device="cpu", threads=1).volume

    seconds, middle = best_of(2, ours), (len(volume) // 2, work.grid.radii() < 200)
    differ = _mismatch(ours()[middle], volume[middle])
    return {"times_as_fast": theirs / seconds, "rtk_s": theirs, "ours_s": seconds, "slices_differ": differ}


def _begun(scan: ol.Scan, settings: Figures, stack: ExitStack) -> Run:
    """A default run that is ready for its first pass."""
    execution = Execution(Cache(scan), make_plan(scan, Settings.from_mapping(settings)))
    stack.enter_context(closing(execution)).begin()
    assert execution.run is not None
    return execution.run


def _whole_runs(scale: float) -> Iterator[tuple[str, ol.Scan, Figures]]:
    for name, make in (("A", workloads.axial), ("H", workloads.helical)):
        work = make("curved", scale)
        yield name, _scan(work), {"voxel_size": work.grid.voxel_size, "device": "cpu"}


def set_up(scale: float, out: Path) -> Figures:
    """All that comes before the first pass, from the scan's file on, with every check. On one thread."""
    figures = {}
    for name, scan, settings in _whole_runs(scale):
        with tempfile.TemporaryDirectory(dir=out) as folder:
            ol.write_scan(path := Path(folder, "scan.h5"), scan)
            ol.reconstruct(path, shape=(8, 32, 32), iterations=2, device="cpu")  # Loads the kernels.
            result, before = timed_run(path, iterations=3, threads=1, **settings)
        a_pass = result.history[-1].seconds / len(result.history)
        figures[name] = {"seconds": before, "pass_s": a_pass, "in_passes": before / a_pass}
    return figures


def passes(scale: float, out: Path) -> Figures:
    """The default's first five passes, against the bare pair on all its voxels, and on two threads.

    A shared machine's speed drifts, so all of these take turns, pass by pass.
    """
    figures, cores = {}, min(available_cores(), 2)
    for name, scan, settings in _whole_runs(scale):
        ol.reconstruct(scan[::16], iterations=2, **settings)  # Loads the kernels.
        with ExitStack() as stack:
            more, one = (_begun(scan, settings | {"threads": n}, stack) for n in (cores, 1))
            plan = one.plan
            turns = [
                (
                    best_of(1, one.advance),
                    best_of(1, more.advance),
                    sum(pair_seconds(plan.geometry, plan.domain, 1, 1)),
                    limits.threads_gain(cores, scale),
                )
                for _ in range(5)
            ]
        a_pass, threaded, pair, arithmetic = np.mean(turns, axis=0).tolist()
        figures[name] = {
            "pass_s": a_pass,
            "subsets": plan.subsets,
            "pass_over_pair": a_pass / pair,
            f"{cores}_threads_over_1": a_pass / threaded,
            "share_of_what_arithmetic_gains": a_pass / threaded / arithmetic,
        }
    return figures


def to_one_hu(scale: float, out: Path) -> Figures:
    """On the shoulder scan at a quarter of this scale, with all that comes before the first pass."""
    shoulder = SCANS["shoulder"]
    size = shoulder.grid_settings(scale / 4)["voxel_size"]
    settings = {"voxel_size": size, "weighting": "auto", "device": "cpu"}  # The default's objective for all.
    problem = Problem("shoulder", simulate(shoulder.tables(scale / 4)), settings)
    keywords = settings | reference_for(problem, out).keywords()
    figures: Figures = {}
    for name, trial in {
        "default": {},
        "paper": {"schedule": "paper"},
        "os-sqs": {"algorithm": "os-sqs"},
    }.items():
        result, before = timed_run(
            problem.scan,
            lambda record: record.reference_rms_hu < 1,
            iterations=_MOST_PASSES,
            **keywords | trial,
        )
        last = result.history[-1]
        figures[name] = {
            "seconds": before + last.seconds,
            "passes": last.iteration,
            "rms_hu": last.reference_rms_hu,
        }
        figures[name]["over_default"] = figures[name]["seconds"] / figures["default"]["seconds"]
    return figures


def growth(scale: float, out: Path) -> Figures:
    """Time and peak memory of a two-pass run, the scan included."""

    def cost(work: Workload) -> Any:
        scan = _scan(work)
        settings: Figures = {"voxel_size": work.grid.voxel_size, "device": "cpu", "iterations": 2}
        tracemalloc.start()
        seconds = best_of(1, lambda: ol.reconstruct(scan, **settings))
        peak = tracemalloc.get_traced_memory()[1] + 2 * scan.weights.nbytes
        tracemalloc.stop()
        return np.array([seconds, peak])

    size = scale / 2
    cases = {
        "views": [workloads.axial("curved", size, views) for views in (492, 4920)],
        "length": [workloads.clinical("curved", 32, 64, turns, 40, 492, size) for turns in (2, 20)],
    }
    cost(workloads.clinical("curved", 32, 64, 2, 40, 100, size))  # Loads the kernels.
    cost(workloads.axial("curved", size, 100))
    ratios = {name: cost(large) / cost(small) for name, (small, large) in cases.items()}
    return {name: {"time": ratio[0], "memory": ratio[1]} for name, ratio in ratios.items()}


def start_up(scale: float, out: Path) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        ol.write_scan(Path(folder, "tiny.h5"), _scan(workloads.helical("curved", 0.1)))
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}

        def seconds(repeats: int, *arguments: str) -> float:
            command = [sys.executable, "-m", "oslalm_gpu", *arguments]
            return best_of(
                repeats, lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
            )

        tiny = "reconstruct", f"{folder}/tiny.h5", "-o", f"{folder}/volume.h5", "--overwrite"
        return {"first_run_s": seconds(1, *tiny), "tiny_s": seconds(3, *tiny), "help_s": seconds(5, "--help")}


PARTS: dict[str, Callable[[float, Path], Figures]] = {
    "pairs": pairs,
    "fdk": fdk,
    "set_up": set_up,
    "passes": passes,
    "to_one_hu": to_one_hu,
    "growth": growth,
    "start_up": start_up,
    "limits": lambda scale, _: limits.measure(scale),
}


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> Figures:
    if device != "cpu":
        raise ol.InputError("speed times the CPU path. For a GPU, run the benchmark gpu.")
    if mistaken := set(only) - set(PARTS):
        raise unknown("part", mistaken.pop(), PARTS)
    figures = {}
    for name in only or PARTS:
        figures[name] = PARTS[name](scale, out)
        print(name, figures[name], flush=True)
    return figures

"""A pass on a GPU: counted, which needs no GPU, and timed call by call beside one of ASTRA's own SIRT."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

from oslalm_gpu import InputError, Scan, reconstruct
from oslalm_gpu.backends.cuda.astra_calls import AstraCalls
from oslalm_gpu.backends.cuda.gpu import Gpu
from oslalm_gpu.backends.cuda.memory import scratch_shape
from oslalm_gpu.backends.selection import choose_device
from oslalm_gpu.core.errors import unknown
from oslalm_gpu.doctor import costs
from oslalm_gpu.doctor.workloads import WORKLOADS, Workload
from oslalm_gpu.model.result import PassRecord
from oslalm_gpu.simulate.shapes import line_integrals

from . import instructions, workloads

_TIMED_PASSES = 3
_SIRT_PASSES = 3

GPU = "GeForce RTX 4090"
_CLOCK, _MULTIPROCESSORS = 2.52e9, 128
_BYTES_A_SECOND = 1008e9
_INSTRUCTIONS_A_SECOND = 128 * _MULTIPROCESSORS * _CLOCK
_SAMPLES_A_SECOND = 2 * _MULTIPROCESSORS * _CLOCK  # Four texture units each, and two cycles a sample in 3D.
_SHARE_OF_PEAK = 0.5  # A guess, as are the next two.
_LAUNCH_SECONDS = 5e-6
_CYCLES_ALONE = 10  # For an instruction of a warp that has no others to hide its waits.


def counted(work: Workload) -> dict[str, Any]:
    """Each step of a pass, and an estimate of its time on ``GPU`` from whichever resource it uses most."""
    geometry, subsets, steps = work.geometry, work.subsets(), costs.pass_costs(work)
    rays, walk = math.prod(geometry.shape), instructions.walk(work)
    executed = {
        costs.FORWARD: 0.0,
        costs.DUAL_STEP: rays * instructions.for_a_dual_step(),
        costs.TRANSPOSE: walk.issued * geometry.views / len(subsets[0])
        + rays * instructions.for_a_ray_length(),
        costs.UPDATE: work.grid.size * len(subsets) * instructions.for_a_voxel(),
    }
    # A thread of step_duals solves whole rows, and there are too few of them to fill a GPU.
    rounds = sum(math.ceil(len(views) * geometry.rows / scratch_shape(geometry)[2]) for views in subsets)
    chain = rounds * geometry.columns * instructions.for_a_dual_step() * _CYCLES_ALONE / _CLOCK
    figures = {}
    for step, cost in steps.items():
        rates = (
            cost.bytes / _BYTES_A_SECOND,
            cost.samples / _SAMPLES_A_SECOND,
            executed[step] / _INSTRUCTIONS_A_SECOND,
        )
        seconds = max(max(rates) / _SHARE_OF_PEAK, chain * (step == costs.DUAL_STEP))
        seconds += cost.launches * _LAUNCH_SECONDS
        figures[step] = vars(cost) | {"instructions": executed[step], "estimated_seconds": seconds}
    return {
        "projections": geometry.shape,
        "volume": work.grid.shape,
        "subsets": len(subsets),
        "steps": figures,
        "estimated_seconds": sum(step["estimated_seconds"] for step in figures.values()),
        "transpose_instructions_a_voxel_and_view": {
            "executed": walk.executed / walk.updates,
            "with_idle_lanes": walk.issued / walk.updates,
        },
    }


def least_bytes(name: str, arguments: tuple[Any, ...]) -> int:
    """What a launch of the default solver must move through device memory; 0 for a kernel not counted."""
    match name, arguments:
        case "primal_update", (out, _, _, _, _, mean_share, *_):
            return 4 * (8 + (mean_share != 1)) * out.size
        case "step_duals", (*_, views, _, rows, columns):
            return 21 * views * rows * columns
        case "ray_lengths" | "upright_lengths", (p, *_):
            return 8 * p.size
        case "flat_transpose" | "upright_transpose", (_, add, _, first, end, ny, nx, p, *_):
            return 4 * ((1 + add) * (end - first) * ny * nx + p.size)
        case "combine", (out, _, a, _, b, _, c, _):
            return 4 * sum(volume is not None for volume in (out, a, b, c)) * out.size
        case "dot", (_, a, b, _):
            return 4 * (1 + (a is not b)) * a.size
    return 0


class Profile:
    """Times every call on its own, by waiting for the GPU on both sides of it."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu, self._idle = gpu, gpu.free_bytes()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.calls: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.peak_bytes = 0

    @contextmanager
    def recording(self) -> Iterator[None]:
        def kernel(gpu: Gpu, name: str, launch: Any, *arguments: Any) -> tuple[str, int, int]:
            return name, least_bytes(name, arguments), 0

        def forward(calls: AstraCalls, x: Any, slab: Any) -> tuple[str, int, int]:
            return "ASTRA forward", 0, 4 * x.array[slab.first : slab.end].size

        def back(calls: AstraCalls, out: Any, slab: Any, p: Any) -> tuple[str, int, int]:
            return "ASTRA back", 0, 4 * p.size

        with ExitStack() as patches:
            for owner, method, describe in (
                (Gpu, "run", kernel),
                (AstraCalls, "forward", forward),
                (AstraCalls, "back", back),
            ):
                patches.enter_context(
                    patch.object(owner, method, self._timed(getattr(owner, method), describe))
                )
            yield

    def _timed(self, call: Callable[..., None], describe: Callable[..., tuple[str, int, int]]) -> Any:
        def timed(*arguments: Any) -> None:
            name, traffic, texture = describe(*arguments)
            # ASTRA's texture is gone again when its call returns, so it is added by its size.
            self.peak_bytes = max(self.peak_bytes, self._idle - self._gpu.free_bytes() + texture)
            self._gpu.synchronize()
            started = perf_counter()
            call(*arguments)
            self._gpu.synchronize()
            self.seconds[name] += perf_counter() - started
            self.calls[name] += 1
            self.bytes[name] += traffic

        return timed

    def parts(self) -> dict[str, dict[str, Any]]:
        """For the mean pass."""
        return {
            name: {"calls": self.calls[name] / _TIMED_PASSES, "seconds": seconds / _TIMED_PASSES}
            | ({"gigabytes_per_second": self.bytes[name] / seconds / 1e9} if self.bytes[name] else {})
            for name, seconds in sorted(self.seconds.items(), key=lambda item: -item[1])
        }


def measure(work: workloads.Workload, device: str, gpu: Gpu) -> dict[str, Any]:
    """After a pass to warm up, some are timed whole, and as many again call by call."""
    scan = Scan(line_integrals(workloads.PHANTOM, work.geometry, samples=1), work.geometry, mu_water=0.02)
    profile = Profile(gpu)
    with ExitStack() as recording:

        def after_pass(record: PassRecord, volume: Any) -> None:
            if record.iteration == 1 + _TIMED_PASSES:
                recording.enter_context(profile.recording())
            elif record.iteration == 1 + 2 * _TIMED_PASSES:
                recording.close()

        # Without a margin or finer voxels, it solves on the same grid as SIRT.
        plain: dict[str, Any] = {"margin": False, "oversample": 1, "iterations": 1 + 2 * _TIMED_PASSES}
        history = reconstruct(scan, work.grid, device=device, callback=after_pass, **plain).history
    seconds = (history[_TIMED_PASSES].seconds - history[0].seconds) / _TIMED_PASSES
    return {
        "projections": list(work.geometry.shape),
        "volume": list(work.grid.shape),
        "subsets": history[-1].subsets,
        "seconds_per_pass": seconds,
        "gups": 2 * work.grid.size * work.geometry.views / seconds / 1e9,
        "parts": profile.parts(),
        "peak_device_bytes": profile.peak_bytes,
        "astra_sirt_seconds_per_pass": sirt_seconds(scan, work, gpu),
    }


def sirt_seconds(scan: Scan, work: workloads.Workload, gpu: Gpu) -> float | None:
    """SIRT takes host arrays and copies them in every run, so a short run is taken off a longer one."""
    import astra

    gpu.release_cached()
    astra.set_gpu_index(gpu.index)
    with ExitStack() as cleanup:
        volume = astra.data3d.link("-vol", work.grid.to_astra(), np.zeros(work.grid.shape, np.float32))
        cleanup.callback(astra.data3d.delete, volume)
        data = astra.data3d.link(
            "-sino", work.geometry.to_astra(), scan.line_integrals.transpose(1, 0, 2).copy()
        )
        cleanup.callback(astra.data3d.delete, data)
        config = {"type": "SIRT3D_CUDA", "ReconstructionDataId": volume, "ProjectionDataId": data}
        times = []
        try:
            algorithm = astra.algorithm.create(config)
            cleanup.callback(astra.algorithm.delete, algorithm)
            for passes in (1, 1, 1 + _SIRT_PASSES):  # The first run also makes SIRT's weights.
                started = perf_counter()
                astra.algorithm.run(algorithm, passes)
                times.append(perf_counter() - started)
        except astra.log.AstraError:  # It can neither stream nor split a scan that is too large.
            return None
    return (times[2] - times[1]) / _SIRT_PASSES


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> dict[str, Any]:
    """At scale 1 the timed scans have the paper's resolution. Nothing is written to ``out``."""
    if mistaken := set(only) - {"counts"}:
        raise unknown("part", mistaken.pop(), ["counts"])
    if only:
        return {"estimated_for": GPU} | {name: counted(make(scale)) for name, make in WORKLOADS.items()}
    gpu = choose_device("cuda" if device == "auto" else device)
    if gpu.kind != "cuda":
        raise InputError("the gpu benchmark needs a GPU; give --device cuda, or --only counts.")
    cases = {
        f"{name}, {detector}": make(detector, 2 * scale)
        for name, make in (("axial", workloads.axial), ("helical", workloads.helical))
        for detector in ("flat", "curved")
    }
    timed = {name: measure(work, str(gpu), Gpu(gpu.index)) for name, work in cases.items()}
    return {"device": gpu.description} | timed

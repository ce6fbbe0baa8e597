"""A long helix on MPI ranks of one thread: their speed, their memory and their traffic."""

import tempfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from oslalm_gpu import read_volume

from .commands import find_mpiexec, measured
from .memory import write_simulated
from .workloads import PHANTOM, clinical

_TURNS, _FEED = 24, 40
_PASSES = 7  # The default solver makes at least so many.
_TRUNK = (replace(PHANTOM[0], semi_axes=(170, 120, _TURNS * _FEED), kind="cylinder"), *PHANTOM[1:])


def _on_ranks(scan: Path, ranks: int, device: str, passes: int = _PASSES) -> dict[str, Any]:
    output = scan.with_name(f"{scan.stem}-on-{ranks}.h5")
    flags = ["--iterations", passes, "--threads", 1, "--device", device, "--overwrite"]
    seconds, processes = measured(["reconstruct", scan, "-o", output, *flags], ranks)
    result = read_volume(output)
    difference = result.volume - read_volume(scan.with_name(f"{scan.stem}-on-1.h5")).volume
    return {
        "grid": result.grid.shape,
        "subsets": result.history[0].subsets,
        "seconds": seconds,
        "pass_seconds": result.history[-1].seconds / passes,
        "rms_hu_from_one": float(np.sqrt(np.mean(np.square(difference), dtype=float)) * 1000 / 0.02),
        "processes": processes,
    }


def run(scale: float, device: str, out: Path, counts: tuple[int, ...] = (2, 4)) -> dict[str, Any]:
    """A process's arrays are its peak memory less that of the same command on a tiny scan."""
    if not (find_mpiexec() and find_spec("mpi4py")):
        return {"skipped": "needs mpi4py and mpiexec"}
    geometry = clinical("curved", 32, 1, _TURNS, _FEED, 492, 0.45 * scale).geometry
    with tempfile.TemporaryDirectory(dir=out) as folder:
        scan, tiny = Path(folder) / "long.h5", Path(folder) / "tiny.h5"
        write_simulated(scan, geometry, _TRUNK)
        write_simulated(tiny, clinical("curved", 64, 1, 3, _FEED, 492, 1 / 16).geometry, _TRUNK)
        runs = {}
        for ranks in (1, *counts):
            if ranks <= counts[0]:  # MPI's library takes memory too.
                program = _on_ranks(tiny, ranks, device, 1)["processes"][-1]["peak_bytes"]
            runs[ranks] = figures = _on_ranks(scan, ranks, device)
            figures["arrays_bytes"] = [process["peak_bytes"] - program for process in figures["processes"]]
            figures["share_of_arrays"] = max(figures["arrays_bytes"]) / runs[1]["arrays_bytes"][0]
            figures["speedup"] = runs[1]["seconds"] / figures["seconds"]
            figures["pass_speedup"] = runs[1]["pass_seconds"] / figures["pass_seconds"]
    return {"rays": geometry.shape, "ranks": {str(ranks): figures for ranks, figures in runs.items()}}

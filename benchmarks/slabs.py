"""Slabs against one piece; and a job of four times its memory, killed half-way and resumed."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, process_time, sleep
from typing import Any

import h5py
import numpy as np
import psutil
from PIL import Image

import oslalm_gpu as ol
from oslalm_gpu.simulate.shapes import Shape

from .commands import peak_bytes
from .memory import write_simulated

SLABS = 4
_HU = 0.02 / 1000
_SCANNER: dict[str, Any] = {"source_to_axis": 284, "source_to_detector": 568}  # 200 mm of detector are ±10°.
_COMMAND = sys.executable, "-m", "oslalm_gpu"
_OVER_THE_ROOM = 4.2


def _phantom(height: float, step: float = 4) -> list[Shape]:
    """A rod with bones, holes and faint balls at every height, so that each cut goes through some."""
    random = np.random.default_rng(0)
    return [Shape((0, 0, 0), (42, 35, 10 * height), 0.02)] + [
        Shape(
            (*random.uniform(-22, 22, 2), z),
            tuple(random.uniform(2, 10, 3)),
            random.choice([12, -8, 2]) / 1e3,
        )
        for z in np.arange(-height / 2, height / 2, step)
    ]


def _helix(columns: int, rows: int, per_turn: int, turns: int) -> tuple[ol.Geometry, float]:
    """At pitch 1, and its length."""
    angles, feed = np.arange(per_turn * turns) * 360 / per_turn, 100 * rows / columns
    geometry = ol.Geometry.helical(
        angles_deg=angles,
        feed_per_turn=feed,
        rows=rows,
        columns=columns,
        pixel_size=200 / columns,
        **_SCANNER,
    )
    return geometry, feed * turns


def _compare(path: Path, device: str, picture: Path) -> dict[str, Any]:
    ol.reconstruct(path, bin=4, slabs=2, iterations=1, device=device)  # Loads the kernels.
    results, seconds = [], []
    for count in (1, SLABS):
        started = np.array([perf_counter(), process_time()])
        results.append(ol.reconstruct(path, slabs=count, device=device, threads=1))
        seconds.append([perf_counter(), process_time()] - started)
    whole, slabs = (result.volume / _HU - 1000 for result in results)
    error, inside = slabs - whole, whole > -700
    counts = np.maximum(inside.sum(axis=(1, 2)), 1)
    squares, means = ((part * inside).sum(axis=(1, 2)) / counts for part in (error**2, error))
    middle = whole.shape[1] // 2
    greys = [part[::-1, middle] / width + 0.5 for part, width in ((whole, 100), (slabs, 100), (error, 4))]
    Image.fromarray((255 * np.hstack(greys).clip(0, 1)).astype(np.uint8).repeat(3, 0).repeat(3, 1)).save(
        picture
    )
    return {
        "grid": whole.shape,
        "passes": [len(result.history) for result in results],
        "rms_hu": np.average(squares, weights=counts) ** 0.5,
        "worst_slice_rms_hu": squares.max() ** 0.5,
        "greatest_step_of_mean_hu": np.abs(np.diff(means)).max(),
        "one_piece_seconds": seconds[0][0],
        "time_ratio": seconds[1][0] / seconds[0][0],
        "cpu_time_ratio": seconds[1][1] / seconds[0][1],
    }


def _limited(limit: int, *arguments: object) -> subprocess.Popen[str]:
    """The command under ``ulimit -v``, which Windows lacks."""
    import resource

    return subprocess.Popen(
        [*_COMMAND, *map(str, arguments)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (limit, limit)),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def _memory_facts(scan: Path, limit: int) -> dict[str, Any]:
    return json.loads(_limited(limit, "info", scan, "--json", "--device", "cpu").communicate()[0])["memory"]


def _watched(process: subprocess.Popen[str], folder: Path | None = None, count: int = 0) -> int:
    """Its peak. It is killed once so many slabs are in that folder."""
    peak = 0
    while process.poll() is None:
        peak = max(peak, peak_bytes(process.pid))
        if folder and len(list(folder.glob("volume-*.slab"))) >= count:
            sleep(1)
            process.kill()
        sleep(0.05)
    return peak


def _trial(scan: Path) -> dict[str, Any]:
    generous = psutil.virtual_memory().available // 2
    free = _memory_facts(scan, generous)
    needed = free.get("one_piece_bytes", free["peak_bytes"])
    limit = generous - free["room_bytes"] + int(needed / _OVER_THE_ROOM)
    planned, out = _memory_facts(scan, limit), scan.with_name("large-volume.h5")
    if "slabs" not in planned:
        raise ol.InputError(f"no slab fits under the trial's limit: {planned}. Lengthen its helix.")
    line, folder = ("reconstruct", scan, "-o", out, "--device", "cpu"), out.with_name(f"{out.name}.slabs")
    started = perf_counter()
    peak = _watched(first := _limited(limit, *line), folder, planned["slabs"] // 2)
    kept, left_output = len(list(folder.glob("volume-*.slab"))), out.exists()
    peak = max(peak, _watched(second := _limited(limit, *line, "--resume")))
    said = [process.communicate()[1] for process in (first, second)]
    if first.returncode >= 0 or second.returncode:
        raise RuntimeError("".join(said))
    with h5py.File(out) as file:
        count, height, width = file["volume"].shape
        rod = np.median(file["volume"][:, height // 2, width // 8 : -width // 8], axis=1) / _HU - 1000
    return {
        "grid": (count, height, width),
        "one_piece_bytes": needed,
        "room_bytes": planned["room_bytes"],
        "needed_over_room": needed / planned["room_bytes"],
        "planned_peak_bytes": planned["peak_bytes"],
        "measured_peak_bytes": peak,
        "slabs_kept_at_the_kill": kept,
        "slabs_solved_on_resuming": said[1].count("\nSlab "),
        "killed_job_left_output": left_output,
        "water_hu": np.median(rod),
        "seconds": perf_counter() - started,
    }


def run(scale: float, device: str, out: Path, only: list[str] | None = None) -> dict[str, Any]:
    """The parts are axial, helical and limit. A picture shows one piece and slabs within ±50 HU, and their
    difference within ±2 HU. The limit is tried on the CPU and at one size, since the program has its own."""
    size, results = round(160 * scale), {}
    angles = np.arange(size) * 360 / size
    axial = ol.Geometry.axial(angles_deg=angles, rows=size, columns=size, pixel_size=200 / size, **_SCANNER)
    with tempfile.TemporaryDirectory(dir=out) as folder:
        scan = Path(folder) / "scan.h5"
        for name, (geometry, height) in {
            "axial": (axial, 120),
            "helical": _helix(round(96 * scale), 12, 121, 24),
        }.items():
            if name in (only or [name]):
                write_simulated(scan, geometry, _phantom(height))
                results[name] = _compare(scan, device, out / f"slabs-{name}.png")
        if "limit" in (only or ["limit"]):
            geometry, height = _helix(128, 12, 32, 340)
            write_simulated(scan, geometry, _phantom(height, 200))
            results["limit"] = _trial(scan)
    return results

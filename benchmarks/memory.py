"""The planned peak memory of ``oslalm reconstruct`` against the measured one."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

from oslalm_gpu import Geometry, write_scan
from oslalm_gpu.simulate.scanning import Dose, add_noise
from oslalm_gpu.simulate.shapes import line_integrals

from .commands import measured
from .workloads import PHANTOM, clinical

SIZES = (0.4, 0.65, 0.9)
"""Times the paper's scanner at half resolution."""
TOLERANCE = 0.15


def write_simulated(path: Path, geometry: Geometry, shapes: Sequence[Any] = PHANTOM) -> None:
    write_scan(path, add_noise(line_integrals(shapes, geometry, 1), geometry, Dose(photons=1e5)), True)


def compare(scan: Path, flags: Sequence[object]) -> dict[str, Any]:
    line = [sys.executable, "-m", "oslalm_gpu", "info", str(scan), "--json", *map(str, flags)]
    facts = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)
    _, (process,) = measured(["reconstruct", scan, "-o", scan.with_name("volume.h5"), "--overwrite", *flags])
    rays, shape = [facts["geometry"][key] for key in ("views", "rows", "columns")], facts["plan"]["shape"]
    planned, peak = facts["memory"]["peak_bytes"], process["peak_bytes"]
    return {
        "rays": rays,
        "grid": shape,
        "planned_bytes": planned,
        "measured_bytes": peak,
        "planned_over_measured": planned / peak,
        "allowed_bytes": 8 * prod(rays) + 40 * prod(shape) + 500_000_000,
        "allowed_bytes_solved": 8 * prod(rays) + 40 * prod(facts["plan"]["solved_shape"]) + 500_000_000,
    }


def run(scale: float, device: str, out: Path) -> dict[str, Any]:
    """``allowed_bytes`` is two sinograms, ten volumes and 0.5 GB; ``…_solved`` counts the margin."""
    cases = {}
    with tempfile.TemporaryDirectory(dir=out) as folder:
        scan = Path(folder) / "scan.h5"
        for size in (scale * size for size in SIZES):
            for name, work in (
                ("axial", clinical("flat", 64, 1, 1, 0, 246, size)),
                ("helical", clinical("curved", 16, 1, 5, 20, 246, size)),
            ):
                write_simulated(scan, work.geometry)
                cases[f"{name} {size:.2f}"] = compare(scan, ["--iterations", 1, "--device", device])
    return {
        "cases": cases,
        "within_tolerance": all(
            abs(case["planned_over_measured"] - 1) <= TOLERANCE for case in cases.values()
        ),
        "within_allowance": all(case["measured_bytes"] <= case["allowed_bytes"] for case in cases.values()),
    }

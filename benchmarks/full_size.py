"""The paper's scans by the plain command: the shoulder until it has settled, the others for one pass."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import oslalm_gpu as ol
from oslalm_gpu.report.planes import write_preview
from oslalm_gpu.simulate.scanning import simulate

from .commands import measured
from .paper_scans import SCANS


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> dict[str, Any]:
    """The simulated scans stay in ``out``, for the next run."""
    figures = {}
    for name in only or SCANS:
        scan, grid = out / f"{name}-{scale:g}.h5", SCANS[name].grid_settings(scale)
        if not scan.exists():
            ol.write_scan(scan, simulate(SCANS[name].tables(scale)))
        flags = ["--shape", *grid["shape"], "--voxel-size", *grid["voxel_size"], "--device", device]
        with tempfile.TemporaryDirectory(dir=out) as folder:
            volume = Path(folder, "volume.h5")
            passes = [] if name == "shoulder" else ["--iterations", 1]
            seconds, (process,) = measured(["reconstruct", scan, "-o", volume, *flags, *passes])
            result = ol.read_volume(volume)
        write_preview(out / f"{name}-{scale:g}.png", result)
        figures[name] = {
            "seconds": seconds,
            "passes": len(result.history),
            "seconds_a_pass": result.history[-1].seconds / len(result.history),
            "subsets": [record.subsets for record in result.history],
            "changes_hu": [round(record.change_hu, 2) for record in result.history],
            "peak_gb": process["peak_bytes"] / 1e9,
        }
        print(name, figures[name], flush=True)
    return figures

"""``oslalm demo``: a low-dose helical scan of the abdomen phantom, by FBP and by the default solver."""

from pathlib import Path

from ..core.messages import note
from ..pipeline.reconstruct import reconstruct
from ..simulate.scanning import simulate
from .pictures import write_comparison
from .scans import check_named_output

_SCAN = {
    "geometry": {
        "views": 900,
        "views_per_turn": 360,
        "rows": 16,
        "columns": 320,
        "pixel_size": 3.4,
        "axis_column": 159.25,
        "feed_per_turn": 28,
    },
    "phantom": {"name": "abdomen"},
    "noise": {"photons": 400_000, "bowtie": 1.5},
}


def run_demo(output: Path, overwrite: bool) -> None:
    check_named_output(output, (".png",), overwrite, [])
    note("Simulating a noisy helical scan of an abdomen phantom.")
    scan = simulate(_SCAN)
    note("First by filtered back-projection:")
    results = {"FBP": reconstruct(scan, algorithm="fbp")}
    note("Now by SPDHG, the default solver:")
    results["SPDHG"] = reconstruct(scan)
    write_comparison(output, results, "A simulated low-dose helical scan")
    note(f"Wrote {output}.")

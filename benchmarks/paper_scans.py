"""The paper's three scans from ``configs``, at any scale."""

import tomllib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from oslalm_gpu.simulate.scanning import Scanner

CONFIGS = Path(__file__).parent.parent / "configs"


@dataclass(frozen=True)
class PaperScan:
    config: str
    slices: int
    across: int
    voxel: float
    subsets: tuple[int, ...]
    """The subset counts that the paper tries; the middle one is its choice."""

    def tables(self, scale: float) -> dict[str, Any]:
        """``scale`` times the rows, columns and views, over the same field. The photons in a pixel stay
        as they are, and with them the noise in a line integral."""
        tables = tomllib.loads((CONFIGS / f"{self.config}.toml").read_text("utf-8"))
        full = asdict(Scanner(**tables["geometry"]))
        counts = {
            key: max(round(full[key] * scale), 1) for key in ("views", "views_per_turn", "rows", "columns")
        }
        tables["geometry"] = (
            full
            | counts
            | {
                "pixel_size": [size / scale for size in full["pixel_size"]],
                "axis_column": (counts["columns"] - 1) / 2 + 1.25,
            }
        )
        return tables

    def grid_settings(self, scale: float) -> dict[str, Any]:
        return {
            "shape": (max(round(self.slices * scale), 1), *[round(self.across * scale)] * 2),
            "voxel_size": (0.625 / scale, self.voxel / scale, self.voxel / scale),
        }


SCANS = {
    "shoulder": PaperScan("shoulder", 109, 512, 500 / 512, (20, 40, 80)),
    "performance": PaperScan("performance-phantom", 90, 1024, 500 / 1024, (24,)),
    "abdomen": PaperScan("abdomen", 239, 600, 500 / 512, (10, 20, 40)),
}

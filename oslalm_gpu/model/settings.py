"""The settings of a reconstruction. Each is a flag, a config key and a keyword of ``reconstruct``."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ..core.errors import InputError
from ..core.options import Options, option
from ..core.table import Row, added_options
from . import priors
from .penalty import Potential

Algorithm = Literal["spdhg", "os-lalm", "os-sqs", "os-nes05", "os-rnes05", "fista", "fbp"]
VOLUME_SETTINGS = ("start", "support", "reference", "reference_region")
_RELATIVES = "os-lalm", "spdhg"
"""One name once covered both, so each takes the other's settings, and ``solver`` decides between them."""
ProjectorModel = Literal["auto", "footprint", "joseph"]


@dataclass(frozen=True)
class GridSettings(Options):
    """Grid"""

    shape: tuple[int, int, int] | None = option(
        None, "Voxels to return. Default: the well-sampled region.", metavar="NZ NY NX", minimum=1
    )
    voxel_size: tuple[float, float, float] | None = option(
        None, "Voxel edges in mm. Default: a pixel, scaled to the axis.", metavar="DZ DY DX", above=0
    )
    center: tuple[float, float, float] | None = option(
        None, "The grid's centre in mm. Default: the middle of the scanned range.", metavar="Z Y X"
    )
    margin: bool = option(True, "Also solve for whatever else the rays cross, and crop it away.")
    oversample: int = option(
        1, "Solve on voxels this many times finer, and average them.", minimum=1, maximum=8
    )
    match_resolution: bool = option(
        True, "Bin and blur the data to the voxels' resolution, so that edges do not ring."
    )


@dataclass(frozen=True)
class ObjectiveSettings(Options):
    """Objective"""

    strength: float = option(1.0, "Multiplies β: higher is smoother.", metavar="S", minimum=0)
    beta: float | None = option(None, "β in mm², before the strength. Default: from the scan.", minimum=0)
    delta: float | None = option(
        None, "δ in 1/mm: steps above it are edges. Default: from the scan.", above=0
    )
    weighting: Literal["auto", "counts", "uniform"] | None = option(
        None,
        "How rays are weighed: auto adds the model's error to their variance, and counts takes the "
        "weights as given. Default: auto, or counts with the paper's schedule and settings.",
        metavar="auto|counts|uniform",
    )
    ring_strength: float | None = option(
        None,
        "Multiplies the size of the pixels' offsets that are estimated with the image: higher removes more "
        "rings, and 0 none. Default: 1, if the scan has stripes.",
        metavar="S",
        minimum=0,
        maximum=100,
    )
    detector_blur: float | Literal["auto"] = option(
        0.0,
        "Undo a Gaussian blur of the projections: its σ in pixels after binning, or auto to measure it.",
        metavar="PIXELS|auto",
        minimum=0,
        maximum=5,
    )
    potential: Potential = option("fair", "The penalty's potential; tv runs the high-memory os-lalm.")
    lower: float = option(0.0, "The least attenuation in 1/mm; -inf for no bound.", minimum=-math.inf)
    upper: float = option(math.inf, "The greatest attenuation in 1/mm.", maximum=math.inf)
    support: Any = option(None, "A volume on the grid; voxels where it is 0 stay 0.", metavar="FILE")
    mu_water: float | None = option(
        None, "Water's attenuation in 1/mm, for HU. Default: the scan's.", above=0
    )


@dataclass(frozen=True)
class SolverSettings(Options):
    """Solver"""

    algorithm: Algorithm = option(
        "spdhg",
        "The solver: spdhg is a stochastic primal-dual method, os-lalm the paper's, and fbp the analytic "
        "image alone.",
    )
    iterations: int | None = option(
        None, "Run exactly this many passes. Default: until the image has settled.", metavar="N", minimum=0
    )
    subsets: int | None = option(None, "Ordered subsets. Default: from the geometry.", metavar="M", minimum=1)
    start: Any = option(
        None, "A volume on the grid to start from. Default: the analytic one.", metavar="FILE"
    )
    schedule: Literal["fast", "paper"] | None = option(
        None,
        "paper runs os-lalm exactly as in the paper, with its weighting. fast is an older name for spdhg.",
    )
    rho: float | None = option(None, "A fixed ρ for os-lalm. Default: continuation.", above=0)
    inner_steps: int = option(1, "FISTA steps in each image update of os-lalm.", minimum=1)
    relaxation: float | None = option(
        None, "Over-relaxation in os-lalm. Default: none.", minimum=1, maximum=1.9999
    )
    barzilai_borwein: bool = option(False, "Scale the diagonal by Barzilai-Borwein, in os-lalm.")
    gamma: float = option(
        0.005, "OS-rNes05's growth of the curvature, in medians of the diagonal.", minimum=0
    )
    eta: float | None = option(None, "The penalty on the split differences for tv, in medians of D.", above=0)
    smoothing: float = option(0.0, "For fbp: a Gaussian blur, as its σ in detector pixels.", minimum=0)


@dataclass(frozen=True)
class RefinementSettings(Options):
    """Refinement"""

    refine: Literal["shifts", "motion", "both"] | None = option(
        None,
        "Correct the geometry from the data: each view's detector shift, the object's rigid motion, or both.",
        metavar="shifts|motion|both",
    )


@dataclass(frozen=True)
class HistorySettings(Options):
    """History"""

    record_cost: bool = option(False, "Record the cost after each pass, for one more projection.")
    reference: Any = option(None, "A volume on the grid; record the RMS difference from it.", metavar="FILE")
    reference_region: Any = option(
        None, "A volume on the grid, not 0 where the difference counts. Default: the object.", metavar="FILE"
    )


@dataclass(frozen=True)
class DeviceSettings(Options):
    """Device"""

    device: str = option("auto", "Where to compute.", metavar="auto|cpu|cuda|cuda:N")
    threads: int | None = option(
        None, "CPU threads. Default: all cores.", metavar="N", minimum=1, maximum=4096
    )
    projector: ProjectorModel = option("auto", "The projector's model. Default: the fastest that fits.")
    back_projector: Literal["auto", "gather", "astra"] = option(
        "auto",
        "On a GPU, for a curved detector: ours, which repeats exactly, or ASTRA's. Default: the faster.",
        metavar="auto|gather|astra",
    )


@dataclass(frozen=True)
class MemoryOptions(Options):
    """Large jobs"""

    memory: float | None = option(
        None, "Plan as if only this much memory were free on each machine.", metavar="GB", above=0
    )


@dataclass(frozen=True)
class JobOptions(MemoryOptions):
    """Large jobs"""

    dry_run: bool = option(False, "Show the grid, the settings, the peak memory and the time, and stop.")
    checkpoint: Path | None = option(
        None, "Where the run's state is saved. Default: OUT.checkpoint.", metavar="FILE"
    )
    checkpoint_seconds: float = option(
        600.0,
        "Save the state this often; 0 after every pass, inf only when stopped.",
        metavar="T",
        minimum=0,
        maximum=math.inf,
    )
    resume: bool = option(False, "Go on from the checkpoint and the finished slabs, if any.")
    slabs: int | None = option(
        None, "Solve in N slabs along z. Default: as many as the memory needs.", metavar="N", minimum=1
    )
    mpi: bool = option(False, "Share the job among the ranks that mpiexec or srun has started.")


if TYPE_CHECKING:

    class PriorSettings(Options): ...

else:
    PriorSettings = added_options("Prior", priors.PRIORS)


@dataclass(frozen=True)
class Settings(
    DeviceSettings,
    HistorySettings,
    RefinementSettings,
    SolverSettings,
    PriorSettings,
    ObjectiveSettings,
    GridSettings,
):
    # No flag can give a function, so it stands outside the groups.
    denoiser: Callable[[Any], Any] | None = option(
        None,
        "A plug-and-play prior in the penalty's place, called once a pass: from a float32 volume (z, y, x) "
        "in 1/mm, with its margin, to one of the same shape.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise InputError(f"lower is {self.lower:g} and upper is {self.upper:g}; put lower below upper.")
        if self.potential == "tv" and self.algorithm not in (*_RELATIVES, "fbp"):
            raise InputError(f"{self.algorithm} needs a smooth potential; use os-lalm for tv.")
        if self.potential == "tv" and (self.barzilai_borwein or self.inner_steps > 1):
            raise InputError("tv has an image update of its own; leave out barzilai_borwein and inner_steps.")
        for name, users in _ONLY_FOR.items():
            if name in self.changed() and self.algorithm not in users:
                raise InputError(
                    f"{name} has no effect on {self.algorithm}; leave it out, or use {users[0]}."
                )
        if self.algorithm == "fista" and (self.subsets or 1) > 1:
            raise InputError("fista uses one subset; leave subsets out, or use os-nes05.")
        if prior := self.prior.switch:
            if self.solver != "spdhg" or self.potential != "fair" or self.record_cost:
                raise InputError(
                    f"a {prior} replaces the penalty, in the default solver. Leave out algorithm, potential, "
                    "record_cost and the paper's settings."
                )
            if self.strength == 0 or self.beta == 0:
                raise InputError(f"with a strength or beta of 0, the {prior} has no effect; give more.")

    def analytic(self, **changes: Any) -> "Settings":
        """FBP on the same grid and device."""
        kept = ("shape", "voxel_size", "center", "mu_water", *DeviceSettings.kinds())
        return Settings(algorithm="fbp", **{name: getattr(self, name) for name in kept} | changes)

    @property
    def prior(self) -> Row:
        return next(row for row in priors.PRIORS if row.is_on(self))

    @property
    def papers_own(self) -> list[str]:
        """The settings that are given and ask for the paper's solver and weighting, whatever else is."""
        asked = {
            "schedule": self.schedule == "paper",
            "rho": self.rho,
            "inner_steps": self.inner_steps > 1,
            "barzilai_borwein": self.barzilai_borwein,
            "potential": self.potential == "tv",
        }
        return [name for name, is_given in asked.items() if is_given]

    @property
    def solver(self) -> Algorithm:
        """What runs. Stored settings of older releases call SPDHG os-lalm, with the schedule fast."""
        if self.algorithm not in _RELATIVES:
            return self.algorithm
        if self.papers_own:
            return "os-lalm"
        return "spdhg" if self.schedule == "fast" or self.prior.switch else self.algorithm


_ONLY_FOR = {
    **dict.fromkeys(("rho", "inner_steps", "relaxation", "barzilai_borwein", "eta"), _RELATIVES),
    "gamma": ("os-rnes05",),
    "smoothing": ("fbp",),
}

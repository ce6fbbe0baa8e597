"""The method that the settings come to. All later stages ask this, and none the settings' names."""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.messages import note
from ..core.table import Row
from ..model.geometry import Orbit
from ..model.settings import Algorithm, HistorySettings, ObjectiveSettings, Settings
from .subsets import fast_subsets, paper_subsets

_NOT_FOR_FBP = (
    *(ObjectiveSettings.kinds().keys() - {"mu_water"}),
    *HistorySettings.kinds(),
    *("iterations", "subsets", "start", "schedule"),
)


@dataclass(frozen=True)
class Method:
    solver: Algorithm
    prior: Row
    weighting: str
    subset_rule: Callable[[Orbit], int]
    keeps_duals: bool
    """Whether the back end holds a dual variable for each ray, which is then part of the state."""
    short_weights: bool
    """Whether the weights may be held in 16 bits: they are our own, and only the dual step reads them."""

    @classmethod
    def of(cls, settings: Settings) -> "Method":
        solver, is_spdhg = settings.solver, settings.solver == "spdhg"
        follows_paper = settings.schedule == "paper" or (solver == "os-lalm" and settings.papers_own)
        weighting = settings.weighting or ("counts" if follows_paper else "auto")
        rule = fast_subsets if is_spdhg else _one_subset if solver == "fista" else paper_subsets
        short_weights = is_spdhg and not settings.record_cost and weighting != "counts"
        return cls(solver, settings.prior, weighting, rule, is_spdhg, short_weights)

    @property
    def robust(self) -> bool:
        """Whether the data term allows for the detector's faults. The counts' weights ask for plain PWLS."""
        return self.iterative and self.weighting != "counts"

    @property
    def iterative(self) -> bool:
        return self.solver != "fbp"


def _one_subset(orbit: Orbit) -> int:
    return 1


def note_unused_settings(settings: Settings, on_gpu: bool, has_offsets: bool) -> None:
    """Name those that are given and change nothing. ``Settings`` refuses the ones that contradict others."""
    solver, given = settings.solver, settings.changed()
    if solver != settings.algorithm and settings.schedule is None:
        asked = settings.papers_own[0] if settings.papers_own else settings.prior.switch
        note(f"{solver} runs, since {settings.algorithm} does not take this {asked}.")
    unused = {
        **dict.fromkeys(_NOT_FOR_FBP, "fbp" if solver == "fbp" else None),
        "relaxation": solver == "spdhg" and "spdhg, but on the algorithm os-lalm",
        "eta": settings.potential != "tv" and f"the potential {settings.potential}, but on tv",
        "back_projector": not on_gpu and "the CPU",
    }
    if solver != "fbp":
        unused["delta"] = settings.potential == "quadratic" and "the potential quadratic"
        unused["reference_region"] = settings.reference is None and "a run without a reference"
        unused["schedule"] = settings.schedule == "fast" and solver != "spdhg" and solver
    if settings.ring_strength == 0:  # It turns fix_rings off too.
        unused.pop("ring_strength")
    elif solver != "fbp":
        unused["ring_strength"] = (
            not has_offsets and "a helix, bed positions, a free path or the counts' weights"
        )
    for cause in dict.fromkeys(unused[name] for name in given if unused.get(name)):
        names = [name for name in given if unused.get(name) == cause]
        note(f"{', '.join(names)} {'have' if names[1:] else 'has'} no effect on {cause}.")

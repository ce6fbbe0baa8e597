"""The corrections that a scan gets. Each is a flag, a config key and a keyword of ``read_scan``."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ..core.errors import InputError
from ..core.options import Options, option
from ..core.table import added_options
from ..sources.options import CountOptions
from .chain import CHAIN

VOLTAGES_KV = 10.0, 500.0
"""The range of SpekPy's tungsten anode."""
Filtration = tuple[tuple[str, float], ...]
"""Each layer's element and its thickness in mm."""


if TYPE_CHECKING:
    _Added = Options
else:
    _Added = added_options("Corrections", CHAIN)


@dataclass(frozen=True)
class Corrections(CountOptions, _Added):
    """Corrections

    The ones that ``correct`` makes. Each field is a keyword of ``read_scan``, and is described there.
    """

    fix_outliers: bool = option(True, "Give weight 0 to bad pixels, zingers, lost views and dead borders.")
    fix_drift: bool = option(True, "Level each view's air, if it drifts.")
    fix_rings: bool = option(True, "Remove the pixel offsets that cause rings, if there are any.")
    beam_hardening: Literal["auto"] | tuple[float, ...] | None = option(
        None,
        "Replace each line integral y by C1 y + C2 y² + …; auto estimates them for one material.",
        metavar="auto|C1,C2,…",
    )
    check_geometry: bool = option(
        True, "Warn if the data contradict the stated axis, angles, feed or distances."
    )
    fix_air: bool = option(True, "Check the level of the air, and bring it to 0 if it is plainly off.")
    tube_kv: Literal["auto"] | float | None = option(
        None,
        "The tube's voltage; auto takes the header's. Corrects beam hardening in water and bone, "
        "and gives mu_water.",
        metavar="auto|KV",
        minimum=VOLTAGES_KV[0],
        maximum=VOLTAGES_KV[1],
    )
    filtration: str | None = option(
        None, "All that filters the tube's beam, in mm, as in Al:2.5,Cu:0.1.", metavar="ELEMENT:MM,…"
    )
    fix_scatter: bool = option(False, "Calculate the scatter from a coarse image, and subtract it.")
    scatter_scale: Literal["auto"] | float = option(
        1.0,
        "The scatter over that on a bare detector; about 0.2 behind a grid. auto fits it to soft tissue.",
        metavar="auto|X",
        minimum=0,
        maximum=10,
    )
    fix_metal: bool = option(False, "Find metal, and remove its streaks.")
    metal_threshold: float | None = option(
        None, "The attenuation in 1/mm from which fix_metal sees metal. Default: about 3000 HU.", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.beam_hardening, tuple) and not (self.beam_hardening or (0,))[0] > 0:
            raise InputError(
                f"beam_hardening is {list(self.beam_hardening)}; start with the factor of y, "
                "which is positive, as in 1,0.05 for y + 0.05 y²."
            )
        if self.layers and not (self.tube_kv or self.fix_scatter):
            raise InputError("filtration has no effect alone. Give tube_kv too.")
        if self.scatter_scale != 1 and not self.fix_scatter:
            raise InputError("scatter_scale has no effect alone. Give fix_scatter too.")
        if self.metal_threshold and not self.fix_metal:
            raise InputError("metal_threshold has no effect alone. Give fix_metal too.")

    @property
    def model_the_object(self) -> bool:
        """Whether any of them needs the whole scan, however small the grid."""
        return any(row.whole_scan and row.is_on(self) for row in CHAIN)

    @property
    def layers(self) -> Filtration:
        """Of the ``filtration``."""
        parts = [] if self.filtration is None else re.split("[,+]", self.filtration)
        found = [re.fullmatch(r"\s*([a-z]{1,2})[\s:=]*(\d{0,3}\.?\d+)\s*(mm\s*)?", p.lower()) for p in parts]
        if not all(found):
            raise InputError(
                f"filtration is {self.filtration!r:.60}; give each element and its mm, as in Al:2.5,Cu:0.1."
            )
        return tuple((layer[1].title(), float(layer[2])) for layer in found if layer)

"""The options of turning counts into line integrals."""

from dataclasses import dataclass

from ..core.options import Options, option


@dataclass(frozen=True)
class CountOptions(Options):
    saturation: float | None = option(
        None, "Counts from which a pixel is saturated. Default: the top of the file's range.", above=0
    )
    electronic_noise: float = option(
        0.0, "The detector's noise without X-rays, as its σ in counts.", metavar="SIGMA", minimum=0
    )
    fix_starvation: bool = option(True, "Average counts that drown in noise with their neighbours.")

"""Which solver the settings name."""

from ..model.settings import Settings
from .barzilai_borwein import BarzilaiBorweinLalm
from .base import Solver
from .baselines import Fista, Nesterov, Sqs
from .lalm import Lalm
from .plug_and_play import PlugAndPlay
from .spdhg import Spdhg
from .total_variation import HighMemoryLalm

_BASELINES: dict[str, type[Solver]] = {
    "os-sqs": Sqs,
    "os-nes05": Nesterov,
    "os-rnes05": Nesterov,
    "fista": Fista,
}


def solver_class(settings: Settings) -> type[Solver]:
    if settings.denoiser is not None:
        return PlugAndPlay
    if settings.algorithm in _BASELINES:
        return _BASELINES[settings.algorithm]
    if settings.potential == "tv":
        return HighMemoryLalm
    if settings.barzilai_borwein:
        return BarzilaiBorweinLalm
    return Spdhg if settings.fast else Lalm

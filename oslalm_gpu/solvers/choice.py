"""The solver of a plan."""

from ..plan.plan import Plan
from ..problem.prior import ProximalPrior
from .barzilai_borwein import BarzilaiBorweinLalm
from .base import Solver
from .baselines import Fista, Nesterov, Sqs
from .lalm import Lalm
from .proximal import ProximalSpdhg
from .spdhg import Spdhg
from .total_variation import HighMemoryLalm

_SOLVERS: dict[str, type[Solver]] = {
    "spdhg": Spdhg,
    "os-lalm": Lalm,
    "os-sqs": Sqs,
    "os-nes05": Nesterov,
    "os-rnes05": Nesterov,
    "fista": Fista,
}


def solver_class(plan: Plan) -> type[Solver]:
    if issubclass(plan.method.prior.load(), ProximalPrior):
        return ProximalSpdhg
    if plan.penalty.potential == "tv":
        return HighMemoryLalm
    return BarzilaiBorweinLalm if plan.settings.barzilai_borwein else _SOLVERS[plan.method.solver]


def volume_count(plan: Plan) -> int:
    """All that a run holds: the solver's and the prior's, κ, the diagonal, and the image of the pass
    before."""
    return solver_class(plan).volume_count(plan.settings) + plan.method.prior.load().volume_count + 3

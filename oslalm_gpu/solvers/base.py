"""What the run loop needs of a solver."""

from abc import ABC, abstractmethod
from typing import Any

from ..backends.interface import Volume
from ..problem.problem import Problem


def sum_of_later_changes(change: float, ratio: float) -> float:
    """What the geometric series that follows a change adds up to."""
    ratio = min(max(ratio, 0.5), 0.97)
    return change * ratio / (1 - ratio)


class Solver(ABC):
    """A state and a step. A pass is one step for each subset.

    The constructor makes every allocation. Between steps, ``volumes`` and ``numbers`` are the whole state.
    """

    kept_volumes: tuple[str, ...] = ("x",)
    kept_numbers: tuple[str, ...] = ()
    least_passes = 5
    """``remaining_hu`` is only a guide before so many."""
    rho: float | None = None

    def __init__(self, problem: Problem, start: Volume) -> None:
        """``start`` becomes the solver's own."""
        self.problem, self.images, self.settings = problem, problem.images, problem.plan.settings
        self.subsets = problem.plan.subsets
        self.x, self.spare = start, self.images.zeros()
        self.restarts = 0
        self._clip(self.x, self.x, self.spare, self.spare)

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        """The volumes that it holds, the start included."""
        return 2

    def _clip(self, out: Volume, x: Volume, gradient: Volume, curvature: Volume) -> None:
        self.images.descend(out, x, gradient, curvature, self.problem.kappa, self.problem.box)

    @abstractmethod
    def step(self, position: int) -> None:
        """Advance by the subset at this position in the order."""

    def end_pass(self, change_hu: float) -> None:  # noqa: B027
        """Adapt to how far the pass has moved the image."""

    def remaining_hu(self, changes: list[float]) -> float:
        """An estimate of the distance from the converged image, given each pass's change."""
        if len(changes) < 5:
            return sum_of_later_changes(changes[-1], 0.8)
        # With momentum the changes ebb and flow, so this takes the trend of several passes.
        latest, earlier = max(changes[-2:]), max(*changes[-5:-3], 1e-30)
        return sum_of_later_changes(latest, (latest / earlier) ** (1 / 3))

    @property
    def iterate(self) -> Volume:
        """What a pass has led to. Its changes are measured."""
        return self.x

    def look_ahead(self, before: Volume) -> None:  # noqa: B027
        """Between passes, improve ``image`` from the iterate of a pass before. The state stays as it is."""

    @property
    def image(self) -> Volume:
        """The best estimate."""
        return self.iterate

    def volumes(self) -> dict[str, Volume]:
        return {name: getattr(self, name) for name in self.kept_volumes}

    def numbers(self) -> dict[str, Any]:
        """JSON values."""
        return {name: getattr(self, name) for name in ("subsets", "restarts", *self.kept_numbers)}

    def restore(self, numbers: dict[str, Any]) -> None:
        """Take up what ``numbers`` gave. The caller fills ``volumes``."""
        vars(self).update({name: numbers[name] for name in Solver.numbers(self)})

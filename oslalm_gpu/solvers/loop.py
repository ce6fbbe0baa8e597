"""The one loop that runs every solver: its passes, their records, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import asdict
from time import perf_counter
from typing import Any

from ..backends.interface import Volume
from ..core.errors import InputError
from ..core.messages import note, progress, warn
from ..model.result import PassRecord
from ..plan.coverage import lacks_directions
from .base import Solver
from .distance import distance_hu

_MOST_PASSES, _MOST_STEPS = 100, 1500  # With few subsets, passes are short and more are allowed.
_SETTLED_HU = 1.0
_CREEP_HU = 3.0
"""A pass's change, where directions are missing. Those creep on for hundreds of passes, and from here on
the error of a CT volume, 100 HU or more, fell by under a tenth."""
_GROWTH = 4  # Barzilai-Borwein may lengthen its steps by this much.


class Run:
    """Between any two steps, ``volumes`` and ``numbers`` are its whole state."""

    def __init__(self, solver: Solver, compare: Callable[[], float] | None = None) -> None:
        """``compare`` gives the image's RMS difference from a reference, in HU."""
        self.solver, self.plan, self._compare = solver, solver.problem.plan, compare
        self.history: list[PassRecord] = []
        self._position, self._seconds = 0, 0.0
        self._most_passes = max(_MOST_PASSES, _MOST_STEPS // max(self.plan.subsets, 5))
        self._before = solver.images.zeros()

    def volumes(self) -> dict[str, Volume]:
        return self.solver.problem.volumes() | self.solver.volumes() | {"before": self._before}

    def numbers(self) -> dict[str, Any]:
        """JSON values."""
        return {
            "solver": self.solver.numbers(),
            "history": [asdict(record) for record in self.history],
            "position": self._position,
            "seconds": self._seconds,
        }

    def restore(self, numbers: dict[str, Any]) -> None:
        """Take up what ``numbers`` gave. The caller fills ``volumes``."""
        self.solver.restore(numbers["solver"])
        self.history = [PassRecord(**record) for record in numbers["history"]]
        self._position, self._seconds = numbers["position"], numbers["seconds"]
        if not self._position:
            self.solver.look_ahead(self._before)

    @property
    def finished(self) -> bool:
        if self._position:
            return False
        if (iterations := self.plan.settings.iterations) is not None:
            return len(self.history) >= iterations
        return self._remaining_hu() <= _SETTLED_HU or len(self.history) >= self._most_passes

    def advance(self, halt: Callable[[], bool] | None = None) -> PassRecord | None:
        """Make one pass, or the rest of one. It breaks off before a step if ``halt`` returns True."""
        solver, started, subsets = self.solver, perf_counter(), self.solver.subsets
        if not self._position:
            solver.images.combine(self._before, (1.0, solver.iterate))
        expected = self._expected_passes()
        for position in range(self._position, subsets):
            if halt and halt():
                self._position, self._seconds = position, self._seconds + perf_counter() - started
                return None
            progress("Passes", len(self.history) + position / subsets, expected)
            solver.step(position)
        change = distance_hu(solver.images, self.plan, solver.iterate, self._before, solver.problem.kappa)
        self._check_stable(change)
        solver.end_pass(change)
        solver.look_ahead(self._before)
        self._position, self._seconds = 0, self._seconds + perf_counter() - started
        record = PassRecord(
            iteration=len(self.history) + 1,
            seconds=self._seconds,
            subsets=subsets,
            rho=solver.rho,
            restarts=solver.restarts,
            change_hu=change,
            cost=solver.problem.cost(solver.image) if self.plan.settings.record_cost else None,
            reference_rms_hu=self._compare() if self._compare else None,
            remaining_hu=solver.remaining_hu([*(record.change_hu for record in self.history), change]),
        )
        self.history.append(record)
        return record

    def complete(
        self, after_pass: Callable[[PassRecord], object] | None = None, halt: Callable[[], bool] | None = None
    ) -> None:
        """Make passes until the run is finished, or ``after_pass`` or ``halt`` returns True."""
        while not self.finished:
            record = self.advance(halt)
            if record is None or (after_pass and after_pass(record) is True):
                break
        else:
            self._report_stop()
        progress("Passes", 1, 1)

    def _expected_passes(self) -> float:
        if (iterations := self.plan.settings.iterations) is not None:
            return iterations
        left = self._remaining_hu() / _SETTLED_HU
        more = (
            max(8 - len(self.history), 3) if math.isinf(left) else math.ceil(2.5 * math.log(max(left, 1.01)))
        )
        return min(len(self.history) + more, self._most_passes)

    def _remaining_hu(self) -> float:
        if len(self.history) < self.solver.least_passes:
            return math.inf
        changes = [record.change_hu for record in self.history]
        remaining = self.solver.remaining_hu(changes)
        if self.plan.method.keeps_duals and lacks_directions(self.plan.orbit):
            return min(remaining, _SETTLED_HU * max(changes[-2:]) / _CREEP_HU)
        return remaining

    def _check_stable(self, change: float) -> None:
        changes = [record.change_hu for record in self.history]
        typical = self.plan.statistics.attenuation / self.plan.hu
        # A stable run's changes fall after its second pass. A box can hold an unstable one at a high level.
        grown = len(changes) >= 2 and change > max(_GROWTH * max(changes[:2]), 0.05 * typical)
        fallen = 0.5**self.plan.sharpness * max(changes[:2], default=0.0)  # Undoing a blur takes longer.
        grown |= len(changes) >= 7 and min(change, changes[-2]) > max(fallen, 0.05 * typical)
        if math.isfinite(change) and not grown:
            return
        settings = self.plan.settings
        remedies = [f"lower subsets from {self.solver.subsets}"] * (self.solver.subsets > 1)
        remedies += ["lower relaxation"] * bool(settings.relaxation) + ["raise rho"] * bool(settings.rho)
        remedy = (
            self.solver.problem.prior.remedy or ", or ".join(remedies) or "leave the solver at its defaults"
        )
        raise InputError(
            f"{self.plan.method.solver} diverges with these settings: pass {len(changes) + 1} changed the "
            "image "
            f"by {change:.3g} HU. To make it stable, {remedy}."
        )

    def _report_stop(self) -> None:
        if self.plan.settings.iterations is not None:
            return
        if self._remaining_hu() <= _SETTLED_HU:
            note(f"The image has settled after {len(self.history)} passes.")
        else:
            warn(
                f"The image has not settled after {len(self.history)} passes, and still changes by "
                f"{max(record.change_hu for record in self.history[-2:]):.2g} HU a pass. "
                "Raise the strength, or ask for more iterations.",
                "unsettled",
            )

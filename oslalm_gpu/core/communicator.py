"""The processes that carry out one job together."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from .errors import InputError, RunError

Value = TypeVar("Value")


class Communicator:
    """This class is one process alone; ``distributed.mpi`` has that of several.

    All members make the same calls in the same order.
    """

    rank, size = 0, 1

    @property
    def is_root(self) -> bool:
        """Whether this is the member that speaks and writes."""
        return self.rank == 0

    def gather(self, value: Value) -> list[Value]:
        """Every member's value, by rank."""
        return [value]

    def total(self, part: np.ndarray) -> np.ndarray:
        """The sum of the members' arrays, with the same bits for all."""
        return part

    def collect(self, pieces: Iterable[Value]) -> Iterator[Value]:
        """All members' pieces for the root, one at a time, and none for the others. Exhaust it."""
        return iter(pieces)

    def exchange(
        self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray], kind: str = "scan"
    ) -> None:
        """Send arrays to these ranks, and fill contiguous ones from those. Only they take part.

        The traffic is counted by ``kind``.
        """
        for rank, array in incoming.items():
            array[...] = outgoing[rank]

    def from_root(self, work: Callable[[], Value]) -> Value:
        """Only the root does the work. All get its answer, or its refusal, so that none is left waiting."""
        answer: Any = None
        refusal = None
        if self.is_root:
            try:
                answer = work()
            except (InputError, RunError) as error:
                refusal = error
        answer, refusal = self.gather((answer, refusal))[0]
        if refusal:
            raise refusal
        return answer

    def any(self, flag: bool) -> bool:
        return bool(self.total(np.array([float(flag)]))[0])


ALONE = Communicator()

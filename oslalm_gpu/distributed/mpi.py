"""A communicator of MPI ranks."""

import os
import pickle
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain
from time import monotonic, sleep
from typing import Any, NoReturn

import numpy as np

from ..core.communicator import ALONE, Communicator, Value
from ..core.errors import InputError

_READY, _ARRAYS, _FAILURE = range(3)
_SPIN_SECONDS, _NAP_SECONDS = 2e-4, 1e-3
_ELECTION_SECONDS = 0.3
_LAUNCHED_AS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_let_others_run = getattr(os, "sched_yield", lambda: None)


def _library() -> Any:
    try:
        from mpi4py import MPI
    except ModuleNotFoundError:
        raise InputError('mpi needs mpi4py. Install the extra: pip install "oslalm-gpu[mpi]".') from None
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        remedy = (
            "Install Microsoft MPI or Intel MPI."  # PyPI's mpich installs there too, but is empty.
            if sys.platform == "win32"
            else "Load your system's, or pip install mpich."
        )
        raise InputError(f"mpi4py finds no MPI library ({cause}). {remedy}") from None
    return MPI


def _packed(value: Any) -> np.ndarray:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)


class MpiCommunicator(Communicator):
    def __init__(self, communicator: Any = None) -> None:
        """Of all ranks, unless a communicator names some."""
        self._mpi = _library()
        self._world = (communicator or self._mpi.COMM_WORLD).Dup()
        self.rank, self.size = self._world.rank, self._world.size
        self.sent_bytes: Counter[str] = Counter()
        if self._mpi.COMM_WORLD.size == 1 and any(os.environ.get(name, "1") != "1" for name in _LAUNCHED_AS):
            raise InputError(
                "several processes were started, but MPI sees each alone. Start them with the mpiexec of "
                "the MPI library that mpi4py uses, or give srun that library's --mpi."
            )

    def _meet(self, *requests: Any) -> None:
        """Wait for ranks that may be long in coming. MPI's own wait would keep a core busy, and signals
        from their handlers."""
        started = monotonic()
        while not self._mpi.Request.Testall(requests):
            if (waited := monotonic() - started) > _SPIN_SECONDS:
                sleep(min(waited / 20, _NAP_SECONDS))

    def _move(self, *requests: Any) -> None:
        """Wait for data from ranks that have come. It moves only while both sides ask, so neither naps."""
        while not self._mpi.Request.Testall(requests):
            _let_others_run()

    def gather(self, value: Value) -> list[Value]:
        own, sizes = _packed(value), np.empty(self.size, np.int64)
        size = np.array([own.size], np.int64)
        self._meet(self._world.Iallgather(size, sizes))
        everything = np.empty(sizes.sum(), np.uint8)
        self._move(self._world.Iallgatherv(own, (everything, sizes)))
        return [pickle.loads(part.data) for part in np.split(everything, np.cumsum(sizes)[:-1])]

    def total(self, part: np.ndarray) -> np.ndarray:
        own = np.array(part, order="C")
        out = np.empty_like(own)
        self._meet(self._world.Ibarrier())
        # Allreduce may add in another order on each rank.
        self._move(self._world.Ireduce(own, out))
        self._move(self._world.Ibcast(out))
        return out

    def collect(self, pieces: Iterable[Value]) -> Iterator[Value]:
        if not self.is_root:
            for parcel in chain(map(_packed, pieces), [np.empty(0, np.uint8)]):
                self.exchange({0: np.array([parcel.size], np.int64)}, {}, "results")
                self.exchange({0: parcel}, {}, "results")
            return
        yield from pieces
        for rank in range(1, self.size):
            while (parcel := self._receive(rank)).size:
                yield pickle.loads(parcel.data)

    def _receive(self, rank: int) -> np.ndarray:
        self.exchange({}, {rank: (size := np.empty(1, np.int64))})
        self.exchange({}, {rank: (parcel := np.empty(size[0], np.uint8))})
        return parcel

    def exchange(
        self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray], kind: str = "scan"
    ) -> None:
        world, nothing = self._world, np.empty(0, np.uint8)
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        partners = (outgoing.keys() | incoming.keys()) - {self.rank}
        sending = {rank: np.ascontiguousarray(outgoing[rank]) for rank in partners & outgoing.keys()}
        self.sent_bytes[kind] += sum(array.nbytes for array in sending.values())
        self._meet(*(call(nothing, rank, _READY) for rank in partners for call in (world.Irecv, world.Isend)))
        self._move(
            *(world.Irecv(incoming[rank], rank, _ARRAYS) for rank in partners & incoming.keys()),
            *(world.Isend(array, rank, _ARRAYS) for rank, array in sending.items()),
        )

    def fail(self, message: str, status: int) -> NoReturn:
        """End every rank. However many fail, one of them prints its message."""
        world, speaks = self._world, not self._has_failed(range(self.size))
        if speaks:
            notices = [world.isend(None, rank, _FAILURE) for rank in range(self.size) if rank != self.rank]
            deadline = monotonic() + _ELECTION_SECONDS
            while speaks and monotonic() < deadline:
                self._mpi.Request.Testall(notices)
                speaks = not self._has_failed(range(self.rank))
                sleep(_NAP_SECONDS)
        if speaks:
            print(message, file=sys.stderr, flush=True)
        # The launcher needs a moment to pass the message on.
        sleep(_ELECTION_SECONDS * (1 if speaks else 30))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
        self._mpi.COMM_WORLD.Abort(status)
        os._exit(status)

    def _has_failed(self, ranks: range) -> bool:
        # A first probe may only set the message moving.
        return any(self._world.iprobe(rank, _FAILURE) for _ in range(3) for rank in ranks)


@cache
def open_communicator(mpi: bool) -> Communicator:
    return MpiCommunicator() if mpi else ALONE

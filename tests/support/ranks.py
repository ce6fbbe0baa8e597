"""Ranks as threads of one process, which start far sooner than MPI's."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from queue import Queue
from threading import Barrier, BrokenBarrierError, Lock

from oslalm_gpu.core.communicator import Communicator

_PATIENCE_SECONDS = 120


class ThreadTeam(Communicator):
    def __init__(self, rank, slots, barrier, post):
        self.rank, self.size, self._slots, self._barrier, self._post = rank, len(slots), slots, barrier, post

    def gather(self, value):
        self._slots[self.rank] = value
        self._barrier.wait()
        values = list(self._slots)
        self._barrier.wait()
        return values

    def total(self, part):
        return sum(self.gather(part))

    def collect(self, pieces):
        everyones = self.gather(list(pieces))
        return iter([piece for part in everyones for piece in part] if self.is_root else [])

    def exchange(self, outgoing, incoming, kind="scan"):
        for rank, array in outgoing.items():
            self._post(self.rank, rank).put(array.copy())
        for rank, array in incoming.items():
            array[...] = self._post(rank, self.rank).get(timeout=_PATIENCE_SECONDS)


def on_ranks(count, work):
    """What ``work(communicator)`` gives on each."""
    slots, barrier, queues, lock = (
        [None] * count,
        Barrier(count, timeout=_PATIENCE_SECONDS),
        defaultdict(Queue),
        Lock(),
    )

    def post(*between):
        with lock:
            return queues[between]

    def member(rank):
        try:
            return work(ThreadTeam(rank, slots, barrier, post))
        except BrokenBarrierError:  # Another has failed, and that is the error to show.
            return None
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(count) as pool:
        results = list(pool.map(member, range(count)))
    assert not barrier.broken
    return results

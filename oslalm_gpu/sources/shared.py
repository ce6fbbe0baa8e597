"""A source that a job's processes work through together, each on a run of the views."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..core.arrays import Indices, chunks
from ..core.communicator import ALONE, Communicator
from ..model.geometry import Geometry
from ..model.scan import Scan
from ..projections.inpaint import fill_gaps
from .source import ALL, Source, Views, numbers_of

Value = TypeVar("Value")
BLOCK_SAMPLES = 1 << 21
"""The rays that are read at once: 16 MB, and enough to keep many threads busy."""
VIEWS_A_HALO_VIEW = 8  # So that halos add at most a quarter to the reading.


@dataclass(frozen=True, eq=False)
class Share:
    """One process's part of the views."""

    geometry: Geometry
    """Of the whole scan."""
    own: slice
    """The views that this process answers for. The processes' runs follow each other."""
    held: slice
    """The views that it keeps in memory: its own, and a few on each side for work that needs neighbours."""
    communicator: Communicator = ALONE

    @classmethod
    def alone(cls, geometry: Geometry) -> Self:
        return cls(geometry, slice(0, geometry.views), slice(0, geometry.views))

    @property
    def own_part(self) -> slice:
        """Where the own views lie among the held ones."""
        return slice(self.own.start - self.held.start, self.own.stop - self.held.start)

    def owned(self, views: Indices) -> Indices:
        return views[(views >= self.own.start) & (views < self.own.stop)]

    def joined(self, part: np.ndarray) -> np.ndarray:
        """The processes' arrays, one after the other along the first axis. A part may be empty."""
        return part if self.communicator.size == 1 else np.concatenate(self.communicator.gather(part))

    def joined_geometry(self, held: Geometry) -> Geometry:
        """The whole of a geometry of which each process has its held views."""
        names = "source", "detector", "u", "v"
        vectors: dict = {name: self.joined(getattr(held, name)[self.own_part]) for name in names}
        return replace(held, **vectors)


class Block(NamedTuple):
    """Whole images, which must not be changed."""

    scan: Scan
    views: Indices
    """Their numbers in the source."""
    own: slice
    """Those of them that are not the halo."""


class SharedSource:
    """All processes call its methods together and get the same values, however many they are."""

    def __init__(self, source: Source, share: Share | None = None) -> None:
        self.source, self._share = source, share or Share.alone(source.geometry)
        self.geometry, self.mu_water, self.metadata = source.geometry, source.mu_water, source.metadata
        self.tables: dict[Any, Any] = {}
        """What ``once_per_source`` keeps."""

    def owned(self, views: Views = ALL) -> Indices:
        """Those of these views that this process reads."""
        return self._share.owned(numbers_of(self, views))

    def blocks(self, views: Views = ALL, halo: int = 0) -> Iterator[Block]:
        """This process's part of these rising views, each with so many neighbours on both sides."""
        own, (count, rows, columns) = self.owned(views), self.geometry.shape
        budget = max(BLOCK_SAMPLES, halo * VIEWS_A_HALO_VIEW * rows * columns)
        for part in chunks(len(own), rows * columns, budget):
            read = np.unique((own[part, None] + np.arange(-halo, halo + 1)).clip(0, count - 1))
            first, last = np.searchsorted(read, own[part][[0, -1]])
            yield Block(self.source.read(read), read, slice(first, last + 1))

    def walk(self, work: Callable[[Block], Value], views: Views = ALL, halo: int = 0) -> list[Value]:
        """What ``work`` makes of all processes' ``blocks``, in the order of the views."""
        results = self._share.communicator.gather(list(map(work, self.blocks(views, halo))))
        return [result for part in results for result in part]

    def table(self, work: Callable[[Block], np.ndarray], views: Views = ALL) -> np.ndarray:
        """A ``walk`` whose results are joined along their first axis."""
        return np.concatenate(self.walk(work, views))

    def total(self, part: np.ndarray) -> np.ndarray:
        """The sum of what the processes have made of their ``blocks``."""
        return self._share.communicator.total(part)

    def decided(self, work: Callable[[], Value]) -> Value:
        """For work on small tables: one process does it, since another processor might round otherwise."""
        return self._share.communicator.from_root(work)

    def read(self, views: Views = ALL, rows: slice = ALL) -> Scan:
        if self._share.communicator.size == 1:
            return self.source.read(views, rows)
        own, geometry = self.owned(views), self.geometry[views, rows]
        values = weights = np.empty((0, *geometry.shape[1:]), np.float32)
        if len(own):
            part = self.source.read(own, rows)
            values, weights = part.line_integrals, part.weights
        joined = self._share.joined
        return Scan(joined(values), geometry, joined(weights), self.mu_water, self.metadata)


def once_per_source(make: Callable[[SharedSource], Value]) -> Callable[[SharedSource], Value]:
    """For a table that several corrections need: it is made again only after one has changed the rays."""

    @wraps(make)
    def kept(source: SharedSource) -> Value:
        if make not in source.tables:
            source.tables[make] = make(source)
        return source.tables[make]

    return kept


def binned_sample(source: SharedSource, views: Indices, binning: tuple[int, int]) -> Scan:
    """These views with their pixels binned, and their gaps filled."""

    def binned(block: Block) -> np.ndarray:
        scan = block.scan if binning == (1, 1) else block.scan.bin(*binning)
        return np.stack([scan.line_integrals, scan.weights], axis=1)

    values, weights = map(np.ascontiguousarray, source.table(binned, views).swapaxes(0, 1))
    fill_gaps(values, weights)
    return Scan(values, source.geometry[views].bin(*binning), weights, source.mu_water)

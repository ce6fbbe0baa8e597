"""A scan that several processes hold between them, each a run of whole views."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Indices
from .geometry import Geometry
from .scan import Scan


@dataclass(frozen=True, eq=False)
class Share:
    """One process's part. This class is the case of one process; ``distributed`` has that of several.

    All processes call ``joined``, ``total`` and ``read`` together, and get the same values.
    """

    geometry: Geometry
    """Of the whole scan."""
    own: slice
    """The views that this process answers for. The processes' runs follow each other."""
    held: slice
    """The views in its arrays: its own, and a few on each side for steps that compare neighbours."""

    @classmethod
    def alone(cls, geometry: Geometry) -> Self:
        return cls(geometry, slice(0, geometry.views), slice(0, geometry.views))

    @property
    def own_part(self) -> slice:
        """Where the own views lie in its arrays."""
        return slice(self.own.start - self.held.start, self.own.stop - self.held.start)

    def local(self, views: Indices) -> Indices:
        """Where those of these views that are its own lie in its arrays."""
        return views[(views >= self.own.start) & (views < self.own.stop)] - self.held.start

    def joined(self, part: np.ndarray) -> np.ndarray:
        """The processes' arrays, one after the other along the first axis. A part may be empty."""
        return part

    def total(self, part: np.ndarray) -> np.ndarray:
        """The sum of the processes' arrays of numbers."""
        return part

    def read(self, scan: Scan, views: Indices, rows: slice = slice(None)) -> Scan:
        """A few views of the whole scan, in rising order. ``scan`` is what this process holds."""
        values, weights = (
            self.joined(array[self.local(views), rows]) for array in (scan.line_integrals, scan.weights)
        )
        return Scan(values, self.geometry[views, rows], weights, scan.mu_water, scan.metadata)

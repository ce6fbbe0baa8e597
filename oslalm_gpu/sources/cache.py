"""A process's views of a source, kept in memory."""

from copy import copy
from dataclasses import replace

import numpy as np

from ..core.arrays import chunks
from ..model.scan import Scan, changeable, twin
from .corrected import Corrected, Fitted
from .shared import BLOCK_SAMPLES, Share
from .source import ALL, Source, Views, numbers_of


class Cache:
    """It gives the same rays as its ``origin``, only sooner."""

    def __init__(
        self, scan: Scan, share: Share | None = None, origin: Source | None = None, expendable: bool = False
    ) -> None:
        """``scan`` is the share's held views, and ``origin`` gives the others, if anything can.

        A solver uses an ``expendable`` cache up: it overwrites or frees it, where that saves memory.
        """
        self.share, self.origin, self.expendable = share or Share.alone(scan.geometry), origin, expendable
        self.geometry, self.mu_water, self.metadata = self.share.geometry, scan.mu_water, scan.metadata
        self._arrays = [scan]  # Copies of this cache share the list, so that any of them can free the arrays.

    @classmethod
    def of(cls, source: Source, share: Share) -> "Cache":
        """With arrays of its own."""
        return cls(changeable(source.read(share.held)), share, source, expendable=True)

    @property
    def scan(self) -> Scan:
        """The held views."""
        geometry = self.geometry[self.share.held]
        return twin(self._arrays[0], geometry=geometry, mu_water=self.mu_water, metadata=self.metadata)

    def read(self, views: Views = ALL, rows: slice = ALL) -> Scan:
        numbers, held = numbers_of(self, views), self.share.held
        if not self._arrays or numbers[0] < held.start or numbers[-1] >= held.stop:
            assert self.origin
            return self.origin.read(numbers, rows)
        local: Views = numbers - held.start
        if (np.diff(numbers) == 1).all():  # A run needs no copy.
            local = slice(numbers[0] - held.start, numbers[-1] + 1 - held.start)
        part, geometry = self._arrays[0][local, rows], self.geometry[numbers, rows]
        return twin(part, geometry=geometry, mu_water=self.mu_water, metadata=self.metadata)

    def then(self, fitted: Fitted) -> "Cache":
        """The cache of the corrected source. If that changes the rays, this one is void."""
        after, told = copy(self), Corrected(self, fitted)
        after.geometry, after.mu_water, after.metadata = told.geometry, told.mu_water, told.metadata
        after.share = replace(self.share, geometry=told.geometry)
        after.origin = self.origin and Corrected(self.origin, fitted)
        if fitted.changes_rays:
            fitted.apply(self.scan, numbers_of(self, self.share.held), ALL)
            after._read_ends_again(fitted)
        return after

    def _read_ends_again(self, fitted: Fitted) -> None:
        """Those views whose halo lies with another process."""
        held, (count, rows, columns) = numbers_of(self, self.share.held), self.geometry.shape
        if not self.origin or len(fitted.views_needed(held, count)) == len(held):
            return
        halos = (fitted.views_needed(view, count) for view in held[:, None])
        stale = held[[halo[0] < held[0] or halo[-1] > held[-1] for halo in halos]]
        for part in chunks(len(stale), rows * columns, BLOCK_SAMPLES):
            scan, fresh, local = self._arrays[0], self.origin.read(stale[part]), stale[part] - held[0]
            scan.line_integrals[local], scan.weights[local] = fresh.line_integrals, fresh.weights

    def lent(self) -> "Cache":
        """For a run that must leave it as it is."""
        other = copy(self)
        other.expendable = False
        return other

    def take(self) -> Scan:
        scan = self.scan
        if self.expendable:
            self._arrays.clear()
        return scan

"""A correction once it has been fitted, and a source that applies it to whatever is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Indices
from ..core.messages import muted
from ..model.geometry import Geometry
from ..model.scan import Scan, changeable, twin
from .source import ALL, Source, Views, as_slice, numbers_of


class Fitted:
    """All that a correction has decided, as small tables. It decides nothing while it is applied."""

    halo: tuple[int, int] = (0, 0)
    """The neighbouring views and rows, on each side, that a ray's new value depends on."""
    changes_rays = True
    masks = False
    """Whether it gives weight 0 to any rays."""
    outcome: Any = True
    """What the scan's record of corrections keeps of it, as a JSON value."""
    mu_water: float | None = None
    """If it changes that."""

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        """Correct in place a block of any size, which holds these views and rows of the scan."""

    def geometry(self, stated: Geometry) -> Geometry:
        return stated

    def metadata(self, stated: Mapping[str, Any]) -> Mapping[str, Any]:
        return stated

    def views_needed(self, views: Indices, count: int) -> Indices:
        """These views of ``count``, and their halo."""
        reach = np.arange(-self.halo[0], self.halo[0] + 1)
        return np.unique((views[:, None] + reach).clip(0, count - 1))


class Corrected:
    def __init__(self, source: Source, fitted: Fitted) -> None:
        self._source, self._fitted = source, fitted
        self.geometry, self.metadata = fitted.geometry(source.geometry), fitted.metadata(source.metadata)
        self.mu_water = fitted.mu_water or source.mu_water

    def read(self, views: Views = ALL, rows: slice = ALL) -> Scan:
        scan = self._applied(views, rows) if self._fitted.changes_rays else self._source.read(views, rows)
        geometry = scan.geometry if self.geometry is self._source.geometry else self.geometry[views, rows]
        return twin(scan, geometry=geometry, mu_water=self.mu_water, metadata=self.metadata)

    def _applied(self, views: Views, rows: slice) -> Scan:
        (count, height, _), reach = self.geometry.shape, self._fitted.halo[1]
        numbers, wanted = numbers_of(self, views), range(height)[rows]
        needed = self._fitted.views_needed(numbers, count)
        band = range(max(wanted[0] - reach, 0), min(wanted[-1] + 1 + reach, height))
        block = changeable(self._source.read(needed, as_slice(band)))
        with muted():
            self._fitted.apply(block, needed, as_slice(band))
        if len(needed) == len(numbers) and band == wanted:
            return block
        inner = slice(wanted.start - band.start, wanted.stop - band.start, wanted.step)
        return block[np.searchsorted(needed, numbers), inner]

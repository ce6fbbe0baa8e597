"""What rays can be read from, and a choice of its views and rows."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Indices
from ..core.messages import muted
from ..model.geometry import Geometry
from ..model.scan import Scan, twin

Views = slice | Indices
ALL = slice(None)


class Source(Protocol):
    """A scan whose geometry is known before its projections are read. A ``Scan`` is one too."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def mu_water(self) -> float | None: ...

    @property
    def metadata(self) -> Mapping[str, Any]: ...

    def read(self, views: Views = ..., rows: slice = ...) -> Scan:
        """These views, in rising order, and these rows, with the geometry ``geometry[views, rows]``.

        A ray's value does not depend on what is read with it. The arrays may be the source's own.
        """


def numbers_of(source: Source, views: Views) -> Indices:
    return np.atleast_1d(np.arange(source.geometry.views)[views])


def as_slice(run: range) -> slice:
    return slice(run.start, run.stop, run.step)


class Selection:
    """Some views and rows of a source, counted from 0. It reads in silence."""

    def __init__(self, whole: Source, views: Views = ALL, rows: slice = ALL) -> None:
        self._whole, self.views, self.rows = whole, numbers_of(whole, views), range(whole.geometry.rows)[rows]
        self.geometry = whole.geometry[views, rows]
        self.mu_water, self.metadata = whole.mu_water, whole.metadata

    def read(self, views: Views = ALL, rows: slice = ALL) -> Scan:
        with muted():
            scan = self._whole.read(self.views[views], as_slice(self.rows[rows]))
        return twin(scan, geometry=self.geometry[views, rows])

"""What a correction is: it looks at the whole scan once, and returns a ``Fitted`` that serves any part."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Float32, Indices, Mask
from ..core.threads import each_chunk
from ..model.geometry import Geometry
from ..model.scan import Scan
from ..sources.corrected import Fitted
from ..sources.shared import SharedSource
from .options import Corrections

if TYPE_CHECKING:
    from .detector.inspection import Findings

_CHUNK = 1 << 20  # Samples: enough for a thread's turn to pay.


@dataclass(frozen=True)
class Context:
    """What the corrections know beside the rays and the options."""

    done: Mapping[str, Any] = field(default_factory=dict)
    """The record of those that the scan has had before."""
    findings: "Findings | None" = None
    """From a survey of the whole scan, before any correction."""
    find: frozenset[str] = frozenset()
    """Which of axis_column, roll_deg and sense are to come from the data."""
    stored_columns: tuple[float, float] = (0, 1)
    """The (first, step) by which messages count columns."""
    center_row_doubt: float = 0.0
    """How many rows further on the centre row may be."""
    steps: list[Fitted] = field(default_factory=list)
    """What has been fitted so far."""
    record: dict[str, Any] = field(default_factory=dict)
    """Their outcomes, by name."""


class Correction(ABC):
    name: str | None = None
    """Its key in the scan's record, by which it never runs twice. A mere check has none."""
    needs_filled = False
    """Whether it looks at the values of rays of weight 0, so that these must be interpolated first."""
    library_bytes = 0
    """Of the libraries that it loads."""

    def is_due(self, options: Corrections, context: Context) -> bool:
        return self.name not in context.done

    @abstractmethod
    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        """None if there is nothing to correct."""

    def memory(self, geometry: Geometry) -> int:
        """The bytes that fitting takes, beyond blocks of views and tables of the detector's size."""
        return 0


class NewGeometry(Fitted):
    changes_rays = False

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def geometry(self, stated: Geometry) -> Geometry:
        return self._geometry


class MaskedPixels(Fitted):
    """Weight 0 for these (row, column) in all views."""

    masks = True

    def __init__(self, pixels: Mask) -> None:
        self._pixels = pixels

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        row, column = np.nonzero(self._pixels[rows])

        def mask(part: slice) -> None:
            block.weights[part, row, column] = 0

        each_chunk(mask, len(views), block.weights[0].size, _CHUNK)


class Offsets(Fitted):
    """Subtracts an array that broadcasts to the whole scan's line integrals."""

    def __init__(self, offsets: Float32, geometry: Geometry) -> None:
        self._offsets = np.broadcast_to(offsets, geometry.shape)

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        def subtract(part: slice) -> None:
            for image, view in zip(block.line_integrals[part], views[part], strict=True):
                image -= self._offsets[view, rows]

        each_chunk(subtract, len(views), block.weights[0].size, _CHUNK)

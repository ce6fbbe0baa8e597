"""From the rays that were read back to the images as stored, which is what a table of vectors describes."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Float64, Indices
from ...model.geometry import Geometry
from ...model.geometry.vectors import unit
from ...prepare.alignment.axis import with_opposite_sense


@dataclass(frozen=True, eq=False)
class StoredGeometry:
    geometry: Geometry
    """Of every image, as stated, in the upright frame."""
    views: Indices
    """The images that are read."""
    first: tuple[int, int] = (0, 0)
    """The row and column at which cropping starts."""
    binning: tuple[int, ...] = (1, 1)

    def calibrated(self, read: Geometry) -> Geometry:
        """Every image's geometry, given what calibration has made of those that are read.

        An image that is left out stands to its stated view as the next one that is read does to its own.
        """
        stated, steps = self.geometry, 1 / np.array(self.binning)
        row, column = (0.5 - np.array(self.first)) * steps - 0.5
        read = read.window(row, column, stated.rows, stated.columns, *steps)
        if len(self.views) == stated.views:
            return read
        stated = min(
            (stated, with_opposite_sense(stated)),
            key=lambda each: float(np.abs(each.source[self.views] - read.source).sum()),
        )
        near = np.searchsorted(self.views, np.arange(stated.views)).clip(0, len(self.views) - 1)
        model, like = stated[self.views[near]], read[near]
        turn = _axes(model).swapaxes(1, 2) @ _axes(stated)
        source, middle, u, v = (
            (vectors[:, None] @ turn)[:, 0]
            for vectors in (like.source - model.source, like.detector - model.detector, like.u, like.v)
        )
        return replace(read, source=stated.source + source, detector=stated.detector + middle, u=u, v=v)

    def spread(self, values: Float64) -> Float64:
        """A row for each view that is read, interpolated to every image."""
        images = np.arange(self.geometry.views)
        return np.column_stack([np.interp(images, self.views, column) for column in values.T])


def _axes(geometry: Geometry) -> Float64:
    along = unit(geometry.u)
    return np.stack([along, geometry.normal, np.cross(along, geometry.normal)], axis=1)

"""Chooses between two readings of the row that is level with the source.

Only in that row do opposite rays run along the very same line, so that is where they agree best.
"""

from dataclasses import replace

import numpy as np

from ...core.messages import note
from ...model.geometry import Geometry
from ...model.scan import Scan
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction, NewGeometry
from ..options import Corrections
from .axis import axis_pixels
from .axis_fit import search
from .opposite_rays import BinnedScan

_BLUR, _CLEARLY_BETTER = 1.5, 2.0
_LEAST_MISMATCH = 0.003
"""What sampling alone leaves."""


class CenterRow(Correction):
    needs_filled = True

    def is_due(self, options: Corrections, context: Context) -> bool:
        return bool(context.center_row_doubt)

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        return NewGeometry(settle_center_row(source, context.center_row_doubt))


def settle_center_row(source: SharedSource, shift: float) -> Geometry:
    """The geometry as it is, or with its centre row ``shift`` rows further on if the data clearly say so."""
    # Along the axis, so that the axis keeps its place in the images.
    rival = replace(source.geometry, detector=source.geometry.detector - source.geometry.v * [0, 0, shift])
    (stated, thickness), (other, other_thickness) = (
        _center_band(source, g) for g in (source.geometry, rival)
    )
    # A row in air matches nowhere, even if it is the right one.
    if not min(thickness, other_thickness) > 0.2 * max(thickness, other_thickness):
        stated = other = np.nan
    if _CLEARLY_BETTER * other < stated:
        note("Opposite rays show that the header's centre row counts from the other edge; that is used.")
        return rival
    if _CLEARLY_BETTER * stated < other:
        note("Opposite rays confirm the centre row.")
    else:
        note("The data do not show from which edge the centre row counts, so it stays as assumed.")
    return source.geometry


def _center_band(source: SharedSource, geometry: Geometry) -> tuple[float, float]:
    """Around the centre row: the mismatch of opposite rays, from 0 to about 1, and the mean line integral."""
    row = round(float(np.median(axis_pixels(geometry)[0])))
    reach = max(2, geometry.rows // 400)
    if not reach <= row < geometry.rows - reach:
        return np.nan, np.nan
    read = source.read(slice(None), rows := slice(row - reach, row + reach + 1))
    band = Scan(read.line_integrals, geometry[:, rows], read.weights)
    match = search(BinnedScan.of(band), band.geometry, _BLUR)
    mismatch = float(np.clip(match.mismatch, _LEAST_MISMATCH, 1)) if match else np.nan
    return mismatch, float(band.line_integrals.mean())

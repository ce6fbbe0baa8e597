"""Plausible values for samples of weight 0. Solvers ignore them, but a filtered back-projection cannot."""

import numpy as np

from ..core.arrays import Float32, Float64, Indices, Mask
from ..core.threads import each_chunk

IN_CACHE = 1 << 17
"""The samples in a chunk whose temporaries stay in a core's cache."""


def fill_gaps(line_integrals: Float32, weights: Float32) -> None:
    """Interpolate the ``line_integrals`` whose ``weights`` are 0 in place, from usable ones alone.

    Both are (view, row, column). The weights stay 0.
    """
    fill_gaps_among(line_integrals, weights, np.arange(len(weights)))


def fill_gaps_among(line_integrals: Float32, weights: Float32, numbers: Indices) -> None:
    """``fill_gaps`` for some of a scan's views, which have these rising numbers."""
    empty = np.zeros(len(weights), bool)

    def fill(views: slice) -> None:
        if weights[views].min() > 0:
            return
        missing = weights[views] <= 0
        empty[views] = missing.all(axis=(1, 2))
        missing[empty[views]] = False
        # Where a missing row crosses a missing column, the second round finds neighbours.
        for _ in range(2):
            if missing.any():
                _fill_within_views(line_integrals[views], missing)

    each_chunk(fill, len(weights), weights[0].size, 4 * IN_CACHE)
    whole = np.flatnonzero(~empty)
    for view in np.flatnonzero(empty) if len(whole) else ():
        place = int(np.searchsorted(whole, view))
        before, after = whole[max(place - 1, 0)], whole[min(place, len(whole) - 1)]
        span = numbers[after] - numbers[before]
        share = np.float32((numbers[view] - numbers[before]) / span if span else 0)
        line_integrals[view] = (1 - share) * line_integrals[before] + share * line_integrals[after]


def _fill_within_views(values: Float32, missing: Mask) -> None:
    """Blend lines along rows and columns; the one with the shorter gap and smaller step counts more."""
    _, rows, columns = values.shape
    view, row, column = np.unravel_index(np.flatnonzero(missing), missing.shape)
    along, along_trust = _bridge(values, view, row, column)
    order = np.argsort((view * columns + column) * rows + row)
    across, across_trust = np.empty((2, len(order)))
    across[order], across_trust[order] = _bridge(
        values.swapaxes(1, 2), view[order], column[order], row[order]
    )
    trust = along_trust + across_trust
    reached = trust > 0
    key = view[reached], row[reached], column[reached]
    values[key] = (along * along_trust + across * across_trust)[reached] / trust[reached]
    missing[key] = False


def _bridge(values: Float32, view: Indices, line: Indices, place: Indices) -> tuple[Float64, Float64]:
    """Straight lines over the runs of these sorted samples along the last axis, and the trust in each."""
    length = values.shape[2]
    starts = np.diff((view * values.shape[1] + line) * (length + 1) + place, prepend=-2) != 1
    run = np.cumsum(starts) - 1
    before, after = place[starts][run] - 1, place[np.append(starts[1:], True)][run] + 1
    has_before, has_after = before >= 0, after < length
    first = values[view, line, np.where(has_before, before, np.minimum(after, length - 1))]
    last = values[view, line, np.where(has_after, after, np.maximum(before, 0))]
    gap = after - before
    trust = np.where(has_before & has_after, 1.0, 1e-4) * (has_before | has_after)
    trust /= (gap * (0.02 + np.abs(last - first))) ** 2
    return np.where(trust > 0, first + (last - first) * (place - before) / gap, 0), trust

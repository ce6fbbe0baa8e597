"""Interpolated values for the rays of weight 0, the same in any block as in the whole scan."""

import numpy as np

from ..core.arrays import Indices, Mask
from ..core.threads import each_chunk
from ..model.scan import Scan
from ..projections.inpaint import IN_CACHE, fill_gaps_among
from ..projections.inpaint import fill_gaps as fill_gaps  # ``prepare`` offers it.
from ..sources.corrected import Fitted
from ..sources.shared import Block, SharedSource
from .correction import Context, Correction
from .options import Corrections


class FilledGaps(Fitted):
    def __init__(self, empty: Mask, tallest: Indices) -> None:
        """For each view: whether it has no usable ray, and its ``_tallest_gap``."""
        self._empty, self._whole = empty, np.flatnonzero(~empty)
        self.halo = 0, int(tallest.max(initial=0))
        self.changes_rays = bool(len(self._whole) and tallest.max() >= 0)

    def views_needed(self, views: Indices, count: int) -> Indices:
        """An empty view needs the nearest others on each side, however far those are."""
        after = np.searchsorted(self._whole, views[self._empty[views]])
        return np.union1d(views, self._whole[np.append(after - 1, after).clip(0, len(self._whole) - 1)])

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        fill_gaps_among(block.line_integrals, block.weights, views)


class Gaps(Correction):
    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        since: list[Fitted] = []
        for step in reversed(context.steps):
            if isinstance(step, FilledGaps):
                if not any(later.masks for later in since):  # The gaps are where they were.
                    return step if any(later.changes_rays for later in since) else None
                break
            since.append(step)
        empty, tallest = source.table(_gaps_of).T
        return FilledGaps(empty > 0, tallest)


def _gaps_of(block: Block) -> Indices:
    def of_views(part: slice) -> list[tuple[bool, int]]:
        weights = block.scan.weights[part]
        if weights.min() > 0:
            return [(False, -1)] * len(weights)
        return [(bool(missing.all()), _tallest_gap(missing)) for missing in weights <= 0]

    found = each_chunk(of_views, len(block.views), block.scan.weights[0].size, 4 * IN_CACHE)
    return np.array([view for part in found for view in part], np.int64)


def _tallest_gap(missing: Mask) -> int:
    """In rows, or −1 without any gap. A column that is missing altogether is filled from its sides."""
    if not (columns := missing.any(axis=0)).any():
        return -1
    partly = missing[:, columns & ~missing.all(axis=0)].T
    ends = np.flatnonzero(np.diff(partly, prepend=False, append=False))
    return int(np.diff(ends)[::2].max(initial=0))

"""Bright spots of any size and shape, as gamma rays leave them in single views.

A spot is brighter than its pixels are in the views before and after, and than its surroundings. So is a
pore that moves fast. But the object only moves: what a pore adds to one view, both neighbours have nearby.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Float64, Indices, Mask, spaced
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Orbit
from ...projections.inpaint import IN_CACHE
from ...sources.shared import Block
from .tiles import finite_mean, finite_quantile

FAINTEST_SPOT = 0.1
"""In line integrals. At a high dose, the sampling of sharp edges changes them by more than noise does."""
_OVER_UNREST = 5  # A peak over the neighbouring views' median difference around it, which is σ for noise.
_RIM = 0.4  # A spot reaches as far as it has this share of the least peak: about 3σ, which noise seldom has.
_FOUND_NEARBY = 1 / 3  # Not all of a pore is: its faint parts drown in noise, and a small one flickers.
_FEW_ROWS = 4  # One spot may cover them all.


@dataclass(frozen=True, eq=False)
class Motion:
    """How many pixels a point of the object can move, summed from the first view on."""

    down: Float64
    across: Float64

    @classmethod
    def of(cls, geometry: Geometry) -> "Motion":
        orbit, steps = Orbit.of(geometry), np.diff(geometry.source, axis=0, prepend=geometry.source[:1])
        height, width = np.maximum(orbit.pixel_at_axis, 1e-30)
        turn = np.hypot(steps[:, 0], steps[:, 1]) / max(orbit.source_to_axis, 1e-30)
        # The side of the field that is near the source is magnified up to 1.5 times more than the axis.
        sideways = 1.5 * turn * orbit.fan_radius
        slope = 1.0 if orbit.layer else np.abs(orbit.cone_slopes).max()
        return cls(
            np.cumsum((1.5 * np.abs(steps[:, 2]) + slope * sideways) / height), np.cumsum(sideways / width)
        )


def find_spots(block: Block, limit: float, motion: Motion, lag: int) -> Indices:
    """The samples of the block's own views, as flat indices in the scan.

    ``limit`` is the least peak's square at weight 1. Views are compared with those ``lag`` away, and at the
    scan's ends twice as far, which the block's halo must hold.
    """
    own, last = block.views[block.own], len(motion.down) - 1
    pixels = block.scan.weights[0].size

    def among(part: slice) -> Indices:
        views = own[part]
        others = views + np.array([[-lag], [lag]])
        others = np.where((others < 0) | (others > last), 2 * others[::-1] - views, others)
        reach = [np.abs(way[others] - way[views]).max(axis=0) for way in (motion.down, motion.across)]
        images = _Images(block, np.searchsorted(block.views, np.vstack([views, others])), limit)
        return images.spots(np.array(reach)) + views[0] * pixels

    return np.concatenate(each_chunk(among, len(own), pixels, IN_CACHE))


class _Images:
    """A run of views, each with its two neighbours."""

    def __init__(self, block: Block, places: Indices, limit: float) -> None:
        self._limit, (own, *others) = limit, places
        self._y, self._w, self._others = block.scan.line_integrals, block.scan.weights, others
        self._values = self._taken(own)
        self._heaviest = float(self._w[places.min() : places.max() + 1].max())
        self._changes = [self._taken(other) - self._values for other in others]
        """How much darker each neighbour is; NaN where either has weight 0."""
        for change in self._changes:  # A source that flickers makes no spots.
            sample = change.reshape(len(change), -1)[:, spaced(change[0].size, 255)]
            change -= np.nan_to_num(finite_quantile(sample, 0.5, axis=1))[:, None, None]

    def _taken(self, places: Indices) -> Float32:
        views = slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
        y, w = self._y[views], self._w[views]
        return y if w.min() > 0 else np.where(w > 0, y, np.float32(np.nan))

    def _least_peak(self, view: Indices, row: Indices, column: Indices) -> Float32:
        """A spot raises its own weight, so the noise is that of the noisier neighbour."""
        weights = np.array([self._w[other[view], row, column] for other in self._others])
        weight = np.where(weights > 0, weights, np.inf).min(axis=0)
        return np.maximum(np.sqrt(self._limit / weight), FAINTEST_SPOT)

    def _above(self, heights: Float32, share: float) -> tuple[Indices, Float32]:
        """The flat indices of the samples over this share of the least peak, and their own shares."""
        lowest = max(FAINTEST_SPOT, (self._limit / max(self._heaviest, 1e-30)) ** 0.5)
        index = np.flatnonzero(heights > share * lowest)
        shares = heights.ravel()[index] / self._least_peak(*np.unravel_index(index, heights.shape))
        return index[shares > share], shares[shares > share]

    def _is_sudden(self, index: Indices, heights: Float32) -> Mask:
        """Whether each height is beyond what fine detail, or noise that the weights belie, does nearby."""
        (view, row, column), (_, rows, columns) = np.unravel_index(index, heights.shape), heights.shape
        down, across = np.indices((5, 5)).reshape(2, -1, 1) - 2
        key = view, (row + down).clip(0, rows - 1), (column + across).clip(0, columns - 1)
        unrest = finite_quantile(np.abs(self._changes[0][key] - self._changes[1][key]), 0.5, axis=0)
        return heights.ravel()[index] > _OVER_UNREST * np.nan_to_num(unrest)

    def spots(self, reach: Float64) -> Indices:
        """``reach`` is how far the object moves in each view: (rows or columns, view)."""
        heights = np.fmin(*self._changes)
        seeds = self._above(heights, 1)[0]
        if not len(seeds) or not self._is_sudden(seeds, heights).any():
            return np.empty(0, np.int64)
        index, shares = self._above(heights, _RIM)
        labels = _patches(index, heights.shape)
        order = np.lexsort((shares, labels))
        peaks = order[np.diff(labels[order], append=len(labels)) > 0]
        places = np.array(np.unravel_index(index, heights.shape))
        starts = np.searchsorted(labels[order], np.arange(len(peaks)))
        low, high = (edge.reduceat(places[:, order], starts, axis=1) for edge in (np.minimum, np.maximum))
        found = (shares[peaks] > 1) & self._stands_out(places[:, peaks], low, high, heights)
        found[found] = self._is_sudden(index[peaks[found]], heights)
        if found.any():
            masses = np.bincount(labels, heights.ravel()[index])[found].astype(float)
            found[found] = ~self._has_moved(low[:, found], high[:, found], masses, reach[:, low[0, found]])
        return index[found[labels]]

    def _stands_out(self, peaks: Indices, low: Indices, high: Indices, heights: Float32) -> Mask:
        """Whether the view is darker beyond each patch's box. A gap between two wires goes on along them."""
        shape, peak = heights.shape, heights[*peaks]

        def contrast(axis: int, inner: Indices, step: int) -> Float32:
            """As a share of the height: against the peak, or across a steep rim, since the object varies."""
            rim, beyond = peaks.copy(), peaks.copy()
            rim[axis], beyond[axis] = inner, (inner + step).clip(0, shape[axis] - 1)
            outside = np.where(beyond[axis] != inner, self._values[*beyond], np.nan)
            steep = np.where(heights[*rim] > peak / 4, heights[*rim], np.nan)
            return np.fmax((outside - self._values[*peaks]) / peak, (outside - self._values[*rim]) / steep)

        everywhere, somewhere = np.ones(len(peak), bool), np.zeros(len(peak), bool)
        for axis in (1, 2):
            ends = np.array([contrast(axis, low[axis], -1), contrast(axis, high[axis], 1)])
            # On an edge one end may be brighter, but not along both axes.
            middle = finite_mean(ends, axis=0)
            everywhere &= (middle > 0.5) | (np.isnan(middle) & (shape[axis] <= _FEW_ROWS))
            somewhere |= np.fmin(*ends) > 0.5
        return everywhere & somewhere

    def _has_moved(self, low: Indices, high: Indices, masses: Float64, reach: Float64) -> Mask:
        """Whether both neighbours are brighter around each patch's box, as if it had come and gone."""
        shape = self._values.shape
        margin, size = np.ceil(reach + 0.5).astype(int), np.array(shape[1:])[:, None]
        start, stop = low[1:] - margin, high[1:] + 1 + margin
        (top, left), (bottom, right), view = start.clip(0), np.minimum(stop, size), low[0]
        nearby = []
        for change in self._changes:
            # An edge that passes brightens one neighbour as much as it darkens the other.
            brighter = -np.fmax(change, self._changes[0] + self._changes[1])
            index, sums = self._above(brighter, _RIM)[0], np.zeros(shape)
            sums.ravel()[index] = brighter.ravel()[index]
            sums = np.pad(sums.cumsum(axis=1).cumsum(axis=2), ((0, 0), (1, 0), (1, 0)))
            gain = sums[view, bottom, right] - sums[view, top, right]
            gain -= sums[view, bottom, left] - sums[view, top, left]
            nearby.append((gain > _FOUND_NEARBY * masses) | np.isnan(change[*low]))
        # At the detector's edge it may have come from outside.
        may_leave = ((reach > 0.5) & ((start < 0) | (stop > size))).any(axis=0)
        return np.where(may_leave, nearby[0] | nearby[1], nearby[0] & nearby[1])


def _patches(index: Indices, shape: tuple[int, ...]) -> Indices:
    """For rising flat indices: a number from 0 on, which those share that touch within a view."""
    _, rows, columns = shape
    pairs = []
    for step, has_next in ((1, (index + 1) % columns > 0), (columns, (index // columns + 1) % rows > 0)):
        other = np.searchsorted(index, index + step).clip(max=len(index) - 1)
        touches = np.flatnonzero(has_next & (index[other] == index + step))
        pairs.append([touches, other[touches]])
    links, roots = np.hstack(pairs), np.arange(len(index))
    while (links := links[:, roots[links[0]] != roots[links[1]]]).size:
        np.minimum.at(roots, roots[links].max(axis=0), roots[links].min(axis=0))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return np.unique(roots, return_inverse=True)[1]

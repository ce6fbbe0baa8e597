"""Samples that cannot be right get weight 0: stuck pixels, zingers and bright spots."""

from math import prod

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, Indices, Mask, spaced
from ...core.messages import note
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Orbit
from ...model.scan import Scan
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import Block, SharedSource
from ..correction import Context, Correction, MaskedPixels
from ..options import Corrections
from .spots import FAINTEST_SPOT, Motion, find_spots

_SIGMAS = 8
_LEAST_BRIGHT_HIT, _LEAST_DARK_HIT = FAINTEST_SPOT, 0.5
"""In line integrals. A dark spot must stand out more, since a small dense grain makes one too."""
_RARE = 0.05  # So many samples, in the whole scan, that are expected in the spots of two successive views.


class StuckPixels(Correction):
    """Gives weight 0 to pixels that never change in a noisy scan."""

    name = "fix_outliers"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        if source.geometry.views < 6 or source.geometry.columns < 5:
            return None
        sample = source.read(spaced(source.geometry.views, 12))
        views = np.flatnonzero(sample.weights.any(axis=(1, 2)))
        if len(views) < 6:
            return None
        first, alive = sample.line_integrals[views[0]], sample.weights[views[0]] > 0
        still = (sample.line_integrals == first)[views].all(axis=0)
        # Without noise, air and whatever is centred on the axis stand still as well.
        if not (still & alive).any() or not _is_noisy(sample.line_integrals[views[1]] - first, ~still):
            return None
        moving = np.pad(~still, 2)
        thin = (moving[2:-2, :-4] & moving[2:-2, 4:]) | (moving[:-4, 2:-2] & moving[4:, 2:-2])
        # A wide still area near 0 is air that was clipped, and one that the object never nears is harmless.
        stuck = still & alive & (thin | (np.abs(first) > 0.05))
        repeats = np.zeros(stuck.sum(), np.int64)
        for block in source.blocks() if stuck.any() else ():
            repeats += (block.scan.line_integrals[:, stuck] == first[stuck]).sum(axis=0)
        stuck[stuck] = source.total(repeats) > 0.9 * source.geometry.views
        if not stuck.any():
            return None
        note(f"{stuck.sum():,} pixels are stuck at one value; they get weight 0 (fix_outliers).")
        return MaskedPixels(stuck)


def _is_noisy(change: Float32, moving: Mask) -> bool:
    """Noise makes the change between two views rougher with each difference along the row."""
    rows = spaced(len(moving), 32)
    inside = moving[rows, 2:]
    if moving.mean() < 0.5 or not inside.any():
        return False
    slope, bend = (np.median(np.abs(np.diff(change[rows], n)[:, 2 - n :][inside])) for n in (1, 2))
    return bool(bend > 1.3 * slope > 0)


class _MaskedSamples(Fitted):
    masks = True

    def __init__(self, samples: Indices, geometry: Geometry) -> None:
        """From rising flat indices. A neutron scan may have one in a hundred, so they are kept small."""
        count, self._rows, self._columns = geometry.shape
        size = self._rows * self._columns
        self._starts = np.searchsorted(samples, np.arange(count + 1) * size)
        self._pixels = (samples % size).astype(np.min_scalar_type(size))

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        band = range(self._rows)[rows]
        for place in np.flatnonzero(self._starts[views + 1] > self._starts[views]):
            pixels = self._pixels[self._starts[views[place]] : self._starts[views[place] + 1]]
            row, column = np.divmod(pixels.astype(np.int64), self._columns)
            inside = (row >= band.start) & (row < band.stop)
            block.weights[place, row[inside] - band.start, column[inside]] = 0


class Zingers(Correction):
    """Gives weight 0 to single samples far from all their neighbours, and to bright spots of any size."""

    name = "fix_outliers"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        geometry = source.geometry
        if geometry.views < 3 or geometry.columns < 3:
            return None
        limit, motion = np.float32(_SIGMAS**2 * _unit_variance(source)), Motion.of(geometry)
        # A grain's track runs through the whole scan, so the candidates of all blocks are judged together.
        found = source.walk(
            lambda block: (*_candidates(block, limit), find_spots(block, float(limit), motion, 1)), halo=2
        )
        spikes, alone, dark, spots = map(np.concatenate, zip(*found, strict=True))
        # Spots on the same pixel in successive views hide each other. Views further apart show them.
        if geometry.views >= 6 and len(spots) ** 2 > _RARE * prod(geometry.shape):
            further = source.walk(lambda block: find_spots(block, float(limit), motion, 2), halo=4)
            spots = np.concatenate([spots, *further])
        # A pore, or a gap between grains, leaves a bright track. Spots are no part of one.
        for kind in (dark, ~dark & ~np.isin(spikes, spots)):
            alone[alone & kind] = ~_leaves_a_track(geometry, spikes[alone & kind], spikes[kind])
        if not len(samples := np.union1d(spikes[alone], spots)):
            return None
        note(f"{len(samples):,} samples are zingers or bright spots; they get weight 0 (fix_outliers).")
        return _MaskedSamples(samples, geometry)


def _candidates(block: Block, limit: np.float32) -> tuple[Indices, Mask, Mask]:
    """The spikes along rows, as flat indices in the whole scan; which stand alone; and which are dark."""
    values, weights = block.scan.line_integrals, block.scan.weights
    spikes, heights = _spikes_along_rows(values.ravel(), weights.ravel(), limit)
    view, row, column = np.unravel_index(spikes, values.shape)
    sign, own = np.sign(heights), values[view, row, column]
    least = np.maximum(np.where(sign > 0, _LEAST_DARK_HIT, _LEAST_BRIGHT_HIT), np.abs(heights) / 2)
    alone = np.abs(heights) >= least
    for axis, length in enumerate(values.shape):
        for step in (-1, 1) if length > 1 else ():
            index = [view, row, column]
            index[axis] = np.abs(length - 1 - np.abs(length - 1 - index[axis] - step))
            key = tuple(index)
            height = sign * (own - values[key])
            alone &= (weights[key] == 0) | ((height >= least) & (height**2 * weights[key] > limit / 4))
    mine = (view >= block.own.start) & (view < block.own.stop)
    return spikes[mine] + block.views[0] * values[0].size, alone[mine], sign[mine] > 0


def _spikes_along_rows(values: Float32, weights: Float32, limit: np.float32) -> tuple[Indices, Float32]:
    """The indices and heights of the samples in a flat array that stand out from both their neighbours."""

    def among(part: slice) -> tuple[Indices, Float32]:
        left, own, right = values[part], values[1:][part], values[2:][part]
        height = own - np.minimum(np.maximum(own, np.minimum(left, right)), np.maximum(left, right))
        index = np.flatnonzero(np.abs(height) > _LEAST_BRIGHT_HIT)
        index = index[height[index] ** 2 * weights[1:][part][index] > limit]
        return index + part.start + 1, height[index]

    indices, heights = zip(*each_chunk(among, len(values) - 2, 1, IN_CACHE), strict=True)
    return np.concatenate(indices), np.concatenate(heights)


def _unit_variance(source: SharedSource) -> float:
    """The variance of a sample of weight 1, from second differences between neighbouring views."""
    count, rows, columns = source.geometry.shape
    triples, pixels = spaced(count - 2, 16) + np.arange(3)[:, None], spaced(rows * columns, 4001)

    def picked(block: Block) -> Float32:
        arrays = block.scan.line_integrals, block.scan.weights
        return np.stack([array.reshape(len(array), -1)[:, pixels] for array in arrays], axis=1)

    views = np.unique(triples)
    values, weights = np.moveaxis(source.table(picked, views)[np.searchsorted(views, triples)], 2, 0)
    bend = np.diff(values, 2, axis=0)[0]
    usable = (weights > 0).all(axis=0)
    if not usable.any():
        return 0.0
    return float(np.median(np.abs(bend[usable]) * np.sqrt(weights[1][usable])) / NORMAL_MEDIAN) ** 2 / 6


def _leaves_a_track(geometry: Geometry, suspects: Indices, spikes: Indices) -> Mask:
    """Whether a nearby view has a spike too, no further away than a grain in the object can move."""
    _, rows, columns = geometry.shape
    step = Orbit.of(geometry).step_rad
    tracked = np.zeros(len(suspects), bool)
    if not len(suspects):
        return tracked
    for views in (-3, -2, -1, 1, 2, 3):
        across, up = (int(np.ceil(abs(views) * step * size)) for size in (0.75 * columns, 0.1 * rows))
        for down in range(-min(up, rows - 1), min(up, rows - 1) + 1):
            middle = suspects + (views * rows + down) * columns
            tracked |= np.searchsorted(spikes, middle - across) < np.searchsorted(
                spikes, middle + across, "right"
            )
    # A grain smaller than a pixel may flicker, but keeps to its rows.
    row = suspects // columns % rows
    votes = np.bincount(row, np.where(tracked, 1, -1), minlength=rows)
    return tracked | (votes[row] > 0)

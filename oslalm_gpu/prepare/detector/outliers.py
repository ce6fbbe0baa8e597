"""Samples that cannot be right get weight 0: lost views, stuck pixels and zingers."""

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, Indices, Mask, spaced
from ...core.messages import note
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Orbit
from ...model.shared_scan import HeldScan
from ...projections.inpaint import IN_CACHE
from ..sweeps import mask_pixels
from .lost_views import mask_lost_views

_SIGMAS = 8
_LEAST_BRIGHT_HIT, _LEAST_DARK_HIT = 0.1, 0.5
"""In line integrals. A dark spot must stand out more, since a small dense grain makes one too."""


def mask_without_geometry(held: HeldScan) -> bool:
    """The outliers that show before the axis is known."""
    return mask_lost_views(held) | mask_stuck_pixels(held) | mask_zingers(held)


def mask_stuck_pixels(held: HeldScan) -> bool:
    """Give weight 0 to pixels that never change in a noisy scan. Returns whether there were any."""
    scan, share = held.scan, held.share
    if held.geometry.views < 6 or held.geometry.columns < 5:
        return False
    sample = held.read(spaced(held.geometry.views, 12))
    views = np.flatnonzero(sample.weights.any(axis=(1, 2)))
    if len(views) < 6:
        return False
    first, alive = sample.line_integrals[views[0]], sample.weights[views[0]] > 0
    still = (sample.line_integrals == first)[views].all(axis=0)
    # Without noise, air and whatever is centred on the axis stand still as well.
    if not (still & alive).any() or not _is_noisy(sample.line_integrals[views[1]] - first, ~still):
        return False
    moving = np.pad(~still, 2)
    thin = (moving[2:-2, :-4] & moving[2:-2, 4:]) | (moving[:-4, 2:-2] & moving[4:, 2:-2])
    # A wide still area near 0 is air that was clipped, and one that the object never nears is harmless.
    stuck = still & alive & (thin | (np.abs(first) > 0.05))
    repeats = share.total((scan.line_integrals[share.own_part, stuck] == first[stuck]).sum(axis=0))
    stuck[stuck] = repeats > 0.9 * held.geometry.views
    if stuck.any():
        mask_pixels(scan, stuck)
        note(f"{stuck.sum():,} pixels are stuck at one value; they get weight 0 (fix_outliers).")
    return bool(stuck.any())


def _is_noisy(change: Float32, moving: Mask) -> bool:
    """Noise makes the change between two views rougher with each difference along the row."""
    rows = spaced(len(moving), 32)
    inside = moving[rows, 2:]
    if moving.mean() < 0.5 or not inside.any():
        return False
    slope, bend = (np.median(np.abs(np.diff(change[rows], n)[:, 2 - n :][inside])) for n in (1, 2))
    return bool(bend > 1.3 * slope > 0)


def mask_zingers(held: HeldScan) -> bool:
    """Give weight 0 to single samples far from all their neighbours. Returns whether there were any."""
    if held.geometry.views < 3 or held.geometry.columns < 3:
        return False
    values, weights, share = held.scan.line_integrals, held.scan.weights, held.share
    limit = np.float32(_SIGMAS**2 * _unit_variance(held))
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
    mine, start = (
        (view >= share.own_part.start) & (view < share.own_part.stop),
        share.held.start * values[0].size,
    )
    spikes, alone, dark = (share.joined(array[mine]) for array in (spikes + start, alone, sign > 0))
    alone[alone & dark] = ~_leaves_a_track(held.geometry, spikes[alone & dark], spikes[dark])
    if alone.any():
        hits = spikes[alone] - start
        weights.flat[hits[(hits >= 0) & (hits < weights.size)]] = 0
        note(f"{alone.sum():,} samples are zingers; they get weight 0 (fix_outliers).")
    return bool(alone.any())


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


def _unit_variance(held: HeldScan) -> float:
    """The variance of a sample of weight 1, from second differences between neighbouring views."""
    scan, share = held.scan, held.share
    views, pixels = spaced(held.geometry.views - 2, 16), spaced(scan.weights[0].size, 4001)
    values, weights = (
        np.stack(
            [
                share.joined(array.reshape(len(array), -1)[share.local(views + step)[:, None], pixels])
                for step in range(3)
            ]
        )
        for array in (scan.line_integrals, scan.weights)
    )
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

"""Joins the parts of a scan that was taken as circles at several heights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ...core.arrays import Float64, chunks
from ...core.messages import held_back, muted, note, warn
from ...model.geometry import Geometry, Grid, Orbit
from ...model.geometry.vectors import concatenated
from ...model.scan import Scan
from ...sources.source import Source
from ..in_place import correct
from ..options import Corrections
from .axis import with_axis, with_opposite_sense
from .calibration import estimate_axis

_VIEWS, _ROWS = 180, 64
"""Enough of a part to find its axis to a tenth of a pixel."""
_OVERLAP_VIEWS, _OVERLAP_COLUMNS, _OVERLAP_SHAPE = 45, 48, (12, 24, 24)
"""A coarse picture of the overlap is enough to tell it from another stretch of the object."""
_CLEARLY_MORE_ALIKE = 0.3
"""In correlation: unrelated bands of a few hundred samples stay well under it."""


def stacked(parts: Sequence[Geometry], heights: Float64) -> Geometry:
    """One geometry, centred on z = 0."""
    lifts = np.repeat(heights - heights.mean(), [part.views for part in parts])[:, None] * [0, 0, 1]
    whole = concatenated(parts)
    return replace(whole, source=whole.source + lifts, detector=whole.detector + lifts)


def settled(
    parts: Sequence[Source], heights: Float64, find_axis: bool, find_sense: bool, find_order: bool
) -> Geometry:
    """The stacked geometry, with these taken from the data."""
    samples = [_sample(part) for part in parts]
    mended = _calibration(samples, find_axis, find_sense)
    if find_order:
        samples = [
            Scan(scan.line_integrals, mended(n, scan.geometry), scan.weights)
            for n, scan in enumerate(samples)
        ]
        heights = _ordered(samples, heights)
    return stacked([mended(n, part.geometry) for n, part in enumerate(parts)], heights)


def _sample(part: Source) -> Scan:
    """Some views, with their rows binned."""
    geometry, factor = part.geometry, -(-part.geometry.rows // _ROWS)
    views = np.linspace(0, geometry.views - 1, min(geometry.views, _VIEWS)).round().astype(int)
    with muted():
        pieces = [
            part.read(views[run]).bin(factor) for run in chunks(len(views), geometry.rows * geometry.columns)
        ]
    values = np.concatenate([piece.line_integrals for piece in pieces])
    return Scan(values, geometry[views].bin(factor), np.concatenate([piece.weights for piece in pieces]))


def _calibration(
    samples: Sequence[Scan], find_axis: bool, find_sense: bool
) -> Callable[[int, Geometry], Geometry]:
    """Mends a part's geometry: one sense for all, and an axis for each, since a stage sways as it rises."""
    is_reversed = find_sense and _turns_the_other_way(samples)
    if is_reversed:
        samples = [
            Scan(scan.line_integrals, with_opposite_sense(scan.geometry), scan.weights) for scan in samples
        ]
    columns = _axis_columns(samples) if find_axis else [None] * len(samples)
    return lambda part, geometry: with_axis(
        with_opposite_sense(geometry) if is_reversed else geometry, columns[part]
    )


def _axis_columns(parts: Sequence[Scan]) -> Sequence[float | None]:
    estimates = [estimate_axis(part, roll=False) for part in parts]
    trusted = [estimate.axis_column for estimate in estimates if not estimate.doubt]
    if not trusted:
        guess = np.median([estimate.axis_column for estimate in estimates])
        warn(
            f"The axis column stays as stated, since its estimate, {guess:.2f}, cannot be trusted: "
            f"{estimates[0].doubt}. Give axis_column.",
            "doubtful-axis",
        )
        return [None] * len(parts)
    columns = [float(np.median(trusted)) if each.doubt else each.axis_column for each in estimates]
    note(f"Found the parts' axes at columns {', '.join(f'{column:.2f}' for column in columns)}.")
    if len(trusted) < len(parts):
        note(f"{len(parts) - len(trusted)} of the parts show no axis, and take the others' median.")
    return columns


def _turns_the_other_way(bands: Sequence[Scan]) -> bool:
    """The first part that shows the sense decides."""
    nothing = Corrections(fix_outliers=False, fix_drift=False, fix_rings=False, check_geometry=False)
    for band in bands:
        with held_back() as heard:
            found = correct(band, nothing, find_sense=True).geometry
        if not heard.warnings:
            break
    for text in heard.notes:
        note(text)
    for warning in heard.warnings:
        warn(warning)
    return found != band.geometry


def _ordered(samples: Sequence[Scan], heights: Float64) -> Float64:
    """The heights, negated if that makes neighbours show the same thing where they overlap."""
    stated, other = (_likeness(samples, sign * np.diff(heights)) for sign in (1, -1))
    if max(stated, other) - max(min(stated, other), 0) > _CLEARLY_MORE_ALIKE:
        heights = heights if stated > other else -heights
        sign = "+" if heights[1] > heights[0] else "−"
        note(f"The parts' overlap shows that they follow each other along {sign}z.")
    else:
        warn(
            "The parts' overlap does not show their order along z. If they come out in the wrong "
            f"order, give --feed-per-turn {heights[0] - heights[1]:.6g}.",
            "open-order",
            {"feed_per_turn": float(heights[0] - heights[1])},
        )
    return heights


def _likeness(samples: Sequence[Scan], rises: Float64) -> float:
    """The correlation of neighbours' pictures of their overlap, if each lies so far above the one before."""
    details = [np.empty((2, 0))]
    for (before, after), rise in zip(pairwise(samples), rises, strict=True):
        orbit = Orbit.of(before.geometry)
        low, high = np.multiply(orbit.cone_slopes, orbit.source_to_axis) + np.sort([0, rise])[::-1]
        if low >= high:
            continue
        box = np.array([high - low, 1.4 * orbit.field_radius, 1.4 * orbit.field_radius])
        z, y, x = Grid(_OVERLAP_SHAPE, tuple(box / _OVERLAP_SHAPE), ((low + high) / 2, 0, 0)).coordinates()
        points = np.stack(np.broadcast_arrays(x, y[:, None], z[:, None, None]), axis=-1)
        pair = np.stack([_picture(before, points), _picture(after, points - [0, 0, rise])])
        # What does not change along z, such as air or a plain rod, fits in either order.
        changes = np.diff(pair, axis=1).reshape(2, -1)
        details.append(changes[:, np.isfinite(changes).all(axis=0)])
    first, second = np.hstack(details)
    unseen = 1e-10 * (1 + len(first))  # Changes of 1e-5 are under any detector's noise.
    return float(2 * first @ second / (first @ first + second @ second + unseen))


def _picture(scan: Scan, points: Float64) -> Float64:
    """A back projection of the edges, with NaN at points that some view does not see."""
    scan = scan[:: -(-scan.geometry.views // _OVERLAP_VIEWS)].bin(
        1, -(-scan.geometry.columns // _OVERLAP_COLUMNS)
    )
    edges = scan.line_integrals - ndimage.gaussian_filter1d(scan.line_integrals, 3, axis=2)
    places = np.stack(scan.geometry.project(points.reshape(1, -1, 3)), axis=1)
    views = [ndimage.map_coordinates(*view, order=1, cval=np.nan) for view in zip(edges, places, strict=True)]
    return np.mean(views, axis=0, dtype=float).reshape(points.shape[:-1])

"""A few views from all over a scan, for the checks that judge it as a whole."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Float64, Indices, chunks, spaced
from ...model.geometry import Geometry
from ...sources.source import Source
from .lost_views import contrasts
from .tiles import finite_quantile

_VIEWS, _ROWS, _FRAMES = 32, 32, 8


@dataclass(frozen=True, eq=False)
class PixelStatistics:
    """What each pixel does over a few views: (row, column)."""

    mean: Float32
    """Of its usable line integrals; NaN if it has none."""
    lowest: Float32
    weight: Float32
    """Its mean weight."""
    still: Float32
    """The share of the views in which it repeats its value exactly."""


@dataclass(frozen=True, eq=False)
class Survey:
    geometry: Geometry
    """Of the whole scan."""
    views: Indices
    rows: Indices
    values: Float32
    """The line integrals of those views and rows; NaN where the weight is 0."""
    weights: Float32
    frames: PixelStatistics

    @classmethod
    def of(cls, source: Source) -> "Survey":
        count, height, width = source.geometry.shape
        views = spaced(count, _VIEWS)
        rows = np.linspace(0, height - 1, min(height, _ROWS)).round().astype(int)
        values, weights = np.empty((2, len(views), len(rows), width), np.float32)
        for part in chunks(len(views), height * width, 1 << 20):
            scan = source.read(views[part])
            values[part], weights[part] = scan.line_integrals[:, rows], scan.weights[:, rows]
        values[weights <= 0] = np.nan
        # Blocked and blank views say nothing about the air or the detector.
        contrast = contrasts(values[:, :, width // 8 : width - width // 8])
        brightest = finite_quantile(values.reshape(len(views), -1), 0.1, axis=1)
        telling = contrast >= 0.25 * finite_quantile(contrast, 0.9)
        telling &= brightest <= finite_quantile(np.where(telling, brightest, np.nan), 0.1) + 1.4
        if telling.any():
            views, values, weights = views[telling], values[telling], weights[telling]
        frames = _frames(source, views[spaced(len(views), _FRAMES)])
        return cls(source.geometry, views, rows, values, weights, frames)


def ray_offsets(geometry: Geometry) -> Float64:
    """The signed distance at which each column's ray passes the axis, in the first view."""
    geometry = geometry[0]
    x, y, _ = geometry.source[0]
    rays = geometry.positions((geometry.rows - 1) / 2, np.arange(geometry.columns))[0] - geometry.source
    return (x * rays[:, 1] - y * rays[:, 0]) / np.maximum(np.hypot(rays[:, 0], rays[:, 1]), 1e-30)


def _frames(source: Source, views: Indices) -> PixelStatistics:
    shape = source.geometry.shape[1:]
    total, count, weight, repeats = np.zeros((4, *shape), np.float32)
    lowest, previous = np.full((2, *shape), np.nan, np.float32)
    for part in chunks(len(views), total.size, 1 << 20):
        scan = source.read(views[part])
        for y, w in zip(scan.line_integrals, scan.weights, strict=True):
            usable = w > 0
            total += y * usable
            count += usable
            weight += w
            repeats += y == previous
            lowest, previous = np.fmin(lowest, np.where(usable, y, np.nan)), y
    with np.errstate(invalid="ignore"):
        return PixelStatistics(
            total / count,
            lowest,
            weight / np.float32(len(views)),
            repeats / np.float32(max(len(views) - 1, 1)),
        )

"""A coarse table of every view, for the corrections that judge whole views."""

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, spaced
from ...core.threads import each_chunk
from ...model.shared_scan import HeldScan
from ...projections.inpaint import IN_CACHE

_ROWS, _COLUMNS = 8, 64


def tile_means(held: HeldScan) -> Float32:
    """The means of the usable samples in short stretches of a few rows: (view, row, stretch), or NaN."""
    scan, share = held.scan, held.share
    views, rows, columns = scan.geometry.shape
    chosen, count = spaced(rows, _ROWS), min(columns, _COLUMNS)
    members = np.equal.outer(np.arange(columns) * count // columns, np.arange(count)).astype(np.float32)
    means = np.empty((views, len(chosen), count), np.float32)

    def average(part: slice) -> None:
        usable = (scan.weights[part, chosen] > 0).astype(np.float32).reshape(-1, columns)
        values = scan.line_integrals[part, chosen].reshape(-1, columns) * usable
        with np.errstate(invalid="ignore"):
            means[part] = (values @ members / (usable @ members)).reshape(-1, len(chosen), count)

    each_chunk(average, views, len(chosen) * columns, IN_CACHE)
    return share.joined(means[share.own_part])


def finite_mean(array: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """NumPy's ``nanmean`` without its warning: NaN where nothing is finite."""
    finite = np.isfinite(array)
    with np.errstate(invalid="ignore"):
        return np.where(finite, array, 0).sum(axis=axis) / finite.sum(axis=axis)


def robust_sigma(differences: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The σ of normal values about 0, some of which are outliers or NaN."""
    return finite_quantile(np.abs(differences), 0.5, axis) / NORMAL_MEDIAN


def finite_quantile(array: np.ndarray, share: float, axis: int | None = None) -> np.ndarray:
    """The element at this share of those that are not NaN; NaN where there are none."""
    if axis is None:
        array, axis = np.append(array, np.nan), 0
    count = (~np.isnan(array)).sum(axis=axis, keepdims=True)
    place = np.rint(share * np.maximum(count - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(array, axis=axis), place, axis).squeeze(axis)

"""A coarse table of every view, for the corrections that judge whole views."""

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, spaced
from ...core.threads import each_chunk
from ...projections.inpaint import IN_CACHE
from ...sources.shared import Block, SharedSource, once_per_source

_ROWS, _COLUMNS = 8, 64


@once_per_source
def tile_means(source: SharedSource) -> Float32:
    """The means of the usable samples in short stretches of a few rows: (view, row, stretch), or NaN."""
    _, rows, columns = source.geometry.shape
    chosen, count = spaced(rows, _ROWS), min(columns, _COLUMNS)
    starts = np.searchsorted(np.arange(columns) * count // columns, np.arange(count))

    def of_block(block: Block) -> Float32:
        def average(part: slice) -> np.ndarray:
            usable = (block.scan.weights[part, chosen] > 0).astype(np.float32)
            values = block.scan.line_integrals[part, chosen] * usable
            # A product of matrices would round differently with the size of the block.
            with np.errstate(invalid="ignore"):
                return np.add.reduceat(values, starts, 2) / np.add.reduceat(usable, starts, 2)

        return np.concatenate(each_chunk(average, len(block.views), len(chosen) * columns, IN_CACHE))

    return source.table(of_block)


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

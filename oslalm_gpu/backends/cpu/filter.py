"""The blur that ``backends.gaussian`` defines, on the CPU's buffer of (view, column, row)."""

from typing import Any

import numpy as np

from ...core.arrays import Float32
from ...core.jit import inline, kernel
from ...core.threads import Workers
from ..interface import Bell


@inline
def _mirrored(index: int, count: int) -> int:
    index %= 2 * count
    return min(index, 2 * count - 1 - index)


@inline
def _add(out: Any, factor: Any, values: Any) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@kernel
def _blur(p: Any, rows: int, down: Any, across: Any, padded: Any, total: Any) -> None:
    """Both sums run over a whole image as one line, which fills the vectors however few its rows are."""
    columns, above, beside = p.shape[1], len(down) // 2, len(across) // 2
    height, size = rows + 2 * above, len(total)
    for view in range(len(p)):
        image = p[view]
        for column in range(columns + 2 * beside):
            source, line = image[_mirrored(column - beside, columns)], padded[column * height :]
            middle = line[above:]
            for row in range(rows):
                middle[row] = source[row]
            for row in range(above):
                line[row] = source[_mirrored(row - above, rows)]
                middle[rows + row] = source[_mirrored(rows + row, rows)]
        total[:] = 0
        for k in range(len(across)):
            _add(total, across[k], padded[k * height :])
        padded[:size] = 0
        for k in range(len(down)):
            _add(padded[: size - 2 * above], down[k], total[k:])
        for column in range(columns):
            out, line = image[column], padded[column * height :]
            for row in range(rows):
                out[row] = line[row]


def _taps(bell: Bell) -> Float32:
    taps = bell.ratio ** np.arange(-bell.reach, bell.reach + 1) ** 2
    return (taps / taps.sum()).astype(np.float32)


def blur(p: Float32, rows: int, down: Bell, across: Bell, workers: Workers) -> None:
    columns, height, taps = p.shape[1], rows + 2 * down.reach, (_taps(down), _taps(across))

    def work(start: int, stop: int) -> None:
        padded = np.empty((columns + 2 * across.reach) * height, np.float32)
        _blur(p[start:stop], rows, *taps, padded, np.empty(columns * height, np.float32))

    workers.split(work, len(p), least=50_000 // (rows * columns))

"""The default solver's step on the rays, as ``interface.RayMetric`` defines it."""

from typing import Any

import numpy as np

from ...core.jit import kernel
from .short_weights import weight_of


@kernel
def keep_row_sums(p: Any, views: Any, root_row_sums: Any, columns: int, bits: int) -> None:
    _, rows, runs = root_row_sums.shape
    for number in range(len(views)):
        for run in range(runs):
            for row in range(rows):
                most = np.float32(0)
                for column in range(run << bits, min((run + 1) << bits, columns)):
                    most = max(most, p[number, column, row])
                root_row_sums[views[number], row, run] = np.sqrt(most)


@kernel
def step_duals(
    p: Any, views: Any, shifted_duals: Any, w: Any, offset: int, root_row_sums: Any, bits: int, numbers: Any,
    trial: bool, scratch: Any,
) -> None:  # fmt: skip
    """Each detector row's tridiagonal system, by elimination and back substitution.

    The rows of a block are solved side by side, since one row's divisions would wait for each other.
    ``scratch`` is (5, column, block).
    """
    (_, rows, columns), block = w.shape, scratch.shape[2]
    root_stiffness, overlap, squared_length, relaxation = numbers
    residuals, roots, weights, pivots, sums = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    one = np.float32(1)
    for number in range(len(views)):
        view = views[number]
        for top in range(0, rows, block):
            count = min(block, rows - top)
            for k in range(count):
                for i in range(columns):
                    residuals[i, k] = np.float32(0) if trial else shifted_duals[view, top + k, i]
                    roots[i, k] = root_stiffness * root_row_sums[view, top + k, i >> bits]
                    weights[i, k] = weight_of(w[view, top + k, i], offset)
            for i in range(columns):
                neighbours, behind = np.float32(int(i > 0) + int(i < columns - 1)), max(i - 1, 0)
                carry = squared_length * np.float32(i > 0)
                for k in range(count):
                    root, weight = roots[i, k], weights[i, k]
                    residual = p[number, i, top + k] - residuals[i, k]
                    coupling = overlap * root * weight / (one + weight * root * root)
                    bend = squared_length * (neighbours - carry * pivots[behind, k])
                    pivot = one / (one + coupling * root + bend)
                    sums[i, k] = (coupling * residual + carry * sums[behind, k]) * pivot
                    residuals[i, k], pivots[i, k] = residual, pivot
            for i in range(columns - 1, -1, -1):
                ahead, carry = min(i + 1, columns - 1), squared_length * np.float32(i < columns - 1)
                for k in range(count):
                    root, weight = roots[i, k], weights[i, k]
                    sums[i, k] += carry * pivots[i, k] * sums[ahead, k]
                    move = relaxation * (residuals[i, k] - root * sums[i, k]) / (one + weight * root * root)
                    residuals[i, k], p[number, i, top + k] = move, weight * move
            for k in range(0 if trial else count):
                for i in range(columns):
                    shifted_duals[view, top + k, i] += residuals[i, k]

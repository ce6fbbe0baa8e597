"""What ``backends.faults`` defines, on the CPU's buffer of (view, column, row)."""

from typing import Any

import numpy as np

from ...core.jit import inline, kernel
from ..faults import BASES, CHANGES, CURVATURES, MEAN, SUMS, VALUES
from .short_weights import weight_of

_RUN = 64  # Columns whose lines of the buffer stay in the cache while the rows go by.


@inline
def _add_offsets(out: Any, codes: Any, levels: Any, tables: Any, row: int, first: int, time: Any) -> None:
    for i in range(len(out)):
        column = first + i
        signal = levels[0, codes[i]] - tables[MEAN, row, column]
        out[i] += (
            tables[VALUES, row, column]
            + time * tables[VALUES + 1, row, column]
            + signal * tables[VALUES + 2, row, column]
        )


@kernel
def allow_for_faults(
    p: Any, views: Any, y: Any, w: Any, offset: int, sketch: Any, levels: Any, tables: Any, numbers: Any,
    for_misfit: bool,
) -> None:  # fmt: skip
    _, rows, columns = w.shape
    noise_bound, first_time, time_step = numbers
    for number in range(len(views)):
        view = views[number]
        time = first_time + time_step * np.float32(view)
        for first in range(0, columns, _RUN):
            end = min(first + _RUN, columns)
            for row in range(rows):
                out, codes = p[number, first:end, row], sketch[view, row, first:end]
                if len(tables):
                    _add_offsets(out, codes, levels, tables, row, first, time)
                for i in range(len(out)):
                    miss = out[i] - levels[0, codes[i]]
                    if miss * miss <= levels[1, codes[i]]:
                        continue
                    weight = weight_of(w[view, row, first + i], offset)
                    if weight <= 0:
                        continue
                    bound = np.sqrt(levels[1, codes[i]] + noise_bound / weight)
                    excess = miss - min(max(miss, -bound), bound)
                    if not for_misfit:
                        out[i] -= excess
                    elif excess != 0:
                        error = out[i] - y[view, row, first + i]
                        out[i] += np.sqrt(max(error * error - excess * excess, np.float32(0))) - error


@kernel
def gather_offsets(
    p: Any, views: Any, sketch: Any, levels: Any, tables: Any, times: Any, start: int, stop: int
) -> None:
    """For the columns from ``start`` to ``stop``."""
    for first in range(start, stop, _RUN):
        for number in range(len(views)):
            time = times[0] + times[1] * np.float32(views[number])
            for row in range(tables.shape[1]):
                for column in range(first, min(first + _RUN, stop)):
                    change = p[number, column, row]
                    signal = levels[0, sketch[views[number], row, column]] - tables[MEAN, row, column]
                    tables[CHANGES, row, column] += change
                    tables[CHANGES + 1, row, column] += time * change
                    tables[CHANGES + 2, row, column] += signal * change


@kernel
def step_offsets(tables: Any, numbers: Any) -> None:
    """``tables`` is (table, pixel)."""
    stiffness, gain, memory, prior, bound, tolerance, tail = numbers
    for k in range(BASES):
        values, sums = tables[VALUES + k], tables[SUMS + k]
        changes, curvatures = tables[CHANGES + k], tables[CURVATURES + k]
        for i in range(len(values)):
            curvature = stiffness * curvatures[i]
            pulled = curvature * values[i] - sums[i] - gain * changes[i]
            held = min(max(pulled / (curvature + prior), -bound), bound)
            rest, tolerated = pulled - (curvature + prior) * held, tolerance * curvatures[i]
            beyond = rest - min(max(rest, -tolerated), tolerated)
            values[i] = held + beyond / (curvature + tail)
            sums[i] += memory * changes[i]
            changes[i] = 0

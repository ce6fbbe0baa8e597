"""The detector's faults in the data term: an offset for each pixel, and a bound on each ray's pull.

Before a ray's projection p is compared with its line integral y, it becomes

    p' = clip(p + Σ_k b_k o_k,  ŷ − r,  ŷ + r),        r² = least²[ŷ] + noise_bound / w

The clip makes the squared error Huber's function: a ray that misses by more than r pulls no harder. A pixel
has three unknowns o_k. Their functions b_k are 1, the time, and ŷ less its mean over the views, which stand
for an offset, its drift, and an error of gain that depends on the signal.

SPDHG overwrites y, so the clip reads ŷ, a sketch of y in one byte.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Float32

BASES = 3
VALUES, SUMS, CHANGES, CURVATURES, MEAN = range(0, 5 * BASES, BASES)
"""Where o, z, d and T of ``OffsetStep``, and the mean of ŷ, begin in the tables. As in kernels/faults.cu."""
TABLES = MEAN + 1


@dataclass(frozen=True, eq=False)
class Faults:
    sketch: NDArray[np.uint8]
    """(view, row, column), with the columns padded to a multiple of four."""
    levels: Float32
    """(2, 256): ŷ and least² for each byte."""
    noise_bound: float
    tables: Float32 | None
    """(TABLES, row, column), or None for no offsets."""

    @property
    def time(self) -> tuple[float, float]:
        """b_1 = time[0] + time[1] · view, whose mean is 0 and whose mean square is 1."""
        step = 12**0.5 / len(self.sketch)
        return step * (1 - len(self.sketch)) / 2, step


class OffsetStep(NamedTuple):
    """With d_k = Σ b_k p over the views that have been gathered since the last step:

    f = s T o − z − gain · d;    h = clip(f / (s T + prior), ±bound)
    o = h + shrink(f − (s T + prior) h, tolerance · T) / (s T + tail);    z += memory · d;    d = 0

    So an offset passes its bound only where its pixel still misses by more than the tolerance, on average.
    """

    stiffness: float
    """s."""
    gain: float
    memory: float
    prior: float
    bound: float
    tolerance: float
    tail: float

"""A Gaussian blur of each view's image, as a detector operator. Along each axis in turn:

    (B p)_i = Σ_k q^(k²) p_(i+k) / Σ_k q^(k²),    |k| ≤ reach

The image is mirrored at its edges. So B is symmetric, and an object that covers an edge keeps its value
there. A rank's window ends in a halo of zeros, whose mirror image adds nothing.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .interface import Batch, Bell, Rays

MOST_SIGMA = 5  # In pixels: kernels/filter.cu holds a reach of 16. A wider blur calls for binning.
_REACH_IN_SIGMAS = 3.0  # Beyond lies 0.3 % of a Gaussian.


def bell_of(variance: float) -> Bell:
    """With exactly this variance, in pixels². A Gaussian's own samples have too little when it is narrow."""
    reach = math.ceil(_REACH_IN_SIGMAS * math.sqrt(variance))
    squares, low, high = np.arange(-reach, reach + 1) ** 2, 0.0, 1.0
    for _ in range(30):
        ratio = (low + high) / 2
        low, high = (ratio, high) if np.average(squares, weights=ratio**squares) < variance else (low, ratio)
    return Bell(reach, low)


@dataclass(frozen=True)
class GaussianBlur:
    down: Bell
    across: Bell

    @classmethod
    def of(cls, variances: tuple[float, float]) -> Self:
        """Across (rows, columns)."""
        return cls(*map(bell_of, variances))

    @property
    def halo(self) -> int:
        return self.down.reach

    def forward(self, rays: Rays, batch: Batch) -> None:
        rays.blur(batch, self.down, self.across)

    adjoint = forward

"""The tiles of voxel columns that hold only air, and are frozen at 0 to save their share of the work.

Noise keeps a few voxels above 0 in every tile, so air is what stays under a tolerance. SPDHG
keeps the gradient of frozen voxels up, and asks before each pass where a step would take them. The
tolerance falls with the changes of the image, so a long run thaws all that the minimiser does not hold at 0.
No tile freezes again: a faint object that has settled would pass for air, and come and go.
"""

import numpy as np

from ..backends.interface import Volume
from ..core.arrays import Float32, Mask
from ..problem.problem import Problem

_EDGE = 8  # In columns, as the CPU's projectors take them.
_AIR_HU = 15.0
"""No step would lift a voxel of a frozen tile above this. Noise then leaves its RMS under 1 HU."""
_START_HU = 40.0  # The same for the blurred analytic image, which has streaks. A mistake costs one pass.


class FrozenAir:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._shape = problem, problem.plan.domain.grid.shape[1:]
        self._awake: Mask = np.ones([-(-count // _EDGE) for count in self._shape], bool)

    @property
    def state(self) -> str:
        return np.packbits(self._awake).tobytes().hex()

    def restore(self, state: str) -> None:
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(state), np.uint8), count=self._awake.size)
        self._freeze(bits.reshape(self._awake.shape).astype(bool))

    def guess(self, peaks: Float32, *images: Volume) -> None:
        """From the columns' peaks in the blurred analytic image."""
        self._freeze(self._above(peaks, _START_HU), *images)

    def review(self, change_hu: float, x: Volume, z: Volume, spare: Volume) -> None:
        """z is the data's gradient. The steps are those of a whole pass."""
        if self._awake.all():
            return
        problem, images = self._problem, self._problem.images
        preconditioner, kappa, box = problem.diagonal, problem.kappa, problem.box
        images.lalm_update(spare, x, z, z, preconditioner, kappa, problem.prior.penalty, box, rho=1.0)
        peaks = images.column_peaks(spare)
        # The penalty holds a lone voxel back, but not a faint object whose voxels rise together.
        images.descend(spare, x, z, preconditioner, kappa, box)
        peaks = np.maximum(peaks, images.column_peaks(spare))
        self._freeze(self._awake | self._above(peaks, _AIR_HU * min(change_hu, 1.0)))

    def _above(self, peaks: Float32, level_hu: float) -> Mask:
        for axis, count in enumerate(self._shape):
            peaks = np.maximum.reduceat(peaks, np.arange(0, count, _EDGE), axis)
        plan, (lower, upper) = self._problem.plan, self._problem.box
        hu = min(plan.hu, plan.statistics.attenuation / 1000)  # A foam is no air.
        # A NaN stays awake, and shows that the run has diverged.
        return ~(peaks <= level_hu * hu) | (not lower <= 0 <= upper)

    def _freeze(self, awake: Mask, *images: Volume) -> None:
        self._awake = awake
        columns = awake.repeat(_EDGE, 0).repeat(_EDGE, 1)[: self._shape[0], : self._shape[1]]
        self._problem.images.freeze(columns, *images)
        self._problem.model.expect(columns)

"""A user's denoiser as the prior: plug-and-play, after Venkatakrishnan, Bouman and Wohlberg."""

import numpy as np

from ..backends.interface import Volume
from ..core.arrays import Float32, as_float32
from ..core.errors import InputError
from .prior import ProximalPrior

_MOST_GAIN = 100.0  # No denoiser changes the unit, and HU are some 50,000 times 1/mm.


class Denoiser(ProximalPrior):
    """It stands in for the proximal map, whatever the step."""

    volume_count = 2  # Its input and its output, but none of its own memory.
    remedy = "weaken the denoiser f, as in (x + f(x)) / 2, or use another"

    def prox(self, x: Volume, step: float) -> None:
        self.images.upload(self._denoise(self.images.download(x)), x)

    def _denoise(self, noisy: Float32) -> Float32:
        assert self.plan.settings.denoiser is not None
        largest = max(_peak(noisy), self.plan.statistics.attenuation)  # It may work in place.
        answer = self.plan.settings.denoiser(noisy)
        if answer is None:
            raise InputError("the denoiser returned nothing; return the denoised volume.")
        if hasattr(answer, "detach"):
            answer = answer.detach().cpu()
        clean = as_float32(answer, "the denoiser's result", noisy.shape, "z, y, x")
        if not np.isfinite(peak := _peak(clean)):
            raise InputError("the denoiser returned NaN or infinity. It gets 1/mm.")
        if peak > _MOST_GAIN * largest:
            raise InputError(f"the denoiser turned values up to {largest:.3g} into {peak:.3g}; return 1/mm.")
        return clean


def _peak(volume: Float32) -> float:
    return float(np.maximum(volume.max(), -volume.min()))

"""The automatic strength behind a scintillator, beside the best one: ``python -m benchmarks.blur``.

The quality benchmark's CT volumes are scanned at half its scale. Their photons are counted, then blurred.
"""

import os
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

import oslalm_gpu as ol
from oslalm_gpu.core.messages import muted
from oslalm_gpu.simulate.phantoms import MU_WATER

from .quality import _best_strength, rms_error_hu
from .subjects import _VOLUMES, PHOTONS, Noiseless, _clinical

_SHARE = 0.005  # Of the photons. The coarse voxels then have about the noise of a scan at low dose.
_BEYOND = 6  # Pixels around the detector whose light reaches it.


def scintillated(noiseless: Noiseless, sigma: float) -> ol.Scan:
    exact, geometry = noiseless[:2]
    mean = np.pad(_SHARE * PHOTONS * np.exp(-exact), ((0, 0), (_BEYOND,) * 2, (_BEYOND,) * 2), "edge")
    light = gaussian_filter(np.random.default_rng(0).poisson(mean).astype(np.float32), (0, sigma, sigma))
    counts = np.maximum(light[:, _BEYOND:-_BEYOND, _BEYOND:-_BEYOND], 0.5)
    return ol.Scan(np.log(_SHARE * PHOTONS / counts), geometry, counts, MU_WATER)


def judge(noiseless: Noiseless, sigma: float, undone: float) -> str:
    scan, (grid, truth) = scintillated(noiseless, sigma), noiseless[2:]

    def made(strength: float) -> ol.Result:
        with muted():
            return ol.reconstruct(
                scan, grid, strength=strength, detector_blur=undone, device="cpu", threads=1
            )

    error = rms_error_hu((default := made(1)).volume, truth)
    strength, least = _best_strength(lambda s: rms_error_hu(made(s).volume, truth), error)
    return f"{error:.0f} HU in {len(default.history)} passes, {error / least:.2f} of strength {strength:g}'s"


def main() -> None:
    for (name, argument), sigma in product(_VOLUMES.items(), (0.7, 1.4)):
        noiseless = _clinical(f"{os.environ['OSLALM_TEST_DATA']}/data/{argument}", False, 0.5)
        plain, undone = (judge(noiseless, sigma, undone) for undone in (0, sigma))
        print(f"{name}, blur {sigma}: {plain}; undone: {undone}", flush=True)


if __name__ == "__main__":
    main()

"""Scans of exact chords behind a blur, which SciPy applies to the intensities on finer pixels."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

from oslalm_gpu import Scan
from oslalm_gpu.simulate.shapes import line_integrals
from tests.support.scans import OBJECT, WATER, scanner

FINER = 3


@cache
def _transmitted(shapes, views, rows):
    fine = scanner(views=views, rows=FINER * rows, columns=FINER * 96, pixel_size=2 / FINER)
    return np.exp(-line_integrals(shapes, fine, 1))


def blurred_scan(sigma, photons=2e4, shared_noise=False, shapes=OBJECT, views=60, rows=8):
    """Pixels of 1 mm at the axis. A scintillator's blur makes ``shared_noise``, and a focal spot's none."""
    random, mean = np.random.default_rng(0), _transmitted(shapes, views, rows) * photons / FINER**2
    fine = gaussian_filter(1.0 * random.poisson(mean) if shared_noise else mean, FINER * sigma, axes=(1, 2))
    counts = fine.reshape(views, rows, FINER, 96, FINER).sum(axis=(2, 4))
    counts = np.float32(counts if shared_noise else random.poisson(counts))
    geometry = scanner(views=views, rows=rows, columns=96, pixel_size=2)
    return Scan(-np.log(counts / np.float32(photons)), geometry, counts, WATER)

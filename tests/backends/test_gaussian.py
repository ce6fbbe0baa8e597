"""The blur's kernels on both devices, against SciPy."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from oslalm_gpu.backends.gaussian import MOST_SIGMA, GaussianBlur
from oslalm_gpu.backends.selection import choose_device
from tests.backends.cuda.cases import assert_close, noise, opened, orbit


@pytest.fixture(params=["cpu", "gpu"])
def device(request, gpu):
    return gpu if request.param == "gpu" else choose_device("cpu", threads=1)


def blurred(device, images, sigmas):
    views, rows, columns = images.shape
    with opened(device, orbit(views=views, rows=rows, columns=columns, pixel_size=1)) as backend:
        batch = backend.rays.batch(np.arange(views))
        backend.rays.store(batch, images)
        GaussianBlur.of(tuple(np.square(sigmas))).forward(backend.rays, batch)
        return backend.rays.fetch(batch)


@pytest.mark.parametrize(("rows", "sigmas"), [(19, (1, 2)), (1, (0, 1)), (3, (MOST_SIGMA, MOST_SIGMA))])
def test_it_is_a_gaussian_with_mirrored_edges_and_its_own_adjoint(device, rows, sigmas):
    x, y = noise((5, rows, 53), 1), noise((5, rows, 53), 2)
    of_x, of_y = blurred(device, x, sigmas), blurred(device, y, sigmas)
    # Its tails end at 3 σ, and the rest is a little wider to make up for them.
    assert_close(of_x, gaussian_filter(x.astype(float), (0, *sigmas), mode="reflect"), 0.02)
    assert np.vdot(of_x, y) == pytest.approx(np.vdot(x, of_y), rel=1e-4)
    assert_close(blurred(device, np.ones_like(x), sigmas), np.ones(x.shape))


def test_a_narrow_blur_has_its_variance(device):
    point = np.zeros((1, 9, 9), np.float32)
    point[0, 4, 4] = 1
    spread, squares = blurred(device, point, (0.3, 0.7))[0], np.arange(-4, 5) ** 2
    assert [spread.sum(axis=1) @ squares, spread.sum(axis=0) @ squares] == pytest.approx([0.09, 0.49], 1e-4)

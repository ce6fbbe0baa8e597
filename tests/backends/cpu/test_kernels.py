"""The CPU's sweeps and analytic back projectors, against float64."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oslalm_gpu import Grid
from oslalm_gpu.backends.interface import Domain, RayMetric, WedgeViews
from oslalm_gpu.backends.selection import choose_device, open_backend
from oslalm_gpu.model.penalty import POTENTIALS, Penalty
from oslalm_gpu.plan.weighting import reweigh, with_model_error
from tests.support import float64
from tests.support.scans import scanner

VOXEL, BOX = (2.0, 1.1, 0.9), (-0.7, 0.9)


def opened(grid, geometry=None):
    return open_backend(choose_device("cpu", 2), geometry or scanner(views=1), Domain(grid))


def close(actual, expected):
    return np.abs(actual - expected).max() <= 2e-5 * max(np.abs(expected).max(), 1e-30)


@pytest.fixture(params=[(1, 1, 1), (1, 19, 5), (35, 11, 137), (255, 9, 8)], ids=str)
def case(request):
    random, images = np.random.default_rng(0), opened(Grid(request.param, VOXEL)).images
    host = {name: random.normal(size=request.param) for name in ("x", "e", "g", "mean", "out", "d", "kappa")}
    host["d"], host["kappa"] = np.abs(host["d"]), np.maximum(host["kappa"] + 1, 0)
    held = {name: images.zeros() for name in host}
    for name, values in host.items():
        images.upload(values, held[name])
    return images, SimpleNamespace(**held), SimpleNamespace(**host)


@pytest.mark.parametrize("potential", POTENTIALS)
def test_penalties(case, potential):
    (images, on, host), penalty = case, Penalty(potential, 0.3, 0.8, VOXEL)
    value, gradient, curvature = float64.penalty_terms(host.x, host.kappa, penalty)
    assert images.penalty_value(on.x, on.kappa, penalty) == pytest.approx(value, rel=2e-5)
    if potential != "tv":
        images.penalty_terms(on.x, on.kappa, penalty, on.e, on.g)
        assert close(images.download(on.e), gradient)
        assert close(images.download(on.g), curvature)


def test_image_update(case):
    (images, on, host), penalty = case, Penalty("fair", 0.3, 0.8, VOXEL)
    _, gradient, curvature = float64.penalty_terms(host.x, host.kappa, penalty)
    new = float64.descend(
        host.x, 0.3 * host.e + 0.7 * host.g + gradient, 0.15 * host.d + curvature, host.kappa, BOX
    )
    extras = {"rho": 0.3, "scale": 0.5, "relaxed": True}
    images.lalm_update(on.out, on.x, on.e, on.g, on.d, on.kappa, penalty, BOX, **extras)
    assert close(images.download(on.out), new)
    assert close(images.download(on.e), host.e + 0.5 * host.d * (new - host.x))


@pytest.mark.parametrize("share_awake", [1, 0.6, 0])
def test_primal_update_in_the_place_of_its_push(case, share_awake):
    (images, on, host), penalty = case, Penalty("fair", 0.3, 0.8, VOXEL)
    awake, support = np.random.default_rng(1).random(host.x.shape[1:]) < share_awake, host.kappa > 0
    x = host.x * awake
    _, gradient, curvature = float64.penalty_terms(x, host.kappa, penalty)
    new = float64.descend(x, host.e + 2.8 * host.g + gradient, 3 * host.d + curvature / 2, host.kappa, BOX)
    images.freeze(awake, on.x, on.mean)
    extras = {"scale": 3, "extrapolation": 1.8, "mean": on.mean, "mean_share": 0.25}
    images.primal_update(on.g, on.x, on.e, on.g, on.d, on.kappa, penalty, BOX, **extras)
    assert close(images.download(on.g), new * awake)
    assert close(images.download(on.e) * support, (host.e + host.g) * support)
    assert close(images.download(on.mean), (0.75 * host.mean + 0.25 * new) * awake)


def test_division_and_peaks(case):
    images, on, host = case
    assert close(images.column_peaks(on.x, slice(-20, None)), np.abs(host.x[-20:]).max(axis=0))
    images.divide(on.x, 3, on.x, on.e)
    assert images.download(on.x) == pytest.approx(3 * host.x / host.e * (host.e > 0), rel=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2), (2, 16, 24), (5, 35, 67), (1, 2, 771)], ids=str)
def test_dual_variables_take_a_trial_and_two_steps(shape):
    random, metric = np.random.default_rng(0), RayMetric(0.7, 3.0, 4.0, 1.5)
    y, w, row_sums = random.normal(size=(3, *shape)).astype(np.float32)
    w, views = np.maximum(w + 1, 0), np.arange(shape[0])[::2]
    rays = opened(Grid((1, 1, 1), VOXEL), scanner(views=shape[0], rows=shape[1], columns=shape[2])).rays
    rays.load(y, w, shifted_duals=y.copy())
    rays.store(batch := rays.batch(views), row_sums[views])
    rays.keep_row_sums(batch)
    expected = y.astype(float)
    for trial in (True, False, False):
        rays.store(batch, p := random.normal(size=y[views].shape))
        rays.step_duals(batch, metric, trial)
        moves = float64.dense_moves(p - (0 if trial else expected[views]), w[views], row_sums[views], metric)
        assert close(rays.fetch(batch), w[views] * moves)
        expected[views] += 0 if trial else moves
    assert close(rays.shifted_duals(), expected)


def test_hints_spare_columns_and_keep_the_projections():
    grid, geometry = Grid((9, 101, 97), (3.0, 0.7, 0.7)), scanner(views=7)
    backend, x = opened(grid, geometry), np.maximum(1 - (grid.radii() / 30) ** 2, 0) ** 2
    rays, batch = backend.rays, backend.rays.batch(np.arange(7))
    backend.images.upload(x, volume := backend.images.zeros())

    def projected(**hint):
        rays.expect(**hint)
        rays.project(volume, batch)
        return rays.fetch(batch)

    whole = projected()
    assert close(projected(columns=x > 0), whole)
    assert 1e-4 < np.abs(projected(smooth=True) - whole).max() / whole.max() < 0.02
    assert not projected(columns=x < 0).any()
    assert np.array_equal(projected(), whole)


def test_reductions(case):
    (images, on, host), region = case, np.s_[-20:, :7, -33:]
    chosen = (host.x - host.e)[region][host.g[region] > -0.25]
    assert images.squared_distance(on.x, on.e, region, on.g, -0.25) == pytest.approx(
        ((chosen**2).sum(), chosen.size), rel=1e-5
    )
    assert images.dot(on.d, on.kappa) == pytest.approx(np.vdot(host.d, host.kappa), rel=1e-6)
    xi = ((host.g - host.x) * (host.x - host.e))[host.kappa > 0].sum()
    assert images.split_update(on.x, on.e, on.g, on.kappa, rho=0.25, relaxation=1) == pytest.approx(
        xi, rel=1e-5
    )


@pytest.mark.parametrize("direction", [0, 5, 12])
def test_split_differences(case, direction):
    images, on, host = case
    gradient, count = float64.splitting_terms(host.x, host.e, host.g, host.kappa, direction)
    images.splitting_terms(on.x, on.e, on.g, on.kappa, direction, on.out, on.d)
    assert close(images.download(on.out), host.out + gradient)
    assert close(images.download(on.d), host.d + count)
    v, d = float64.splitting_update(host.x, host.g, host.kappa, direction, 0.4)
    images.splitting_update(on.x, on.e, on.g, on.kappa, direction, 0.4)
    assert close(images.download(on.e), v)
    assert close(images.download(on.g), d)


@pytest.mark.parametrize("dz", [0.8, 6.0], ids=["by windows", "by gathers"])
@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_analytic_back_projectors(detector, dz):
    grid, random = Grid((19, 21, 13), (dz, 5.0, 6.0), (1, 2, -3)), np.random.default_rng(0)
    geometry = scanner(views=6, rows=37, detector=detector, axis_column=25.2, center_row=16)
    values, backend = random.random(geometry.shape, np.float32), opened(grid, geometry)
    fdk, helical = backend.images.zeros(), backend.images.zeros()
    backend.rays.add_fdk(geometry, values, fdk)
    assert close(backend.images.download(fdk), float64.fdk(geometry, values, grid))
    heights = np.repeat(random.normal(0, 15, (6, 1)), 48, axis=1).astype(np.float32)
    reach = np.array([[0, 9], [5, 19], [0, 19], [3, 3], [2, 18], [0, 7]])
    angles = np.array([0.3, 3.44, 1.1, 4.24, 7.38, 2.0])
    wedges = WedgeViews(values, angles, heights, reach, np.array([0, 2, 5, 6]), 200, 2.1, -0.17, 0.01)
    backend.rays.add_wedges(wedges, helical)
    assert close(backend.images.download(helical), float64.wedges(wedges, grid))


@given(
    st.sampled_from(["flat", "curved"]),
    st.integers(1, 37),
    st.integers(1, 35),
    st.floats(0.2, 9),
    st.floats(-60, 60),
)
def test_fdk_s_transpose(detector, rows, slices, dz, height):
    grid = Grid((slices, 9, 3), (dz, 15.0, 6.0), (height, 2, -3))
    geometry = scanner(views=3, rows=rows, detector=detector, axis_column=25.2)
    backend, values = opened(grid, geometry), np.random.default_rng(0).random(grid.shape, np.float32)
    backend.images.upload(values, x := backend.images.zeros())
    assert close(backend.rays.fdk_transpose(geometry, x), float64.fdk_transpose(geometry, values, grid))


@pytest.mark.parametrize("typical", [1e-30, 1.0, 3e14])
def test_short_weights_are_the_chosen_ones_exactly(typical):
    geometry, random = scanner(views=50, rows=7, columns=33), np.random.default_rng(0)
    counts = (typical * 10 ** random.uniform(-6, 4, geometry.shape)).astype(np.float32)
    counts[::3, 2] = 0
    reweigh(counts, "auto", typical, chosen := np.empty_like(counts))
    np.testing.assert_allclose(chosen, with_model_error(counts, typical), rtol=2.5e-4)
    rays = opened(Grid((2, 4, 4), VOXEL), geometry).rays
    rays.load(counts, chosen.copy(), shorten=True)
    rays.weigh(batch := rays.batch(np.arange(50)), "weights")
    np.testing.assert_array_equal(rays.fetch(batch), chosen)

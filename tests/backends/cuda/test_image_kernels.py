"""The kernels on volumes, against float64."""

import math
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest

from oslalm_gpu import Grid
from oslalm_gpu.model.penalty import DIRECTIONS, POTENTIALS, Penalty
from tests.backends.cuda.cases import assert_close, noise, opened, orbit, volume_of
from tests.support import float64 as reference

VOXEL = (2.0, 1.1, 0.9)
# One voxel; lines; a slice; and more than one tile along each axis, with ragged ends.
SHAPES = [(1, 1, 1), (37, 1, 1), (1, 1, 67), (1, 19, 5), (35, 11, 37)]
BOX = (-0.7, 0.9)


def volumes_on(device, shape):
    """Seeded volumes on the device, and their float64 twins. A fifth of the voxels have κ = 0."""
    names = ("x", "e", "g", "mean", "out", "other", "diagonal", "kappa")
    host = {name: noise(shape, seed).astype(float) for seed, name in enumerate(names)}
    host["diagonal"] = np.abs(host["diagonal"]) * (host["other"] < 1)
    host["kappa"] = np.abs(host["kappa"]) * (noise(shape, 99) < 0.85)
    with opened(device, orbit(views=1), Grid(shape, VOXEL)) as backend:
        on_device = {name: volume_of(backend, values) for name, values in host.items()}
        yield backend.images, SimpleNamespace(**on_device), SimpleNamespace(**host)


@pytest.fixture(params=SHAPES, ids=str)
def case(request, gpu):
    yield from volumes_on(gpu, request.param)


def test_combine_takes_one_to_three_terms_in_place(case):
    images, on, host = case
    images.combine(on.out, (2, on.x))
    images.combine(on.e, (0.5, on.e), (-1.5, on.out))
    images.combine(on.g, (1.0, on.x), (3.0, on.g), (-2.0, on.e))
    assert_close(images.download(on.g), host.x + 3 * host.g - host.e + 6 * host.x)


def test_multiply_and_divide(case):
    images, on, host = case
    images.multiply(on.x, on.x, on.e)
    images.upload(divisor := np.where(np.abs(host.g) < 0.3, 0, host.g), on.g)
    images.divide(on.g, 1.5, on.x, on.g)
    assert_close(images.download(on.g), 1.5 * host.x * host.e / np.where(divisor > 0, divisor, np.inf))


def test_dot_is_accurate_and_repeats(case):
    images, on, host = case
    total = images.dot(on.x, on.e)
    assert total == pytest.approx(math.fsum((host.x * host.e).ravel()), rel=1e-11)
    assert images.dot(on.x, on.e) == total


@pytest.mark.parametrize("region", [np.s_[:, :, :], np.s_[-30:, :9, -35:-1], np.s_[1:1, :, :]], ids=str)
def test_squared_distance(case, region):
    images, on, host = case
    chosen = (host.x - host.e)[region][host.g[region] > -0.25]
    total, count = images.squared_distance(on.x, on.e, region, on.g, -0.25)
    assert (total, count) == (pytest.approx((chosen**2).sum(), rel=1e-6), chosen.size)


def test_squared_distance_keeps_to_a_disc(case):
    images, on, host = case
    region, (y, x) = np.s_[:, -9:, -35:], np.indices(host.x.shape[1:])
    inside = np.hypot((y - 2.3) / 5.1, (x - 11.6) / 17.2) < 1
    chosen = (host.x - host.e)[region][(inside & (host.g > -0.25))[region]]
    total, count = images.squared_distance(on.x, on.e, region, on.g, -0.25, (2.3, 11.6, 5.1, 17.2))
    assert (total, count) == (pytest.approx((chosen**2).sum(), rel=1e-6), chosen.size)


def test_certainty(case):
    images, on, host = case
    support = host.x > -0.5
    images.upload(support, on.x)
    images.certainty(on.kappa, on.kappa, on.diagonal, on.x, (0.25, 0.125))
    assert_close(images.download(on.kappa), support * np.sqrt((host.kappa + 0.25) / (host.diagonal + 0.125)))


@pytest.mark.parametrize("box", [BOX, (-math.inf, math.inf)])
def test_descend(case, box):
    images, on, host = case
    images.descend(on.x, on.x, on.g, on.diagonal, on.kappa, box)
    assert_close(images.download(on.x), reference.descend(host.x, host.g, host.diagonal, host.kappa, box))


def test_a_diverged_value_is_not_clipped_away(case):
    images, on, _ = case
    for volume, value in ((on.g, np.nan), (on.diagonal, 1), (on.kappa, 1)):
        images.upload(np.float32(value), volume)
    images.descend(on.x, on.x, on.g, on.diagonal, on.kappa, BOX)
    assert math.isnan(images.dot(on.x, on.x))


def check_penalty(images, on, host, potential, delta=0.6):
    penalty = Penalty(potential, 0.3, delta, VOXEL)
    value, gradient, curvature = reference.penalty_terms(host.x, host.kappa, penalty)
    assert images.penalty_value(on.x, on.kappa, penalty) == pytest.approx(value, rel=1e-5)
    if potential != "tv":
        images.penalty_terms(on.x, on.kappa, penalty, on.out, on.other)
        assert_close(images.download(on.out), gradient)
        assert_close(images.download(on.other), curvature)


@pytest.mark.parametrize("potential", POTENTIALS)
def test_penalty(case, potential):
    check_penalty(*case, potential)


@pytest.mark.parametrize("potential", ["fair", "hyperbola"])
def test_penalty_keeps_its_digits_far_below_delta(case, potential):
    check_penalty(*case, potential, delta=1e4)


@pytest.mark.parametrize("potential", POTENTIALS[:-1])
def test_relaxed_lalm_update(case, potential):
    images, on, host = case
    penalty, rho, diagonal = Penalty(potential, 0.3, 0.6, VOXEL), 0.4, 0.8 * host.diagonal
    _, gradient, curvature = reference.penalty_terms(host.x, host.kappa, penalty)
    direction = rho * host.e + (1 - rho) * host.g + gradient
    out = reference.descend(host.x, direction, rho * diagonal + curvature, host.kappa, BOX)
    extras = {"rho": rho, "scale": 0.8, "relaxed": True}
    images.lalm_update(on.out, on.x, on.e, on.g, on.diagonal, on.kappa, penalty, BOX, **extras)
    assert_close(images.download(on.out), out)
    assert_close(images.download(on.e), host.e + (host.kappa > 0) * diagonal * (out - host.x))


def test_plain_lalm_update_takes_one_volume_as_e_and_g(case):
    images, on, host = case
    penalty, box = Penalty("fair", 0, 0.6, VOXEL), (0, math.inf)
    images.lalm_update(on.out, on.x, on.g, on.g, on.diagonal, on.kappa, penalty, box, rho=1)
    assert_close(images.download(on.out), reference.descend(host.x, host.g, host.diagonal, host.kappa, box))
    assert np.array_equal(images.download(on.g), host.g)


@pytest.mark.parametrize(("potential", "share"), list(zip(POTENTIALS[:-1], cycle((0.25, 1.0)))))
def test_primal_update(case, potential, share):
    images, on, host = case
    penalty, support = Penalty(potential, 0.3, 0.6, VOXEL), host.kappa > 0
    _, gradient, curvature = reference.penalty_terms(host.x, host.kappa, penalty)
    force = host.e + host.g + 1.8 * host.g + gradient
    out = reference.descend(host.x, force, 3 * host.diagonal + curvature / 2, host.kappa, BOX)
    numbers = {"scale": 3, "extrapolation": 1.8, "mean": on.mean, "mean_share": share}
    images.primal_update(on.out, on.x, on.e, on.g, on.diagonal, on.kappa, penalty, BOX, **numbers)
    assert_close(images.download(on.out), out)
    assert_close(images.download(on.e) * support, (host.e + host.g) * support)
    assert_close(images.download(on.mean), host.mean + share * (out - host.mean))


def test_frozen_columns_keep_their_gradient_up_and_stay_zero(case):
    images, on, host = case
    penalty, awake = Penalty("fair", 0.3, 0.6, VOXEL), noise(host.x.shape[1:], 20) > -0.5
    images.freeze(awake, on.x, on.mean)
    _, gradient, curvature = reference.penalty_terms(host.x * awake, host.kappa, penalty)
    force, preconditioner = host.e + 2 * host.g + gradient, host.diagonal + curvature / 2
    out = awake * reference.descend(host.x * awake, force, preconditioner, host.kappa, BOX)
    numbers = {"scale": 1, "extrapolation": 1, "mean": on.mean, "mean_share": 0.5}
    images.primal_update(on.g, on.x, on.e, on.g, on.diagonal, on.kappa, penalty, BOX, **numbers)
    assert_close(images.download(on.g), out)
    assert_close(images.download(on.e) * (host.kappa > 0), (host.e + host.g) * (host.kappa > 0))
    assert_close(images.download(on.mean), (host.mean * awake + out) / 2)


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[3:-4]], ids=str)
def test_column_peaks(case, slices):
    images, on, host = case
    assert np.array_equal(images.column_peaks(on.x, slices), np.abs(host.x[slices]).max(axis=0, initial=0))


@pytest.mark.parametrize("a", [1, 1.9])
def test_split_update(case, a):
    images, on, host = case
    rho, zeta = 0.3, host.x
    xi = ((host.g - zeta) * (zeta - host.e))[host.kappa > 0].sum() if a == 1 else 0
    assert images.split_update(on.x, on.e, on.g, on.kappa, rho=rho, relaxation=a) == pytest.approx(
        xi, rel=1e-6
    )
    assert_close(images.download(on.g), rho / (rho + 1) * (a * zeta + (1 - a) * host.g) + host.g / (rho + 1))
    assert_close(images.download(on.e), a * zeta + (1 - a) * host.e)


def test_splitting_in_every_direction(case):
    images, on, host = case
    gradient, count, v, d = host.out, host.other, host.e, host.g
    for direction in range(len(DIRECTIONS)):
        images.splitting_terms(on.x, on.e, on.g, on.kappa, direction, on.out, on.other)
        more = reference.splitting_terms(host.x, v, d, host.kappa, direction)
        gradient, count = gradient + more[0], count + more[1]
        images.splitting_update(on.x, on.e, on.g, on.kappa, direction, 0.7)
        v, d = reference.splitting_update(host.x, d, host.kappa, direction, 0.7)
        for volume, expected in ((on.out, gradient), (on.other, count), (on.e, v), (on.g, d)):
            assert_close(images.download(volume), expected)


def test_regions_travel_in_pieces_and_other_columns_stay_zero(gpu, monkeypatch):
    monkeypatch.setattr("oslalm_gpu.backends.cuda.gpu.TRANSFER_ELEMENTS", 50)
    grid, region, columns = Grid((9, 10, 35), VOXEL), np.s_[2:8, 1:4, 3:34], noise((10, 35)) > -1
    expected = noise(grid.shape, 1)
    with opened(gpu, orbit(views=1), grid, columns=columns) as backend:
        x = volume_of(backend, expected[::-1].astype(float)[::-1])
        expected[region] = noise((6, 3, 31), 2)
        backend.images.upload(expected[region], x, region)
        assert np.array_equal(backend.images.download(x), expected * columns)
        assert np.array_equal(backend.images.download(x, region), (expected * columns)[region])
        resident = backend.images.download(x, region, on_device=True)
        backend.images.combine(x, (2.0, x))
        assert resident.flags.c_contiguous
        assert np.array_equal(resident.get(), (expected * columns)[region])

"""The solvers against their equations in float64, and the facts that the paper proves."""

from dataclasses import replace

import numpy as np
import pytest

from oslalm_gpu import InputError
from oslalm_gpu.model.penalty import DIRECTIONS
from oslalm_gpu.solvers import spdhg
from tests.solvers.dense import DELTA, GRID, Dense
from tests.support import float64
from tests.support.scans import rms_hu

ORDER = [0, 2, 1, 3]  # Four subsets of 26 views, so that they differ in size.
SAME_HU = 0.02


@pytest.fixture(scope="module")
def dense():
    return Dense()


def lalm(dense, order, passes, rho=None, a=1.0, inner=1):
    count, x, age, restarts, ends = len(order), dense.start, 0, 0, []
    zeta = g = e = dense.data_gradient(x, order[0], count)
    for step in range(1, passes * count + 1):
        angle = np.pi / (a * (age + 1))
        r = rho or (max(angle * np.sqrt(1 - angle**2 / 4), 1e-3) if age else 1)
        s, new, ahead, t = r * e + (1 - r) * g, x, x, 1
        for _ in range(inner):
            _, slope, bend = dense.penalty_terms(ahead)
            older = new
            new = dense.clip(
                ahead - (s + r * dense.diagonal * (ahead - x) + slope) / (r * dense.diagonal + bend)
            )
            older_t, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
            ahead = new + (older_t - 1) / t * (new - older)
        later = dense.data_gradient(new, order[step % count], count)
        restart = a == 1 and rho is None and (g - later) @ (later - zeta) > 0
        g = r / (r + 1) * (a * later + (1 - a) * g) + g / (r + 1)
        e = a * later + (1 - a) * (e + dense.diagonal * (new - x))
        x, zeta, age, restarts = new, later, 0 if restart else age + 1, restarts + restart
        if step % count == 0:
            ends.append(x)
    return np.array(ends), restarts


@pytest.mark.parametrize(
    ("ours", "equations"),
    [
        ({}, {}),
        ({"rho": 0.2}, {"rho": 0.2}),
        ({"relaxation": 1.9}, {"a": 1.9}),
        ({"inner_steps": 3}, {"inner": 3}),
    ],
    ids=["continuation", "fixed", "relaxed", "inner steps"],
)
def test_os_lalm_follows_its_equations(dense, ours, equations):
    _, passes = dense.run(schedule="paper", subsets=4, iterations=5, **ours)
    assert rms_hu(passes, lalm(dense, ORDER, 5, **equations)[0]) < SAME_HU


def test_rho_of_1_is_os_sqs(dense):
    x = dense.start
    for subset in ORDER * 3:
        _, slope, bend = dense.penalty_terms(x)
        x = dense.clip(x - (dense.data_gradient(x, subset, 4) + slope) / (dense.diagonal + bend))
    sqs, fixed = (dense.run(subsets=4, iterations=3, **s)[1] for s in ({"algorithm": "os-sqs"}, {"rho": 1}))
    assert rms_hu(sqs[-1], x) < SAME_HU
    assert rms_hu(sqs, fixed) < 1e-3


@pytest.mark.parametrize("gamma", [None, 0.02])
def test_nesterov_follows_its_equations(dense, gamma):
    base = dense.diagonal + dense.penalty_terms(dense.start, replace(dense.penalty, potential="quadratic"))[2]
    z, t, t_sum, summed = dense.start, 1, 1, 0
    for j, subset in enumerate(ORDER * 3):
        gradient = dense.data_gradient(z, subset, 4) + dense.penalty_terms(z)[1]
        curvature = base + (j + 2) * (gamma or 0) * np.median(dense.diagonal)
        x, summed = dense.clip(z - gradient / curvature), summed + t * gradient
        t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        t_sum += t
        z = x + (dense.clip(dense.start - summed / curvature) - x) * t / t_sum
    settings = {"algorithm": "os-rnes05", "gamma": gamma} if gamma else {"algorithm": "os-nes05"}
    assert rms_hu(dense.run(subsets=4, iterations=3, **settings)[1][-1], x) < 5 * SAME_HU


def prox(dense, centre, metric):
    """argmin over the box of R(z) + ½ ‖z − centre‖² in this metric."""

    def value_and_gradient(z):
        value, slope, _ = dense.penalty_terms(z)
        return value + metric @ (z - centre) ** 2 / 2, slope + metric * (z - centre)

    return dense.minimise(value_and_gradient, dense.clip(centre))


def test_one_subset_is_the_linearized_al_method_and_chambolle_pock(dense):
    rho, a, y = 0.3, np.sqrt(dense.w)[:, None] * dense.a, np.sqrt(dense.w) * dense.y
    metric, (_, ours) = rho * dense.diagonal, dense.run(rho=rho, subsets=1, inner_steps=40, iterations=6)
    x, u = dense.start, a @ dense.start
    d = (y - u) / rho
    for image in ours:
        x = prox(dense, x - rho * a.T @ (a @ x - u - d) / metric, metric)
        u = (rho * (a @ x - d) + y) / (rho + 1)
        d = d - a @ x + u
        assert rms_hu(image, x) < SAME_HU
    x = dense.start
    z = ahead = a @ x - y
    for image in ours:
        x = prox(dense, x - a.T @ ahead / metric, metric)
        older, z = z, (z + rho * (a @ x - y)) / (1 + rho)
        ahead = 2 * z - older
        assert rms_hu(image, x) < SAME_HU


@pytest.mark.parametrize("damping", [0.3, 1, 2], ids=["under", "critical", "over"])
def test_a_mode_decays_by_its_characteristic_roots(damping):
    """In the variables D^½ x, the diagonal is the identity."""
    dense = Dense(beta=0.0, box=(-np.inf, np.inf))
    scaled = np.sqrt(dense.w)[:, None] * dense.a / np.sqrt(dense.diagonal)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    share, mode = values[140], vectors[:, 140]
    solution = np.linalg.lstsq(scaled, np.sqrt(dense.w) * dense.y)[0] / np.sqrt(dense.diagonal)
    rho, size = damping * 2 * np.sqrt(share * (1 - share)), 0.05 * np.sqrt(dense.diagonal.mean())
    start = solution + size * mode / np.sqrt(dense.diagonal)
    _, passes = dense.run(rho=rho, subsets=1, iterations=14, start=start.reshape(GRID.shape))
    error = (passes - solution) * np.sqrt(dense.diagonal) @ mode / size
    coefficients = 1 + rho, -2 * (1 - share + rho / 2), 1 - share
    assert np.abs(np.convolve(error, coefficients, "valid")).max() < 1e-4 < abs(error[3])
    assert (error.min() < -0.01) == (damping < 1)


def test_the_restart_fires_where_the_equations_say(dense):
    result, passes = dense.run(schedule="paper", subsets=1, iterations=40)
    expected, restarts = lalm(dense, [0], 39)
    assert result.history[-1].restarts == restarts > 0
    assert [record.rho for record in result.history].count(1) == restarts + 1
    assert rms_hu(passes[:-1], expected) < SAME_HU


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"subsets": 1},
        {"subsets": 1, "schedule": "paper"},
        {"subsets": 1, "rho": 0.3},
        {"subsets": 1, "inner_steps": 3},
        {"subsets": 1, "schedule": "paper", "relaxation": 1.999},
        {"subsets": 1, "barzilai_borwein": True},
        {"subsets": 1, "algorithm": "os-sqs", "iterations": 1500},
        {"subsets": 1, "algorithm": "os-nes05", "iterations": 1000},
        {"algorithm": "fista"},
    ],
    ids=str,
)
def test_every_convergent_solver_reaches_scipys_minimiser(dense, settings):
    assert rms_hu(dense.run(**{"iterations": 300} | settings)[1][-1], dense.minimiser) < SAME_HU


@pytest.mark.parametrize("weighting", ["auto", "uniform"])
@pytest.mark.parametrize("subsets", [1, 13, 26])
def test_the_default_reaches_the_minimiser_of_each_weighting(dense, weighting, subsets):
    other = Dense(weighting=weighting)
    assert (
        rms_hu(other.run(iterations=150 if subsets == 1 else 40, subsets=subsets)[1][-1], other.minimiser)
        < SAME_HU
    )
    assert rms_hu(other.minimiser, dense.minimiser) > 50 * SAME_HU


def test_extrapolating_the_mean_gains_a_pass_towards_scipys_minimiser(dense, monkeypatch):
    def errors(passes):
        return np.array([rms_hu(image, dense.minimiser) for image in passes])

    extrapolated = dense.run(iterations=12, subsets=8)[1]
    monkeypatch.setattr(spdhg, "_FACTOR_A_PASS", 0.0)
    means = dense.run(iterations=13, subsets=8)[1]
    assert (errors(extrapolated)[5:] < errors(means)[6:]).all()
    assert extrapolated.min() == 0


@pytest.mark.parametrize("potential", ["huber", "hyperbola", "qggmrf", "quadratic"])
def test_each_potential_in_a_tight_box(potential):
    dense = Dense(potential, box=(0.002, 0.021))
    result, passes = dense.run(iterations=60, record_cost=True)
    assert (dense.minimiser.min(), dense.minimiser.max()) == pytest.approx(dense.box)
    assert rms_hu(passes[-1], dense.minimiser) < SAME_HU
    assert result.history[-1].cost == pytest.approx(dense.cost(dense.minimiser), rel=1e-4)


def test_total_variation_reaches_the_minimiser_of_a_primal_dual_method():
    dense, index = Dense("tv"), np.arange(GRID.size).reshape(GRID.shape)
    sides = [float64.pairs(direction, GRID.shape) for direction in DIRECTIONS]
    j, k = (np.concatenate([index[pair[side]].ravel() for pair in sides]) for side in (0, 1))
    closeness = np.repeat(dense.penalty.closeness, [index[pair[0]].size for pair in sides])
    bound = dense.penalty.beta * DELTA * closeness * dense.kappa.ravel()[j] * dense.kappa.ravel()[k]
    x, dual, sigma = dense.start, np.zeros(len(j)), dense.diagonal.mean() / 200
    for _ in range(6000):  # Condat and Vũ's method.
        push = np.bincount(j, dual, len(x)) - np.bincount(k, dual, len(x))
        new = dense.clip(x - (dense.data_gradient(x) + push) / (dense.diagonal + 52 * sigma))
        ahead, x = 2 * new - x, new
        dual = np.clip(dual + sigma * (ahead[j] - ahead[k]), -bound, bound)
    assert rms_hu(dense.run(subsets=1, rho=0.3, iterations=500)[1][-1], x) < 5 * SAME_HU


def test_a_support_holds_the_rest_at_zero(dense):
    support = np.broadcast_to(GRID.radii() < 28, GRID.shape)
    result, _ = dense.run(iterations=5, support=support, lower=0.001)
    assert (result.volume[~support] == 0).all()
    assert result.volume[support].min() >= np.float32(0.001)


def test_the_history_measures_what_it_says(dense):
    region = np.random.default_rng(0).random(GRID.shape) < 0.5
    reference = dense.minimiser.reshape(GRID.shape)
    result, passes = dense.run(iterations=3, reference=reference, reference_region=region, record_cost=True)
    last, body = result.history[-1], passes[2] > 0.0018
    assert last.reference_rms_hu == pytest.approx(rms_hu(result.volume[region], reference[region]), rel=1e-3)
    assert last.cost == pytest.approx(dense.cost(passes[2].astype(float)), rel=1e-4)
    assert last.change_hu == pytest.approx(rms_hu(passes[2][body], passes[1][body]), rel=0.1)
    assert [record.iteration for record in result.history] == [1, 2, 3]
    assert 0 < result.history[0].seconds < last.seconds


def test_settings_that_would_do_nothing_are_refused(dense):
    with pytest.raises(InputError, match="rho has no effect on os-sqs"):
        dense.run(algorithm="os-sqs", rho=0.1)

"""Detector operators reach every projection: in one piece, in slabs and on ranks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import convolve, correlate

import oslalm_gpu as ol
from oslalm_gpu.distributed.resources import share_of
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.problem.forward_model import ModelledBackend
from oslalm_gpu.solve.slabs import solve
from oslalm_gpu.sources.cache import Cache
from tests.support.blurred import blurred_scan
from tests.support.ranks import on_ranks
from tests.support.scans import exact_scan, rms_hu, scanner


class Filter:
    """A lopsided one, so that it is not its own adjoint."""

    def __init__(self, kernel):
        self.kernel, self.halo = np.array(kernel, np.float32)[None], len(kernel) // 2

    def forward(self, rays, batch):
        rays.store(batch, convolve(rays.fetch(batch), self.kernel, mode="constant"))

    def adjoint(self, rays, batch):
        rays.store(batch, correlate(rays.fetch(batch), self.kernel, mode="constant"))


ACROSS, DOWN = Filter([[0, 0.7, 0.3]]), Filter([[0.05], [0], [0.75], [0.2], [0]])
OPERATORS = {"none": (), "across": (ACROSS,), "both": (ACROSS, DOWN)}


def plan_of(scan, operators, **settings):
    return replace(make_plan(scan, Settings(device="cpu", threads=1, **settings)), operators=operators)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_back_projection_is_the_adjoint(name):
    plan = plan_of(exact_scan(scanner(views=9, rows=8)), OPERATORS[name], margin=False)
    backend, random = ModelledBackend(plan, plan.geometry, plan.domain), np.random.default_rng(0)
    x, y = (
        random.standard_normal(shape, np.float32) for shape in (plan.domain.grid.shape, plan.geometry.shape)
    )
    rays, volume, batch = backend.rays, backend.images.zeros(), backend.rays.batch(np.arange(9))
    backend.images.upload(x, volume)
    rays.project(volume, batch)
    projected, expected = rays.fetch(batch), ol.Projector(plan.geometry, plan.domain.grid, "cpu").forward(x)
    for operator in plan.operators:
        expected = convolve(expected, operator.kernel, mode="constant")
    assert np.abs(projected - expected).max() < 1e-4
    rays.store(batch, y)
    rays.back_project(batch, volume, add=False)
    assert np.vdot(backend.images.download(volume), x) == pytest.approx(np.vdot(projected, y), rel=1e-4)


@pytest.fixture(scope="module")
def filtered():
    sharp = exact_scan(scanner(views=60, rows=20))
    y = convolve(convolve(sharp.line_integrals, ACROSS.kernel, mode="constant"), DOWN.kernel, mode="constant")
    scan = ol.Scan(y, sharp.geometry, sharp.weights, sharp.mu_water)
    plan = plan_of(scan, OPERATORS["both"], iterations=12)
    return sharp, scan, plan, solve(plan, scan, residual=True)


def test_the_solver_and_the_residual_undo_the_filter(filtered):
    sharp, scan, plan, result = filtered
    right, plain = (solve(replace(plan, operators=()), each, residual=True) for each in (sharp, scan))
    inner = np.s_[2:-2]
    assert rms_hu(result.volume[inner], right.volume[inner]) < 0.3 * rms_hu(
        plain.volume[inner], right.volume[inner]
    )
    assert result.residual.std() < 0.5 * plain.residual.std()


@pytest.mark.parametrize("blur", [0, 1.0], ids=["filters", "detector_blur"])
def test_slabs_and_ranks_hold_the_operators_halo(filtered, blur):
    _, scan, plan, whole = filtered
    if blur:
        scan = blurred_scan(blur, 1e5, rows=24)
        plan = make_plan(scan, Settings(device="cpu", threads=1, iterations=12, detector_blur=blur))
        whole = solve(plan, scan)
    count = plan.grid.shape[0]
    assert rms_hu(solve(plan, scan, [range(count // 2), range(count // 2, count)]).volume, whole.volume) < 2

    def member(communicator):
        share = share_of(scan.geometry, slice(None), communicator)
        return solve(plan, Cache(scan[share.held], share, scan), None, communicator).volume

    assert rms_hu(on_ranks(2, member)[0], whole.volume) < 0.05

"""A denoiser as the prior."""

import signal

import numpy as np
import pytest
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.core.messages import listening
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.solvers.proximal import ADMM_PENALTY
from tests.solvers.dense import GRID, Dense
from tests.support.jobs import SignalAt, rms_hu

QUICK = {"device": "cpu", "threads": 1}


def blur(volume):
    return ndimage.gaussian_filter(volume, 0.5)


@pytest.mark.parametrize("box", [(0.0, np.inf), (0.005, 0.024)])
def test_a_proximal_map_leads_to_the_minimiser_with_its_prior(box):
    """f shrinks each voxel towards a prior image: the proximal map of g = λ/2 ‖x − prior‖²."""
    dense, shrinkage = Dense(box=box, weighting="auto"), 0.3
    prior = np.random.default_rng(1).uniform(0, 0.03, GRID.size)
    penalty_parameter = (
        2 * ADMM_PENALTY * dense.penalty.beta * make_plan(dense.scan, Settings()).statistics.weight
    )

    def cost(x):
        misfit, away = dense.a @ x - dense.y, x - prior
        value = dense.w @ misfit**2 / 2 + penalty_parameter * shrinkage * away @ away / 2
        return value, dense.data_gradient(x) + penalty_parameter * shrinkage * away

    def denoiser(volume):
        return (volume + shrinkage * prior.reshape(GRID.shape)) / (1 + shrinkage)

    expected = dense.minimise(cost, dense.start)
    result, passes = dense.run(denoiser=denoiser, strength=2, iterations=150)
    assert rms_hu(result.volume.ravel(), expected) < 0.1 < 10 < rms_hu(dense.minimiser, expected)
    stop = next(record.iteration for record in result.history[4:] if record.remaining_hu <= 1)
    assert rms_hu(passes[stop - 1], expected) < 2


def test_it_gets_the_solved_volume_once_a_pass_and_may_work_in_place(scans):
    seen = []

    def in_place(volume):
        seen.append(volume.copy())
        volume[:] = blur(volume)
        return volume

    result = ol.reconstruct(scans["helical"], denoiser=in_place, **QUICK)
    assert len(seen) == len(result.history) and not result.warnings
    assert seen[0].dtype == np.float32 and len(seen[0]) > len(result.volume)
    assert np.median(seen[-1][seen[-1] > 0.01]) == pytest.approx(0.02, rel=0.05)
    assert result.settings["denoiser"] == "in_place"
    again = ol.reconstruct(scans["helical"], **result.settings | {"denoiser": blur})
    assert np.array_equal(again.volume, result.volume)
    with pytest.raises(ol.InputError, match="denoiser is 'in_place'; give a function"):
        ol.reconstruct(scans["helical"], **result.settings)
    assert rms_hu(ol.reconstruct(scans["helical"], denoiser=blur, slabs=2, **QUICK).volume, result.volume) < 1


def test_a_gpu_gives_the_cpu_s_volume(scans, gpu):
    scan, given = scans["axial"][::3, 7:13], {"denoiser": blur, "iterations": 2, "threads": 1}
    on_cpu = ol.reconstruct(scan, device="cpu", projector="joseph", **given)
    assert rms_hu(ol.reconstruct(scan, device=str(gpu), **given).volume, on_cpu.volume) < 0.5


def test_a_stopped_run_goes_on_only_with_its_denoiser(scans, tmp_path):
    given = {"iterations": 4, "checkpoint": tmp_path / "run", **QUICK}
    with listening(SignalAt(2.5, signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        ol.reconstruct(scans["axial"], denoiser=blur, **given)
    for other in (None, np.abs):
        with pytest.raises(ol.InputError, match="denoiser was blur and is now"):
            ol.reconstruct(scans["axial"], denoiser=other, resume=True, **given)
    resumed = ol.reconstruct(scans["axial"], denoiser=blur, resume=True, **given)
    assert np.array_equal(resumed.volume, ol.reconstruct(scans["axial"], denoiser=blur, **given).volume)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"denoiser": lambda x: x[None]}, r"denoiser's result has shape \(1, "),
        ({"denoiser": lambda x: x * np.nan}, "in pass 1, the denoiser returned NaN or infinity"),
        ({"denoiser": lambda x: None}, "returned nothing"),
        ({"denoiser": lambda x: 5e4 * x - 1000}, "return 1/mm"),
        ({"denoiser": lambda x: 5 * blur(x) - 4 * x}, "diverges.*weaken the denoiser"),
        ({"denoiser": blur, "algorithm": "fbp"}, "Leave out algorithm"),
        ({"denoiser": blur, "strength": 0}, "no effect"),
        ({"denoiser": blur, "mpi": True}, "Leave out mpi"),
    ],
)
def test_a_bad_denoiser_or_setting_is_named(scans, given, message):
    with pytest.raises(ol.InputError, match=message):
        ol.reconstruct(scans["axial"], **given, **QUICK)

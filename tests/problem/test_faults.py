"""The solver allows for the detector's faults, and keeps what is real. The scans are exact line integrals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import oslalm_gpu as ol
from benchmarks.measured import ring_strength, speck_count
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.prepare import correct
from oslalm_gpu.problem.faults import faults_of
from oslalm_gpu.projections.bridges import Bridges
from oslalm_gpu.simulate.shapes import Shape
from tests.prepare.scans import BODY, WATER, ball, copy_of, measure, rms, rod, scanner
from tests.support.ranks import on_ranks

CPU = {"device": "cpu", "threads": 1, "check_geometry": False}
GEOMETRY = scanner(views=120, rows=10, columns=96, pixel_size=2.6)


def volume(scan, **settings):
    return ol.reconstruct(scan, **CPU | settings).volume


def striped(scan, offset=0.01, drift=0.0, gain=0.0):
    scan, (a, b, c) = copy_of(scan), np.random.default_rng(1).standard_normal((3, *scan.geometry.shape[1:]))
    y, time = scan.line_integrals, np.linspace(-1.7, 1.7, scan.geometry.views)[:, None, None]
    y += offset * a + drift * b * time + gain * c * (y - y.mean(axis=0))
    return scan


@pytest.fixture(scope="module")
def clean():
    return measure(BODY, GEOMETRY, photons=3e5)


@pytest.fixture(scope="module")
def truth(clean):
    return volume(clean)


@pytest.mark.parametrize("algorithm", ["spdhg", "os-lalm"])
def test_a_few_wild_rays_do_not_spoil_the_volume(clean, truth, algorithm):
    scan, random = copy_of(clean), np.random.default_rng(0)
    for view, row, column in random.integers(0, (120, 9, 95), (60, 3)):
        scan.line_integrals[view, row : row + 2, column : column + 2] -= 3
    error = rms(volume(scan, algorithm=algorithm, iterations=20) - truth)
    assert error < 0.25 * rms(volume(scan, algorithm="fbp") - volume(clean, algorithm="fbp"))


def test_a_start_far_from_the_data_is_left_behind(clean, truth):
    assert rms(volume(clean, start=np.zeros_like(truth), iterations=25) - truth) < 0.005 * WATER


@pytest.mark.parametrize("more", [{}, {"drift": 0.005}, {"gain": 0.01}], ids=str)
def test_the_fitted_offsets_take_off_what_fix_rings_leaves(clean, truth, more):
    scan = correct(striped(clean, **more))
    fitted, plain = (ol.reconstruct(scan, ring_strength=each, **CPU) for each in (None, 0))
    assert rms(fitted.volume - truth) < 0.7 * rms(plain.volume - truth)
    assert [any("ring_strength" in note for note in each.notes) for each in (fitted, plain)] == [True, False]


def test_a_scan_without_stripes_gets_no_offsets(clean):
    assert Workspace(correct(copy_of(clean)), CPU).plan.offset_size == 0
    assert Workspace(clean, CPU | {"ring_strength": 2}).plan.offset_size > 0


def test_a_ring_strength_of_0_leaves_the_rays_as_they_are(clean, tmp_path):
    ol.write_scan(path := tmp_path / "scan.h5", striped(clean))
    space = Workspace(path, CPU | {"ring_strength": 0})
    assert np.array_equal(space.source.read().line_integrals, striped(clean).line_integrals)
    assert not space.plan.offset_size


def test_a_helix_says_that_it_fits_none():
    scan = measure(BODY, scanner(views=90, arc_deg=720, feed_per_turn=8, rows=8, columns=32, pixel_size=8))
    notes = ol.reconstruct(scan, ring_strength=2, iterations=1, **CPU).notes
    assert any("ring_strength has no effect on a helix" in note for note in notes)


CENTRED = {
    "tube": (rod(0, 0, 22, WATER), rod(0, 0, 20, -WATER)),
    "wire": (rod(0, 0, 1.5, 5 * WATER),),
    "layer": (Shape((0, 0, 0), (25, 25, 1.3), WATER / 2, kind="cylinder"),),
}


@pytest.mark.parametrize(
    ("name", "photons"), [*((name, 3e5) for name in CENTRED), ("tube", 1e7), ("tube", 2e4)]
)
def test_what_is_centred_survives(name, photons):
    around = rod(0, 0, 45, WATER), ball(30, 5, 0, 4, WATER)
    with_it, without = (measure((*around, *more), GEOMETRY, photons) for more in (CENTRED[name], ()))
    scan = correct(striped(with_it))
    assert Workspace(scan, CPU).plan.offset_size > 0
    background = volume(without)
    real, kept = volume(with_it) - background, volume(scan) - background
    inside = real > 0.5 * real.max()
    assert kept[inside].mean() == pytest.approx(real[inside].mean(), rel=0.1)


def test_masked_pixels_cost_less_than_half_of_what_they_cost_fbp(clean, truth):
    scan, masked = copy_of(clean), np.random.default_rng(2).random(GEOMETRY.shape[1:]) < 0.03
    masked[:, 47:49] = True
    scan.weights[:, masked], scan.line_integrals[:, masked] = 0, 9
    fbp_error = rms(volume(scan, algorithm="fbp") - volume(clean, algorithm="fbp"))
    assert rms(volume(scan) - truth) < 0.5 * fbp_error


@given(st.integers(0, 999), st.floats(0.01, 0.3))
def test_bridges_restore_a_plane_from_usable_pixels_alone(seed, share):
    random = np.random.default_rng(seed)
    plane = np.tensordot(random.random(3), np.indices((3, 9, 11)), 1).astype(np.float32)
    gap = random.random((9, 11)) < share
    gap[3:6, 5], gap[4, 5] = False, True
    y, w = np.where(gap, np.float32(99), plane), np.broadcast_to(~gap, plane.shape).astype(np.float32)
    Bridges.of(w > 0).close(y, w, 1.0)
    assert w[:, 4, 5].all() and w.max() == 1
    np.testing.assert_allclose(y[w > 0], plane[w > 0], atol=1e-5)


def test_the_bound_lies_about_the_line_integral(clean):
    y = np.linspace(-3.9, 15.8, 40000, dtype=np.float32).reshape(2, 2, -1)
    faults = faults_of(make_plan(clean[::30, 4:5], Settings(voxel_size=(1e-3,) * 3, shape=(1, 1, 1))), y, y)
    level, least = faults.levels[:, faults.sketch]
    assert (np.abs(level - y) <= least**0.5 / 2.99).all()


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    scan = striped(measure(BODY, scanner(views=60, rows=20, columns=48, pixel_size=5.2), photons=3e5), 0.02)
    scan.weights[:, 7, 30] = scan.weights[:, :, 11] = 0
    ol.write_scan(path := tmp_path_factory.mktemp("faulty") / "scan.h5", scan)
    options = CPU | {"iterations": 12, "record_cost": True}
    result = ol.reconstruct(path, **options)
    assert any("ring_strength" in note for note in result.notes)
    return path, options, result


def test_ranks_fit_the_same_offsets(faulty):
    path, options, expected = faulty
    result = on_ranks(2, lambda team: Workspace(path, options, team).solve())[0]
    assert rms(result.volume - expected.volume) < 1e-5 * WATER
    assert result.history[-1].cost == pytest.approx(expected.history[-1].cost, rel=1e-4)


def test_slabs_fit_the_same_offsets(faulty):
    path, options, expected = faulty
    assert rms(ol.reconstruct(path, slabs=2, **options).volume - expected.volume) < 1e-3 * WATER


def test_a_gpu_fits_the_same_offsets(faulty, gpu):
    path, options, _ = faulty
    options = options | {"projector": "joseph", "iterations": 3}
    ours, theirs = (ol.reconstruct(path, **options | {"device": each}).volume for each in ("cpu", "cuda"))
    assert rms(ours - theirs) < 1e-3 * WATER


def test_a_checkpoint_holds_the_offsets(faulty, tmp_path):
    path, options, expected = faulty
    options = options | {"checkpoint": tmp_path / "run.checkpoint", "checkpoint_seconds": 0}

    def fail(record, _):
        if record.iteration == 5:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        ol.reconstruct(path, callback=fail, **options)
    resumed = ol.reconstruct(path, resume=True, **options)
    assert any("Resuming" in note for note in resumed.notes)
    assert np.array_equal(resumed.volume, expected.volume)


def test_a_defect_far_beyond_the_stripes_is_fitted_too(clean, truth):
    scan = correct(striped(clean, 0.003))
    usual = np.abs(volume(scan) - truth).max()
    scan.line_integrals[:, 4, 53] -= 0.1
    plain, fitted = (np.abs(volume(scan, ring_strength=each) - truth).max() for each in (0, None))
    assert fitted - usual < 0.5 * (plain - usual)


def test_broad_stripes_are_taken_off():
    """They are some five pixels wide. Taken for edges, nine tenths of them would stay."""
    exact = measure(BODY, scanner(rows=2, columns=512, pixel_size=0.5), photons=1e6)
    scan, white = copy_of(exact), np.random.default_rng(0).standard_normal((2, 2, 512))
    scan.line_integrals[...] += 0.002 * white[0] + 0.02 * gaussian_filter1d(white[1], 2)
    before = rms(np.diff((scan.line_integrals - exact.line_integrals)[0, :, ::4]))
    assert rms(np.diff((correct(scan).line_integrals - exact.line_integrals)[0, :, ::4])) < 0.5 * before


def test_the_yardstick_sees_rings_and_specks_but_no_wall():
    radii = np.hypot(*np.ogrid[-32:33, -32:33])
    wall = np.repeat([np.float32((radii > 20) & (radii < 26))], 7, axis=0)
    assert (ring_strength(wall), speck_count(wall, 0.3)) == (0, 0)
    wall[3] += 0.1 * (np.abs(radii - 10) < 1)
    wall[2, 30, 35] = 1
    assert ring_strength(wall) > 0.005 and speck_count(wall, 0.3) == 1

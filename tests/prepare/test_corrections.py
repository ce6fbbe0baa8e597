from dataclasses import replace
from itertools import cycle, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu import Geometry, Grid, InputError, Scan
from oslalm_gpu.prepare import (
    Corrections,
    correct,
    correct_beam_hardening,
    fill_gaps,
    mask_outliers,
    remove_drift,
    remove_rings,
)
from oslalm_gpu.prepare.physics.hardening import trial_rays
from oslalm_gpu.projections.bridges import Bridges
from tests.plan.paths import bed_positions
from tests.prepare.scans import BODY, CLEAN_OBJECTS, WATER, copy_of, hearing, measure, rms, rod, scanner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GEOMETRIES = {
    "full": scanner(rows=12),
    "short": scanner(120, -205, rows=12),
    "offset": scanner(rows=12, columns=76, axis_column=9.3),
    "helix": scanner(360, 1440, 10, detector="curved", rows=6),
    "parallel": scanner(90, 180, source_to_axis=1e6, source_to_detector=2e6, rows=2),
}


@pytest.fixture(scope="module")
def body():
    return measure(BODY, scanner())


@pytest.mark.parametrize(
    ("shapes", "geometry"),
    [
        *zip(CLEAN_OBJECTS, cycle(["full", "helix", "short"])),
        *product(["body", "thin tube", "faint and too wide"], ["offset", "parallel"]),
        ("beads", "full"),
        ("roll", "full"),
    ],
)
def test_a_clean_scan_is_left_alone(shapes, geometry):
    for photons in (None, 5e3):
        scan = measure(CLEAN_OBJECTS[shapes], GEOMETRIES[geometry], photons)
        with hearing() as heard:
            corrected = correct(copy_of(scan))
        assert heard.notes + heard.warnings == []
        usable = scan.weights > 0
        assert np.array_equal(corrected.line_integrals[usable], scan.line_integrals[usable])
        assert np.array_equal(corrected.weights, scan.weights)


@settings(max_examples=40)
@given(
    shape=st.tuples(*(st.sampled_from(sizes) for sizes in ([1, 2, 3, 17, 40], [1, 2, 5], [1, 2, 9, 33]))),
    arc=st.sampled_from([0, 30, 200, -360, 900]),
    path=st.sampled_from(["circle", "helix", "on its side", "line"]),
    level=st.sampled_from([0, 1]),
    missing=st.sampled_from([0, 0.3, 1]),
    find=st.booleans(),
)
def test_any_scan_comes_out_finite(shape, arc, path, level, missing, find):
    geometry = scanner(shape[0], arc, 50 * (path == "helix"), rows=shape[1], columns=shape[2])
    if path == "on its side":
        geometry = replace(geometry, u=geometry.v, v=geometry.u)
    elif path == "line":
        still, shift = geometry[[0] * shape[0]], np.outer(np.arange(shape[0]), [5, 0, 0])
        geometry = replace(still, source=still.source + shift, detector=still.detector + shift)
    random = np.random.default_rng(0)
    scan = Scan(level * random.random(shape), geometry, random.random(shape) >= missing)
    scan = correct(scan, find_axis=find, find_roll=find, find_sense=find)
    assert np.isfinite(scan.line_integrals).all()
    assert isinstance(scan.geometry, Geometry)


@given(st.integers(0, 999))
def test_gaps_in_a_plane_are_filled_exactly_whatever_they_held(seed):
    random = np.random.default_rng(seed)
    plane = np.tensordot(random.normal(size=3), np.indices((9, 8, 10)), 1).astype(np.float32)
    weights = np.ones_like(plane)
    weights[:, 1:-1, 1:-1] = random.random((9, 6, 8)) > 0.2
    weights[random.integers(1, 8)] = weights[:, random.integers(1, 7)] = weights[
        ..., random.integers(1, 9)
    ] = 0
    values = np.where(weights > 0, plane, np.float32(1e6))
    fill_gaps(values, weights)
    np.testing.assert_allclose(values, plane, atol=0.01)


def damaged(scan, fault):
    """A copy with this fault and no hint in its weights, and where the fault is."""
    scan, where = copy_of(scan), np.zeros(scan.geometry.shape, bool)
    key, change = {
        "blank views": (np.s_[50:53], lambda y: 0),
        "first view dark": (np.s_[0], lambda y: 8),
        "stuck pixel": (np.s_[:, 7, 40], lambda y: 1),
        "stuck row": (np.s_[:, 9], lambda y: 0),
        "hot pixel": (np.s_[:, 7, 40], lambda y: y - 0.2),
        "weak pair of columns": (np.s_[:, :, 80:82], lambda y: y + 0.4),
        "bright hits": (np.s_[5::20, 3::9, 10::31], lambda y: y - 0.7),
        "dark hits": (np.s_[5::20, 3::9, 10::31], lambda y: y + 2),
    }[fault]
    scan.line_integrals[key], where[key] = change(scan.line_integrals[key]), True
    return scan, where


@pytest.mark.parametrize(
    "fault",
    [
        *("blank views", "first view dark", "stuck pixel", "stuck row"),
        *("hot pixel", "weak pair of columns", "bright hits", "dark hits"),
    ],
)
def test_outliers_and_nothing_else_get_weight_zero(body, fault):
    scan, where = damaged(body, fault)
    with hearing() as heard:
        assert mask_outliers(scan)
    assert np.array_equal(scan.weights == 0, where)
    assert rms((scan.line_integrals - body.line_integrals)[where]) < 0.05
    assert len(heard.notes) == 1
    assert correct(damaged(body, fault)[0], Corrections(fix_outliers=False)).weights.all()


@pytest.mark.parametrize("feed", [0, 8], ids=["axial", "helical"])
def test_a_dead_pixel_a_nan_row_and_a_lost_view_change_under_2_hu(feed):
    geometry = scanner(*((360, 1080) if feed else (240, 360)), feed, columns=64, rows=16, pixel_size=(2, 4))
    clean = measure(BODY, geometry, photons=1e6)
    values = clean.line_integrals.copy()
    values[:, 6, 25], values[:, 10], values[100] = np.inf, np.nan, 0
    volumes = [
        ol.reconstruct(correct(scan), Grid((12, 56, 56), (1, 2, 2)), iterations=10).volume
        for scan in (Scan(values, geometry, clean.weights), clean)
    ]
    assert 1000 * rms(volumes[0] - volumes[1]) / WATER < 2


def test_only_thin_runs_of_dead_rows_are_bridged():
    ramp = np.indices((4, 16, 5), np.float32)[1]
    weights = np.full_like(ramp, 6)
    weights[:, [0, 2, 5, 6, 9, 10, 11, 12]] = weights[3] = 0
    values = np.where(weights > 0, ramp, np.float32(-1))
    Bridges.of(weights > 0).close(values, weights, 1.0)
    assert weights[0, :, 0].tolist() == [0, 6, 6, 6, 6, 3, 3, 6, 6, 0, 0, 0, 0, 6, 6, 6]
    assert not weights[3].any()
    np.testing.assert_allclose(values[weights > 0], ramp[weights > 0], rtol=1e-6)


def test_masked_samples_are_not_fitted_as_air():
    clean = measure([rod(0, 0, 40, WATER)], scanner(rows=4), photons=None)
    volumes = []
    for hidden in (0, 7):
        scan = copy_of(clean)
        scan.line_integrals[::3, :, 50:70], scan.weights[::3, :, 50:70] = hidden, 0
        scan = correct(scan)
        assert not scan.weights[::3, :, 50:70].any()
        volumes.append(ol.reconstruct(scan, Grid((1, 48, 48), (2, 2, 2)), iterations=5).volume)
    assert np.array_equal(*volumes)
    assert volumes[0][0, 18:30, 18:30].mean() == pytest.approx(WATER, rel=0.01)


@pytest.mark.parametrize("kind", ["fading", "flicker"])
@pytest.mark.parametrize("geometry", ["full", "offset", "helix"])
def test_drift_is_levelled(kind, geometry):
    clean = measure(BODY, GEOMETRIES[geometry])
    views, scan = clean.geometry.views, copy_of(clean)
    drift = (
        np.linspace(0, 0.08, views) if kind == "fading" else np.random.default_rng(0).normal(0, 0.02, views)
    )
    scan.line_integrals[...] += drift.astype(np.float32)[:, None, None]
    assert remove_drift(scan)
    assert rms(scan.line_integrals - clean.line_integrals) < 0.001


@pytest.mark.parametrize("shapes", ["body", "centred cylinder with an insert", "wire on the axis"])
@pytest.mark.parametrize("size", [0.003, 0.02])
def test_rings_go_and_edges_stay(shapes, size):
    clean = measure(CLEAN_OBJECTS[shapes], scanner(rows=8), photons=1e5)
    offsets, scan = np.random.default_rng(0).normal(0, size, (8, 128)).astype(np.float32), copy_of(clean)
    scan.line_integrals[...] += offsets
    assert remove_rings(scan)
    left = (scan.line_integrals - clean.line_integrals)[0]
    assert rms(left) < 0.75 * size
    assert rms(np.diff(left)) < 0.55 * rms(np.diff(offsets))
    assert np.abs(left).max() < 4 * size


def test_a_converted_scan_is_not_corrected_twice(body, tmp_path):
    scan = copy_of(body)
    scan.line_integrals[...] += np.random.default_rng(0).normal(0, 0.01, (24, 128)).astype(np.float32)
    once = correct(scan, Corrections(beam_hardening=(1, 0.1)))
    assert once.metadata["corrections"]["fix_rings"]
    ol.write_scan(tmp_path / "scan.h5", once)
    with hearing() as heard:
        again = ol.read_scan(tmp_path / "scan.h5", beam_hardening=(1, 0.1))
    assert np.array_equal(again.line_integrals, once.line_integrals)
    assert "not corrected again" in heard.warnings[0]


def test_a_given_polynomial_carries_the_weights_along(body):
    scan = copy_of(body)
    correct_beam_hardening(scan, [1, 0.2, 0.03])
    y, inside = body.line_integrals, body.line_integrals > 0
    np.testing.assert_allclose(scan.line_integrals[inside], (y + 0.2 * y**2 + 0.03 * y**3)[inside], rtol=1e-5)
    np.testing.assert_allclose(
        scan.weights[inside], (body.weights / (1 + 0.4 * y + 0.09 * y**2) ** 2)[inside], rtol=1e-5
    )


@pytest.mark.parametrize(("factors", "words"), [((0, 1, 0.1), "factor of y"), ((1, -0.9), "stops rising")])
def test_a_polynomial_that_does_not_rise_is_refused(body, factors, words):
    scan = copy_of(body)
    with pytest.raises(InputError, match=words):
        correct_beam_hardening(scan, factors)
    assert np.array_equal(scan.line_integrals, body.line_integrals)


@pytest.mark.parametrize(
    ("geometry", "soft_share"), [("full", 0), ("short", 0.5), ("offset", 0.5), ("helix", 0.5)]
)
def test_estimated_hardening_restores_the_path_lengths(geometry, soft_share):
    shapes = rod(3, -2, 45, 1, 35), rod(15, 5, 10, -1)
    lengths = measure(shapes, GEOMETRIES[geometry], photons=None).line_integrals
    transmission = soft_share * np.exp(-0.06 * lengths) + (1 - soft_share) * np.exp(-0.02 * lengths)
    scan = Scan(-np.log(transmission), GEOMETRIES[geometry])
    correct_beam_hardening(scan)
    per_mm = (scan.line_integrals / np.maximum(lengths, 1))[lengths > 20]
    assert np.ptp(per_mm) < 0.03 * per_mm.mean()


@pytest.mark.parametrize(("shapes", "words"), [(CLEAN_OBJECTS["too wide"], "wider"), ((), "no object")])
def test_hardening_is_not_guessed(shapes, words):
    with pytest.raises(InputError, match=words):
        correct_beam_hardening(measure(shapes, GEOMETRIES["full"], photons=None))


def test_the_trial_slice_of_two_bed_positions_lies_in_one_of_them():
    geometry = bed_positions([-40.0, 40.0])
    views, _, z = trial_rays(Scan(np.zeros(geometry.shape), geometry))
    assert z == 40
    assert views.tolist() == list(range(72, 144))


def test_hardening_of_two_materials_is_not_trusted():
    scan = measure([rod(0, 0, 45, WATER), rod(18, 0, 20, 1.2 * WATER)], GEOMETRIES["full"])
    with hearing() as heard:
        assert correct_beam_hardening(own := copy_of(scan)) == ()
    assert "cannot be trusted" in heard.warnings[0]
    assert np.array_equal(own.line_integrals, scan.line_integrals)

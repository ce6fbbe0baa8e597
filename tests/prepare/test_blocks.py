"""The corrections decide once: no block size, window, cache or number of ranks changes a ray or a word."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.prepare.chain import CHAIN
from oslalm_gpu.prepare.correction import Context
from oslalm_gpu.prepare.gaps import Gaps
from oslalm_gpu.prepare.options import Corrections
from oslalm_gpu.projections.inpaint import fill_gaps
from oslalm_gpu.sources import shared
from oslalm_gpu.sources.corrected import Corrected
from oslalm_gpu.sources.files import first_reading
from tests.prepare.scans import BODY, CLEAN_OBJECTS, measure, scanner
from tests.prepare.test_flats import exchange, moving_beam
from tests.support.ranks import on_ranks

ROUTES = [(1, 1, False), (24, 1, False), (7, 2, False), (24, 3, True)]
"""The views in a block, the ranks, and whether the rays stay in memory."""


def spoiled(path):
    """With something for each correction of the detector, also where the ranks and the blocks meet."""
    helix = {"views": 360, "arc_deg": 720, "feed_per_turn": 8} if path == "helical" else {}
    scan, random = measure(BODY, scanner(rows=16, axis_column=66.2, **helix)), np.random.default_rng(0)
    y, w, count = scan.line_integrals, scan.weights, scan.geometry.views
    y += 0.1 + random.normal(0, 0.01, (count, 1, 1)) + random.normal(0, 0.005, y.shape[1:])
    y[count // 3 - 2 : count // 3 + 11] = 0
    y[:, 3, 30], y[:, :, :4] = 1, 9
    y[:, 8, 90] -= 0.5
    y[[0, 23, 24, count // 2, count - 1], 5, [20, 40, 60, 70, 80]] += [-1, 2, -1, 2, -1]
    w[:, 10:13], w[:, :, 50], w[40:50, 2:9, 100:104] = 0, 0, 0
    y[7, 7, 7] = np.nan
    for view in (1, 47, 48, count // 2 - 1, count - 2):
        y[view, 2:9, 54:66] -= 1
    y[:, :, 72:77] = 0
    return y, scanner(rows=16, **helix), w


def write(path, y, geometry, w):
    import h5py

    ol.write_scan(path, ol.Scan(y, geometry, w, 0.02))
    with h5py.File(path, "r+") as file:
        file["line_integrals"][...] = y  # With its NaN, which reading has to count.
    return path


def corrected(path, options, views_a_block=None, ranks=1, keep=True):
    """For each rank: the scan, a window of it that the rank reads alone, and what was said."""

    def member(communicator):
        space = Workspace(path, options | {"threads": 1}, communicator)
        space.keeps_rays = keep
        prepared = space.prepare()
        scan = shared.SharedSource(prepared.corrected, prepared.share).read()
        return scan, prepared.corrected.read(np.arange(3, 58, 2), slice(1, 5)), space.said()

    _, rows, columns = Workspace(path, options).opened.source.geometry.shape
    samples = views_a_block * rows * columns if views_a_block else shared.BLOCK_SAMPLES
    with (
        patch.multiple(shared, BLOCK_SAMPLES=samples, VIEWS_A_HALO_VIEW=1),
        patch.object(first_reading, "BLOCK_SAMPLES", samples),
    ):
        return on_ranks(ranks, member)


def assert_one_result(path, options, routes=ROUTES, tolerance=1e-6):
    ((whole, _, said),) = corrected(path, options)
    for route in routes:
        for scan, window, heard in corrected(path, options, *route):
            assert (heard, scan.metadata, scan.mu_water) == (said, whole.metadata, whole.mu_water), route
            for ours, theirs in ((scan, whole), (window, whole[3:58:2, 1:5])):
                assert ours.geometry == theirs.geometry
                assert np.array_equal(ours.weights > 0, theirs.weights > 0), route
                np.testing.assert_allclose(ours.line_integrals, theirs.line_integrals, 0, tolerance)
                np.testing.assert_allclose(ours.weights, theirs.weights, 10 * tolerance)
    return whole, said


@pytest.mark.parametrize("name", CLEAN_OBJECTS)
def test_a_clean_scan_loses_no_sample(name, tmp_path):
    scan = measure(CLEAN_OBJECTS[name], scanner())
    ol.write_scan(path := tmp_path / "scan.h5", scan)
    whole, _ = assert_one_result(path, {"check_geometry": False}, ROUTES[1:])
    assert np.array_equal(whole.weights, scan.weights)


@pytest.mark.parametrize("kind", ["axial", "helical"])
def test_a_spoiled_scan(kind, tmp_path):
    options = {"axis_column": "auto", "beam_hardening": (1, 0.03)}
    whole, said = assert_one_result(write(tmp_path / "scan.h5", *spoiled(kind)), options)
    words = (
        "finite",
        "shadowed",
        "blank or dark",
        "zingers",
        "columns 72 to 76",
        "subtracted",
        "drifts",
        "axis",
        "hot",
        "rings",
    )
    assert not whole.weights[:, 3, 30].any()  # Masked as stuck, or in a helix as hot.
    assert [word for word in words if word not in " ".join(said["notes"])] == []
    assert not whole.weights[[1, 47, 48, -2], 2:9, 54:66].any()


def test_a_moving_beam_and_spotted_flats(tmp_path):
    images, flats, _ = moving_beam(BODY)
    flats[2, 3:5, 40:42] += 9000
    _, said = assert_one_result(exchange(tmp_path, images, flats), {"pixel_size": 1}, ROUTES[2:])
    assert all(words in " ".join(said["notes"]) for words in ("beam's profile", "of the flats"))


def test_the_physics(tmp_path):
    from tests.prepare.physics.bodies import BEAM, patient

    options = BEAM | {"fix_scatter": True, "scatter_scale": 0.02, "fix_metal": True}
    ol.write_scan(path := tmp_path / "scan.h5", patient(metal=True)[::2])
    # A row's projection through a model rounds differently in a window than in the whole image.
    whole, _ = assert_one_result(path, options, ROUTES[2:3], tolerance=2e-5)
    assert all(whole.metadata["corrections"][name] for name in ("fix_scatter", "fix_metal", "tube_kv"))


def test_those_cases_switch_on_every_row_of_the_table():
    tried = {
        "fix_air",
        "fix_outliers",
        "fix_drift",
        "fix_rings",
        "beam_hardening",
        "fix_scatter",
        "fix_metal",
        "tube_kv",
    }
    assert {row.switch for row in CHAIN} - {None} == tried


@given(st.integers(0, 999), st.floats(0, 0.6), st.data())
def test_gaps_are_filled_in_any_window_as_in_the_whole(seed, share, data):
    random, geometry = np.random.default_rng(seed), scanner(9, rows=12, columns=10)
    y, w = random.random(geometry.shape, np.float32), np.float32(random.random(geometry.shape) > share)
    (
        w[random.random(9) < share],
        w[:, random.random(12) < share / 2],
        w[..., random.random(10) < share / 2],
    ) = 0, 0, 0
    scan, expected = ol.Scan(y, geometry, w), y.copy()
    fill_gaps(expected, w)
    views = np.array(sorted(data.draw(st.sets(st.integers(0, 8), min_size=1))))
    first = data.draw(st.integers(0, 11))
    rows = slice(first, data.draw(st.integers(first + 1, 12)), data.draw(st.integers(1, 2)))
    filled = Corrected(scan, Gaps().fit(shared.SharedSource(scan), Corrections(), Context()))
    assert np.array_equal(filled.read(views, rows).line_integrals, expected[views, rows])

"""Refinement through the whole job."""

import re
from importlib.util import find_spec

import numpy as np
import pytest

import oslalm_gpu as ol
from benchmarks.commands import find_mpiexec
from oslalm_gpu.core.messages import listening
from oslalm_gpu.io.scans.view_tables import read_view_table, view_table
from oslalm_gpu.model.geometry.frame import Frame
from oslalm_gpu.model.scan import in_frame
from oslalm_gpu.refine import refinement
from oslalm_gpu.simulate.shapes import line_integrals, voxelize
from tests.distributed.test_ranks import ended, launched
from tests.refine.scans import HEAD, circle, moving, rms
from tests.support.jobs import COMMAND, ONE_THREAD, SignalAt, rms_hu, status_of, volume_of

CPU = {"device": "cpu", "threads": 1}
GRID = ol.Grid((14, 40, 40), (1.3,) * 3)


@pytest.fixture(scope="module")
def still():
    scan, _ = moving(circle(), "still")
    return scan, ol.reconstruct(scan, GRID, **CPU)


@pytest.fixture(scope="module")
def shaky(tmp_path_factory):
    """A small scan's file, and its refined result."""
    ol.write_scan(
        path := tmp_path_factory.mktemp("shaky") / "scan.h5", moving(circle(24, 30, 10), "jitter")[0]
    )
    return path, ol.reconstruct(path, refine="shifts", iterations=3, **CPU)


@pytest.mark.parametrize(("name", "mode"), [("jitter", "shifts"), ("sway", "motion"), ("jitter nod", "both")])
def test_the_error_comes_within_a_fifth_of_the_still_scans(still, name, mode):
    (scan, _), truth = moving(circle(), name), voxelize(HEAD, GRID)
    plain, refined = (ol.reconstruct(scan, GRID, refine=each, **CPU) for each in (None, mode))
    least = rms_hu(still[1].volume, truth)
    assert rms_hu(plain.volume, truth) > 2 * least
    assert rms_hu(refined.volume, truth) < 1.2 * least
    assert plain.refinement is None and not [text for text in refined.warnings if "mov" in text]


def test_a_still_scan_stays_as_it_is(still):
    scan, plain = still
    refined = ol.reconstruct(scan, GRID, refine="both", **CPU)
    assert np.array_equal(refined.volume, plain.volume)
    assert refined.refinement.geometry == scan.geometry and not refined.refinement.shifts.any()
    assert any("keeps the stated geometry" in text for text in refined.notes)


def test_the_account_is_in_the_users_frame():
    """The path turns about x, away from the origin, and the detector lies on its side."""
    upright, movement = moving(circle(40, 60), "nod")
    frame = Frame(np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]]), np.array([0.0, 9, 0]), True)
    scan = in_frame(upright, frame)
    result = ol.reconstruct(scan, refine="motion", algorithm="fbp", **CPU)
    found = result.refinement
    assert rms(found.translations - movement.translations @ frame.axes.T) < 0.3 * rms(movement.translations)
    assert rms(found.rotations_deg - movement.rotations_deg @ frame.axes.T) < 0.5 * rms(
        movement.rotations_deg
    )
    np.testing.assert_allclose(found.pivot, frame.points(np.zeros(3)), atol=1e-6)
    true = frame.geometry(movement.seen_from_object(upright.geometry))
    assert rms(np.subtract(found.geometry.project([[found.pivot]]), true.project([[found.pivot]]))) < 0.1
    np.testing.assert_allclose(found.vectors, view_table(found.geometry), atol=1e-9)
    (way,) = re.findall(r"moves by up to ([\d.]+) mm", " ".join(result.notes))
    assert float(way) == pytest.approx(2, abs=0.3)


def test_shifts_count_along_the_users_rows_and_columns():
    upright, movement = moving(circle(32, 48), "jitter")
    scan = in_frame(upright, Frame(np.eye(3), np.zeros(3), True))
    found = ol.reconstruct(scan, refine="shifts", algorithm="fbp", **CPU).refinement
    assert rms(found.shifts - movement.shifts[:, ::-1]) < 0.1


def test_saved_vectors_describe_the_stored_images_and_repeat_the_run(tmp_path):
    """Cropped, binned and thinned out, with a wrong sense and axis, and a last view repeating the first."""
    stated = circle(72, angles_deg=-3.75 * np.arange(97), axis_column=37.5)
    drift = np.cos(np.linspace(0, 5 * np.pi, 97)) * 2
    true = [stated[view].window(0, shift) for view, shift in enumerate(drift)]
    np.save(tmp_path / "images.npy", np.concatenate([line_integrals(HEAD, view) for view in true]))
    reading = [tmp_path / "images.npy", "--values", "line-integrals", *ONE_THREAD, "--iterations", 2]
    reading += [
        "--bin",
        2,
        "--crop-rows",
        3,
        35,
        "--crop-columns",
        1,
        71,
        "--views",
        "0:96:2",
        "--no-preview",
    ]
    reading += ["--shape", 8, 30, 30, "--voxel-size", 2, 2, 2, "--center", 0, 0, 0]
    numbers = ["--source-to-axis", 150, "--source-to-detector", 300, "--pixel-size", 124 / 72]
    numbers += ["--angle-step-deg", 3.75, "--sense", "auto", "--axis-column", "auto"]
    table, first, second = (tmp_path / name for name in ("vectors.txt", "first.h5", "second.h5"))
    refining = ["--refine", "shifts", "--save-vectors", table]
    assert status_of("reconstruct", *reading, *numbers, *refining, "-o", first) == 0
    saved = ol.Geometry(*np.split(read_view_table(table), 4, axis=1), stated.rows, stated.columns)
    points = [[(0, 0, 0), (15, -8, 6)]]
    errors = np.subtract(saved.project(points), np.hstack([view.project(points) for view in true]))
    assert np.abs(errors).max() < 0.4
    assert status_of("reconstruct", *reading, "--vectors", table, "-o", second) == 0
    assert rms_hu(volume_of(first), volume_of(second)) < 1


def test_a_mistake_is_still_named_unless_refinement_has_mended_it():
    stated, job = circle(32, 40, 10), {"refine": "shifts", "algorithm": "fbp", **CPU}
    aside, backwards = (
        ol.reconstruct(ol.Scan(line_integrals(HEAD, circle(32, 40, 10, **change)), stated), **job)
        for change in ({"axis_column": 18}, {"angles_deg": -9 * np.arange(40)})
    )
    assert aside.refinement.shifts.mean(axis=0) == pytest.approx((0, -2.5), abs=0.05)
    assert "contradict" not in " ".join(aside.warnings)
    assert "other sense of rotation" in " ".join(backwards.warnings)


def test_slabs_find_the_same(shaky):
    path, whole = shaky
    slabs = ol.reconstruct(path, refine="shifts", iterations=3, slabs=2, **CPU)
    np.testing.assert_allclose(slabs.refinement.shifts, whole.refinement.shifts, atol=0.01)
    assert rms(whole.refinement.shifts) > 0.8 and rms_hu(slabs.volume, whole.volume) < 3


@pytest.mark.skipif(not (find_mpiexec() and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
def test_ranks_find_the_same_also_in_the_views_that_the_fit_leaves_out(tmp_path):
    ol.write_scan(path := tmp_path / "scan.h5", moving(circle(20, 100, 10), "jitter")[0])
    alone = ol.reconstruct(path, refine="shifts", iterations=3, **CPU)
    flags = [*ONE_THREAD, "--refine", "shifts", "--iterations", 3, "--save-vectors", tmp_path / "v.txt"]
    line = [*COMMAND, "reconstruct", path, "-o", tmp_path / "v.h5", "--mpi", "--no-preview", *flags]
    status, said = ended(launched(2, *line))
    assert status == 0 and said.count("Refinement moves") == 1, said
    np.testing.assert_allclose(read_view_table(tmp_path / "v.txt"), alone.refinement.vectors, atol=0.05)
    assert rms_hu(volume_of(tmp_path / "v.h5"), alone.volume) < 1


@pytest.mark.parametrize("slabs", [1, 2])
def test_a_resumed_run_goes_on_with_the_same_geometry(shaky, tmp_path, monkeypatch, capsys, slabs):
    out, table = tmp_path / "v.h5", tmp_path / "v.txt"
    line = ["reconstruct", shaky[0], "-o", out, *ONE_THREAD, "--iterations", 3, "--slabs", slabs]
    with listening(SignalAt(1.5)):
        assert status_of(*line, "--refine", "shifts", "--save-vectors", table) == 1
    monkeypatch.delattr(refinement, "Search")
    for other in ([], ["--refine", "both"]):
        assert status_of(*line, *other, "--resume", "--overwrite") == 2
        assert "refine was shifts" in capsys.readouterr().err
    assert status_of(*line, "--refine", "shifts", "--save-vectors", table, "--resume") == 0
    assert rms_hu(volume_of(out), shaky[1].volume) < (3 if slabs > 1 else 1e-6)
    np.testing.assert_allclose(read_view_table(table), shaky[1].refinement.vectors, atol=0.05)


def test_what_cannot_be_refined_or_saved_is_refused_at_the_start(shaky, tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(refinement, "Search")
    (taken := tmp_path / "taken.txt").write_text("mine")
    out = tmp_path / "v.h5"
    for flags, cause in (
        (["--save-vectors", tmp_path / "v.txt"], "Give --refine too"),
        (["--refine", "both", "--save-vectors", taken], "--overwrite"),
        (["--refine", "both", "--save-vectors", tmp_path / "v.npy"], "saved as text"),
        (["--refine", "both", "--save-vectors", out.with_suffix(".html"), "--report"], "another output"),
        (["--refine", "both", "--views", "::4"], "needs 24 views"),
        (["--refine", "all"], "shifts"),
    ):
        assert status_of("reconstruct", shaky[0], "-o", out, *flags) == 2
        assert cause in capsys.readouterr().err
    assert taken.read_text() == "mine" and not out.exists()

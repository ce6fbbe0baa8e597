"""Each mistake is made as a user would make it, and the warning's own flags have to mend the volume."""

import re
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.prepare.alignment.hypotheses import text_order
from tests.distributed.test_ranks import MPIEXEC, ended, launched
from tests.prepare.scans import ball, measure, scanner
from tests.support.jobs import COMMAND, ONE_THREAD, rms_hu, status_of

SHAPES = (
    ball(3, -2, 2, 44, 0.02),
    ball(-18, 9, 6, 12, -0.012),
    ball(12, -20, -7, 9, 0.02),
    ball(8, 19, 1, 6, 0.02),
)
DETECTOR = {"rows": 12, "columns": 40, "pixel_size": 6}
HELIX = {"views": 180, "arc_deg": 1080, "feed_per_turn": -26}
FAST = {"device": "cpu", "threads": 1}


def images(shift=0.0, **changes):
    """``shift`` is how far the object has moved in each view."""
    geometry = scanner(**{"views": 72} | DETECTOR | changes)
    seen = replace(geometry, source=geometry.source - shift, detector=geometry.detector - shift)
    return measure(SHAPES, seen, photons=1e5).line_integrals


def run(folder, y, *flags):
    np.save(folder / "images.npy", y)
    geometry = "--source-to-axis 300 --source-to-detector 600 --pixel-size 6 --values line-integrals"
    output = "--algorithm fbp --no-preview --overwrite --shape 6 32 32 --voxel-size 3 3 3 -o"
    arguments = folder / "images.npy", *geometry.split(), *flags, *output.split(), folder / "out.h5"
    assert status_of("reconstruct", *arguments, *ONE_THREAD) == 0
    return ol.read_volume(folder / "out.h5")


def complaints(result):
    return [text for text in result.warnings if "contradict the geometry" in text or "inconsistent" in text]


def remedy(result):
    (text,) = complaints(result)
    return re.search(r"[Gg]ive (--.*?)(\.$|\. |,| to use)", text)[1].split()


def turned(y):
    return np.rot90(y, axes=(1, 2))


@pytest.mark.parametrize(
    ("truth", "stored", "right", "wrong", "words"),
    [
        ({}, None, "--angle-step-deg 5", "--angle-step-deg 5.4", "span 360°, not 388.8°"),
        ({"arc_deg": -216}, None, "--angle-step-deg -3", "--angle-step-deg 5 --sense reversed", "span 216°"),
        ({"views": 144}, None, "--angle-step-deg 2.5 --views ::2", "--angle-step-deg 1.25", "not 180°"),
        ({}, None, "--angle-step-deg 5", "--pixel-size 24", "pixel size"),
        ({"rows": 36}, lambda y: y.swapaxes(1, 2), "--angle-step-deg 5", "", "transposing"),
        ({"rows": 36}, turned, "--angle-step-deg 5", "--flip-columns", "transposing"),
        (HELIX, None, "--angle-step-deg 6 --feed-per-turn -26", "--feed-per-turn 0.72", "not the pitch"),
        (HELIX, lambda y: y[:, ::-1], "--angle-step-deg 6 --feed-per-turn -26", "", "upside down"),
    ],
    ids=[
        "step",
        "short as full",
        "full as half",
        "pixel",
        "transposed",
        "turned",
        "pitch",
        "flipped",
    ],
)
def test_the_named_flags_mend_the_volume(tmp_path, truth, stored, right, wrong, words):
    y, given = images(**truth), [*right.split(), *wrong.split()]
    good = run(tmp_path, y, *right.split())
    y = stored(y) if stored else y
    bad = run(tmp_path, y, *given)
    assert words in complaints(bad)[0]
    mended = run(tmp_path, y, *given, *remedy(bad))
    assert not complaints(good) + complaints(mended)
    # Projections do not show handedness, so an image that was turned may give the mirror image.
    mirrors = [(), 0, 2, (0, 2)] if "--flip-columns" in given else [()]
    error = min(rms_hu(np.flip(mended.volume, axis), good.volume) for axis in mirrors)
    assert error < 10 < 40 < rms_hu(bad.volume, good.volume)


def test_images_sorted_as_text_are_mended_by_their_angles(tmp_path):
    y, order = images(), np.array(sorted(range(1, 73), key=str)) - 1
    assert (text_order(72, 1) == order).all()
    (text,) = complaints(run(tmp_path, y[order], "--angle-step-deg", 5))
    assert "(1, 10, 11, 12, …)" in text
    assert "--angles-deg FILE with their angles: 0, 45, 50, 55, …" in text
    np.savetxt(tmp_path / "angles.txt", 5 * order)
    mended = run(tmp_path, y[order], "--angles-deg", tmp_path / "angles.txt")
    assert not complaints(mended)
    assert rms_hu(mended.volume, run(tmp_path, y, "--angle-step-deg", 5).volume) < 10


def test_the_views_after_a_jump_are_left_out(tmp_path):
    y = images(np.outer(np.arange(72) >= 56, (5, -7, 0)))
    bad = run(tmp_path, y, "--angle-step-deg", 5)
    assert re.search(r"moved by about [89]\.?\d? mm", complaints(bad)[0])
    flags = "--angle-step-deg", 5, *remedy(bad)
    assert rms_hu(run(tmp_path, y, *flags).volume, run(tmp_path, images(), *flags).volume) < 10


def test_check_geometry_turns_the_check_off(tmp_path):
    assert not run(tmp_path, images(), "--angle-step-deg", 5.4, "--no-check-geometry").warnings


def test_a_wrong_sense_is_said_once(tmp_path):
    assert ["sense" in text for text in run(tmp_path, images(), "--angle-step-deg", -5).warnings] == [True]


def two_objects():
    y = images()
    y[36:] = measure([ball(-10, 20, 0, 25, 0.04)], scanner(72, **DETECTOR)).line_integrals[36:]
    return y


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda: images(arc_deg=-360), "sense=reversed"),
        (lambda: images(axis_column=22), "axis_column=auto"),
        (lambda: images()[np.random.default_rng(0).permutation(72)], "out of order"),
        (lambda: images(np.outer(np.linspace(0, 1, 72), (-12, 0, 0))), "moved steadily, by about 12 mm"),
        (two_objects, "inconsistent"),
    ],
    ids=["sense", "axis", "shuffled", "drift", "two objects"],
)
def test_a_scan_in_memory_is_checked_too(data, words):
    result = ol.reconstruct(ol.Scan(data(), scanner(72, **DETECTOR)), algorithm="fbp", **FAST)
    assert [words in text for text in complaints(result)] == [True]


def test_a_geometry_built_from_radians_is_recognised():
    scan = ol.Scan(images(), scanner(72, 2 * np.pi, **DETECTOR))
    (text,) = complaints(ol.reconstruct(scan, algorithm="fbp", shape=(2, 8, 8), voxel_size=(9, 9, 9), **FAST))
    assert "radians" in text
    assert "angle_step_deg=5.0 " in text


@pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
def test_ranks_find_what_one_process_finds(tmp_path):
    """Transposed images make the ranks read together twice."""
    y = images(rows=36).swapaxes(1, 2)
    one = run(tmp_path, y, "--angle-step-deg", 5)
    arguments = *one.metadata["command"][1:], "--overwrite", "--mpi"
    status, said = ended(launched(2, *COMMAND, *arguments))
    assert status == 0, said
    many = ol.read_volume(tmp_path / "out.h5")
    assert any("2 ranks" in text for text in many.notes)
    assert complaints(many) == complaints(one) != []


def test_a_residual_far_above_the_noise_is_reported(monkeypatch):
    scan = ol.Scan(two_objects(), scanner(72, **DETECTOR))
    monkeypatch.setattr("oslalm_gpu.prepare.alignment.contradiction.find_contradiction", lambda _: None)
    assert ["miss the data" in text for text in complaints(ol.reconstruct(scan, **FAST))] == [True]
    assert not complaints(ol.reconstruct(scan, iterations=2, **FAST))


@pytest.mark.parametrize("options", [{}, {"voxel_size": (15, 15, 15)}, {"strength": 30}])
def test_the_residual_of_noise_free_data_is_no_fault(options):
    scan = measure(SHAPES, scanner(72, **DETECTOR), photons=None)
    assert not complaints(ol.reconstruct(scan, **FAST, **options))


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_the_residual_of_a_noisy_scan_is_its_noise_whatever_the_scale_of_the_weights(scale):
    scan = measure(SHAPES, scanner(144, **DETECTOR), photons=500)
    result = ol.reconstruct(ol.Scan(scan.line_integrals, scan.geometry, scale * scan.weights), **FAST)
    assert result.residual_over_noise == pytest.approx(1, abs=0.25)

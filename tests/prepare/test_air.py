"""The level of the air, against exact line integrals."""

from functools import cache
from itertools import cycle

import numpy as np
import pytest
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu import InputError, Scan
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.plan.statistics import measure_statistics
from oslalm_gpu.prepare import Corrections, correct
from oslalm_gpu.simulate.shapes import Shape
from tests.prepare.scans import BODY, WATER, ball, copy_of, hearing, measure, rms, rod, scanner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

QUICK = Corrections(check_geometry=False, fix_rings=False)
PATHS = {
    "full": scanner(60, rows=12),
    "short": scanner(60, -205, rows=12),
    "half-fan": scanner(60, rows=12, columns=76, axis_column=9.3),
    "helix": scanner(120, -1080, 12, detector="curved", rows=12),
    "few views": scanner(14, rows=12),
    "one row": scanner(90, rows=1),
}
OBJECTS = {
    "body": BODY,
    "round": (rod(0, 0, 45, WATER),),
    "nearly too wide": (rod(0, 0, 58, WATER, 40),),
    "small": (ball(15, 5, 0, 10, 0.1),),
    "faint": (rod(5, 0, 45, 1e-3, 30),),
}
each_object = pytest.mark.parametrize("shapes", OBJECTS)


@cache
def sound(shapes, path):
    return measure(OBJECTS[shapes], PATHS[path], photons=1e5, samples=1)


def changed(scan, values):
    return Scan(np.array(values, np.float32), scan.geometry, scan.weights.copy())


def is_truncated(scan):
    return measure_statistics(scan, (slice(None),) * 2, Orbit.of(scan.geometry)).truncated


def warnings_in_memory(scan):
    with hearing() as heard:
        Workspace(scan, {}).prepare()
    return heard.warnings


def read_images(folder, images, **options):
    tifffile.imwrite(folder / "images.tif", images, photometric="minisblack")
    numbers = {"source_to_axis": 300, "source_to_detector": 600, "pixel_size": 2, "angle_step_deg": 6}
    return ol.read_scan(
        folder / "images.tif", check_geometry=False, **numbers | {"values": "counts"} | options
    )


@pytest.mark.parametrize(
    ("shapes", "path"), [*zip(cycle(OBJECTS), PATHS), ("faint", "full"), ("nearly too wide", "helix")]
)
def test_a_level_is_subtracted_and_is_no_truncation(shapes, path):
    clean = sound(shapes, path)
    for level in (-0.4, 0.04, 1.2):
        scan = changed(clean, clean.line_integrals + level)
        assert not is_truncated(scan)
        assert ["too high" in text for text in warnings_in_memory(scan)] == [level > 0]
        with hearing() as heard:
            correct(scan, QUICK)
        assert (len(heard.notes), heard.warnings) == (1, [])
        assert rms(scan.line_integrals - clean.line_integrals) < 0.002


@pytest.mark.parametrize(
    ("case", "path"), list(zip(cycle([("body", 0.6), ("round", -0.1), ("nearly too wide", 0.15)]), PATHS))
)
def test_a_fading_source_is_levelled(case, path):
    shapes, fade = case
    clean = sound(shapes, path)
    scan = changed(clean, clean.line_integrals + np.linspace(0, fade, clean.geometry.views)[:, None, None])
    assert not is_truncated(scan)
    assert any("drifts" in text for text in warnings_in_memory(scan))
    assert rms(correct(scan, QUICK).line_integrals - clean.line_integrals) < 0.003


@pytest.mark.parametrize("path", ["full", "short", "helix"])
def test_air_that_darkens_along_the_axis_is_levelled(path):
    clean = sound("body", path)
    shading = 0.2 * np.linspace(-0.3, 1, 12)[:, None] ** 2 + np.linspace(0, 0.04, 128)
    scan = correct(changed(clean, clean.line_integrals + shading), QUICK)
    assert rms(scan.line_integrals - clean.line_integrals) < 0.008


@each_object
@pytest.mark.parametrize(("depth", "flat"), [(2, "auto"), (0.3, "auto"), (1.2, 1e4)])
def test_a_bow_tie_without_a_flat_image_is_named(shapes, depth, flat, tmp_path):
    y = sound(shapes, "full").line_integrals + depth * np.linspace(-1, 1, 128, dtype=np.float32) ** 2
    with hearing() as heard:
        scan = read_images(tmp_path, 1e4 * np.exp(-y), flat=flat)
    assert any("bow-tie" in text and "--flat" in text for text in heard.warnings)
    assert not is_truncated(scan)


@each_object
@pytest.mark.parametrize(
    ("mistake", "values", "words"),
    [
        (lambda y: np.exp(-y), "line-integrals", "has not been taken"),
        (lambda y: -y / 4, "line-integrals", "sign"),
        (lambda y: y, "counts", "taken twice"),
        (lambda y: (1000 + 1e4 * y).astype(np.uint16), "counts", "taken twice"),
    ],
    ids=["missing", "negated", "twice", "twice, as integers"],
)
def test_a_wrong_logarithm_is_refused(shapes, mistake, values, words, tmp_path):
    images = mistake(sound(shapes, "full").line_integrals)
    with pytest.raises(InputError, match=words):
        read_images(tmp_path, images, values=values)
    assert read_images(tmp_path, images, values=values, fix_air=False).geometry.shape == images.shape


@pytest.mark.parametrize(
    ("change", "words"), [(-0.8, "flat is too low"), (np.linspace(0, 0.2, 60)[:, None, None], "drifted")]
)
def test_without_air_a_fault_is_named_and_not_guessed_at(change, words):
    clean = measure([rod(2, 0, 80, WATER / 4)], PATHS["full"], samples=1)
    scan = changed(clean, clean.line_integrals + change)
    with hearing() as heard:
        assert np.array_equal(correct(copy_of(scan), QUICK).line_integrals, scan.line_integrals)
    assert [words in text for text in heard.warnings] == [True]


def random_scan(seed):
    """A sound scan, and whether its object is wider than the field."""
    random = np.random.default_rng(seed)
    wide, kind = random.random() < 0.5, random.choice(["round", "ellipse", "tube", "stepped"])
    radius = random.uniform(72, 200) if wide else random.uniform(10, 52)
    x, y = random.uniform(-5, 5, 2) * (random.random() < 0.6)
    attenuation = np.exp(random.uniform(np.log(0.3), np.log(5))) / (2 * radius)
    shapes = [rod(x, y, radius, attenuation, radius * (random.uniform(0.4, 1) if kind == "ellipse" else 1))]
    if kind == "tube":
        shapes.append(rod(x, y, min(radius, 60) * random.uniform(0.3, 0.9), -attenuation))
    if kind == "stepped":
        shapes.append(ball(0, 0, random.uniform(-30, 30), min(radius, 50), attenuation))
    if random.random() < 0.3:
        shapes.append(rod(*random.uniform(-6, 6, 2), 3, 0.5))  # Metal.
    photons = random.choice([None, 3e3, 1e5])
    return measure(shapes, PATHS[random.choice(list(PATHS))], photons, seed, samples=1), wide


@settings(max_examples=20, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.integers(0, 9999))
def test_a_sound_scan_keeps_its_values_and_its_truncation(seed):
    scan, wide = random_scan(seed)
    assert warnings_in_memory(scan) == []
    assert is_truncated(scan) == wide
    assert not correct(copy_of(scan), QUICK).metadata["corrections"]["fix_air"]


def test_a_part_gets_the_level_of_the_whole(tmp_path):
    """The object hides the air in the part's rows, and the source fades."""
    geometry = scanner(60, rows=48)
    disc = Shape(center=(0, 0, 0), semi_axes=(90, 90, 10), attenuation=WATER / 2, kind="cylinder")
    clean = measure([*BODY, disc], geometry, photons=1e5, samples=1)
    fading = np.linspace(0.1, 0.2, 60)[:, None, None]
    ol.write_scan(tmp_path / "scan.h5", changed(clean, clean.line_integrals + fading))
    space = Workspace(tmp_path / "scan.h5", QUICK.changed() | {"shape": (1, 64, 64), "voxel_size": (1, 2, 2)})
    rays, part = space.rays_to_read(space.as_stated.settings)[1], space.source.read()
    assert part.geometry.rows <= 12
    assert is_truncated(part)
    assert rms(part.line_integrals - clean.line_integrals[rays]) < 0.002


def test_a_result_holds_each_warning_once_and_the_scan_stays(tmp_path):
    clean = sound("body", "full")
    y = clean.line_integrals + 1.5 * np.linspace(-1, 1, 128, dtype=np.float32) ** 2
    in_memory = changed(clean, y)
    for scan in (in_memory, read_images(tmp_path, 1e4 * np.exp(-y))[:, 2:10].bin(1, 2)):
        result = ol.reconstruct(scan, algorithm="fbp", voxel_size=(4, 4, 4), threads=1)
        assert sum("bow-tie" in text for text in result.warnings) == 1
    assert np.array_equal(in_memory.line_integrals, y)

"""Stacks of flats and darks: spots in them, and a beam that moves between them."""

import h5py
import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu import Geometry
from oslalm_gpu.simulate.shapes import line_integrals
from tests.prepare.scans import BODY, hearing, rms, rod

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DEGREES, DARK = np.arange(60) * 3.0, 100
PARALLEL = Geometry.axial(
    angles_deg=DEGREES, source_to_axis=1e6, source_to_detector=1e6 + 1, rows=16, columns=128, pixel_size=1
)
ROW, COLUMN = np.ogrid[:16, :128]
GAINS = np.random.default_rng(5).normal(1, 0.05, (16, 128))


def counted(means, seed=0):
    return np.random.default_rng(seed).poisson(means + DARK).astype(np.uint16)


def beam(time):
    """A monochromator's stripes slide along the axis, and its hump across. The pixels' gains stay."""
    stripes = 1 + 0.15 * np.sin(2 * np.pi * (ROW + 0.05 * COLUMN + 1.5 * time) / 7)
    return 3e4 * GAINS * stripes * np.exp(-(((COLUMN - 64 + 8 * time) / 120) ** 2))


def moving_beam(shapes, course=lambda time: time, flats=5):
    """The images, the flats before and after them, and the exact line integrals."""
    exact = line_integrals(shapes, PARALLEL, 1)
    light = np.array([beam(course(time)) for time in np.linspace(0, 1, len(exact))])
    return counted(light * np.exp(-exact)), counted(np.repeat([beam(0), beam(1)], flats, axis=0), 1), exact


def exchange(folder, images, flats, darks=None):
    with h5py.File(path := folder / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"], file["exchange/data_white"] = images, DEGREES, flats
        file["exchange/data_dark"] = np.full((1, 16, 128), DARK, np.uint16) if darks is None else darks
    return path


def read(path, **options):
    with hearing() as heard:
        scan = ol.read_scan(
            path, pixel_size=1, axis_column=63.5, fix_rings=False, check_geometry=False, **options
        )
    return scan.line_integrals, " ".join(heard.notes + heard.warnings)


@pytest.mark.parametrize("count", [2, 3, 10, 23])
def test_spots_are_left_out_of_flats_and_darks(tmp_path, count):
    images = counted(beam(0) * np.exp(-line_integrals(BODY, PARALLEL, 1)))
    flats, darks = counted(np.array([beam(0)] * count), 1), counted(np.zeros((count, 16, 128)), 2)
    clean, said = read(exchange(tmp_path, images, flats, darks))
    flat, dark = (stack.mean(axis=0).astype(np.float32) for stack in (flats, darks))
    assert np.array_equal(clean, np.log((flat - dark) / (images - dark)))
    assert "spots" not in said
    flats[0, 2:4, 10:12] += 9000
    flats[-1, 5:12, 50:70] += 20000
    darks[1, 8:11, 90:93] += 5000
    values, said = read(exchange(tmp_path, images, flats, darks))
    assert np.abs(values - clean).max() < 0.015  # The noise of one flat is 0.006.
    assert "of the flats and" in said


@pytest.mark.parametrize(
    ("course", "flats"),
    [
        (lambda time: time, 5),
        (lambda time: time, 1),
        (lambda time: 1 - np.exp(-5 * time), 5),
        (lambda time: 0, 5),
    ],
    ids=["steadily", "two flats", "early", "after the scan"],
)
def test_a_moving_beam_is_followed(tmp_path, course, flats):
    images, flats, exact = moving_beam(BODY, course, flats)
    path = exchange(tmp_path, images, flats)
    values, said = read(path)
    noise = rms(np.sqrt(1 / images + 2 / len(flats) / beam(0)))
    assert rms(values - exact) < 1.2 * noise < rms(read(path, fix_drift=False)[0] - exact) / 3
    assert "fitted to its air" in said


def test_without_air_the_flats_are_interpolated(tmp_path):
    images, flats, exact = moving_beam([rod(0, 5, 110, 0.005, 80)])
    path = exchange(tmp_path, images, flats)
    values, said = read(path)
    assert rms(values - exact) < 0.4 * rms(read(path, fix_drift=False)[0] - exact)
    assert "interpolated" in said


def test_flats_that_wobble_are_averaged(tmp_path):
    images, _, _ = moving_beam(BODY, lambda time: 0.5)
    flats = counted(np.array([beam(time) for time in (0, 0.8, 0.3, 1, 0.1, 0.6, 0.4, 0.9)]))
    assert "flat" not in read(exchange(tmp_path, images, flats))[1].replace("flat that", "")

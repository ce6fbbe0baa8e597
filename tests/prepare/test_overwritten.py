"""Values that the detector or its software has replaced: clipped air, lines of zeros, and a scale."""

from functools import cache

import numpy as np
import pytest
import tifffile

import oslalm_gpu as ol
from tests.prepare.scans import BODY, CLEAN_OBJECTS, hearing, measure, scanner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NUMBERS = {"source_to_axis": 300, "source_to_detector": 600, "pixel_size": 2, "angle_step_deg": 6}


@cache
def exact(name="body"):
    shapes = BODY if name == "body" else CLEAN_OBJECTS[name]
    return measure(shapes, scanner(60), photons=None, samples=1).line_integrals


def counts(air, name="body"):
    return np.random.default_rng(0).poisson(air * np.exp(-exact(name)))


def read(folder, images, **options):
    tifffile.imwrite(path := folder / "images.tif", images, photometric="minisblack")
    with hearing() as heard:
        return ol.read_scan(path, **NUMBERS, fix_rings=False, check_geometry=False, **options), heard


def summed(images):
    return images.reshape(60, 12, 2, 64, 2).sum(axis=(2, 4))


CLIPPED = {
    "12 bits": lambda: counts(5000).clip(0, 4095).astype(np.uint16),
    "14 bits": lambda: counts(3e4).clip(0, 16383).astype(np.uint16),
    "16 bits": lambda: counts(8e4).clip(0, 65535).astype(np.uint16),
    "an odd level": lambda: counts(6e4).clip(0, 45000).astype(np.uint16),
    "summed bytes": lambda: summed(counts(300).clip(0, 255)).astype(np.uint16),
    "floats": lambda: (counts(5000).clip(0, 4095) / 4095).astype(np.float32),
    "each pixel's own": lambda: (counts(5000).clip(0, 4095) - np.arange(128) % 7).astype(np.float32),
}
UNCLIPPED = {
    "noisy": lambda: counts(4000).astype(np.uint16),
    "dim": lambda: counts(30).astype(np.uint8),
    "quiet bytes": lambda: (counts(2e5) / 1000).round().astype(np.uint8),
    "no noise": lambda: (5e4 * np.exp(-exact())).round().astype(np.uint16),
    "no noise, floats": lambda: np.exp(-exact()),
}


@pytest.mark.parametrize("name", CLIPPED | UNCLIPPED)
def test_clipped_air_is_warned_of_once(tmp_path, name):
    _, heard = read(tmp_path, (CLIPPED | UNCLIPPED)[name](), values="counts")
    assert [text.code for text in heard.warnings].count("saturated-air") == (name in CLIPPED)


@pytest.mark.parametrize("kind", ["counts", "line integrals", "no noise"])
@pytest.mark.parametrize("name", ["body", "too wide"])
@pytest.mark.parametrize(
    ("where", "words"),
    [
        (np.s_[:, 50:58], ["columns 50 to 57"]),
        (np.s_[:, :30], ["columns 0 to 29", "30 and 0 columns"]),
        (np.s_[:, 104:], ["columns 104 to 127", "0 and 24 columns"]),
        (np.s_[17:21, :], ["rows 17 to 20"]),
    ],
    ids=["inner columns", "left", "right", "inner rows"],
)
def test_lines_of_zeros_are_masked_and_named(tmp_path, where, words, name, kind):
    images = exact(name).copy() if kind == "no noise" else counts(1e5, name).astype(np.float32)
    images = np.log(1e5 / images) if kind == "line integrals" else images
    dead = np.zeros(images.shape[1:], bool)
    dead[where], images[:, *where] = True, 0
    scan, heard = read(
        tmp_path, images, **{"flat": 1e5} if kind == "counts" else {"values": "line-integrals"}
    )
    masked = (scan.weights == 0).all(axis=0)
    assert masked[dead].all()
    # Without noise, the kink where the gap is filled may cost one more column as a hot one.
    assert masked[~dead].sum() <= len(dead) * (kind == "no noise")
    assert any(each in " ".join(heard.notes) for each in words)


def test_binning_does_not_hide_zeros_in_the_next_line(tmp_path):
    images = np.log(1e5 / counts(1e5)).astype(np.float32)
    images[..., 51:59] = 0
    scan, _ = read(tmp_path, images, values="line-integrals", bin=2)
    assert np.flatnonzero((scan.weights == 0).all(axis=(0, 1))).tolist() == list(range(25, 30))


@pytest.mark.parametrize("name", ["body", "too wide"])
def test_a_wrong_scale_is_refused_after_binning_too(tmp_path, name):
    with pytest.raises(ol.InputError, match="scale"):
        read(tmp_path, 1000 * exact(name), values="line-integrals", bin=2)

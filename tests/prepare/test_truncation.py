"""When an object is called wider than the field, and how far off the values then are."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import oslalm_gpu as ol
from tests.prepare.scans import BODY, WATER, measure, rod, scanner
from tests.prepare.test_air import is_truncated

ACROSS, TIME = np.linspace(-1, 1, 128), np.linspace(0, 1, 60)[:, None, None]
FLAT_ERRORS = {
    "tilted": 0.02 * ACROSS,
    "moving": 0.05 * (TIME - 0.5) * ACROSS,
    "waving": 0.03 * np.sin(5 * ACROSS + 3 * TIME),
    "noisy": np.random.default_rng(0).normal(0, 0.02, (8, 128)),
}


@pytest.mark.parametrize("error", FLAT_ERRORS)
@pytest.mark.parametrize("shapes", [[], [rod(0, 0, 75, 2e-3, 45)]], ids=["empty", "faint and wide"])
def test_a_wrong_flat_is_no_wide_object_and_hides_none(shapes, error):
    scan = measure(shapes, scanner(60, rows=8), photons=1e5, samples=1)
    scan.line_integrals[...] += np.float32(FLAT_ERRORS[error])
    assert is_truncated(scan) == bool(shapes)


@pytest.mark.parametrize("radius", [50, 54, 56, 80])
def test_phase_fringes_are_no_wide_object(radius):
    scan = measure([rod(1, 0, radius, 2e-3, 40), *BODY[4:]], scanner(60, rows=2), photons=1e6)
    light = np.exp(-scan.line_integrals)
    scan.line_integrals[...] = -np.log(light - 3 * gaussian_filter1d(light, 1.2, order=2))
    assert is_truncated(scan) == (radius == 80)


@pytest.mark.parametrize(
    ("shapes", "truth", "least"),
    [
        ([rod(0, 0, 170, WATER / 2), rod(0, 0, 50, WATER)], 1.5 * WATER, 200),
        ([rod(50, 0, 110, WATER)], WATER, 30),
        ([rod(0, 0, 50, WATER), rod(0, -75, 90, WATER, 8)], WATER, 0),
    ],
    ids=["dense core", "off centre", "on a couch"],
)
def test_the_offset_lies_in_the_range_that_the_warning_gives(shapes, truth, least):
    scan = measure(shapes, scanner(60, rows=1, columns=48, pixel_size=16 / 3), photons=1e6)
    result = ol.reconstruct(scan, algorithm="fbp", device="cpu", threads=1)
    low, high = map(float, re.search(r"\((\S+) to (\S+) HU", result.warnings[0]).groups())
    offset = 1000 * (result.volume[0][result.grid.radii() < 30].mean() - truth) / WATER
    assert low < offset < high
    assert abs(offset) > least
    assert high - low < 20 * abs(offset)

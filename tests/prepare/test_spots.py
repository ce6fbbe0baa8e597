"""Bright spots in projections, and the parts of an object that look like them."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu import Scan
from oslalm_gpu.prepare import mask_outliers
from tests.prepare.scans import BODY, CLEAN_OBJECTS, WATER, ball, copy_of, measure, rod, scanner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PATHS = {
    "circle": scanner(90, rows=16),
    "helix": scanner(90, 720, 20, rows=16),
    "one row": scanner(180, rows=1),
}


@cache
def sound(path):
    return measure(BODY, PATHS[path], samples=1)


def hit(scan, where):
    """A gamma ray adds counts, here as many as air has."""
    counts = scan.weights + np.float32(2e4) * where
    return Scan(np.where(where, np.log(2e4 / counts), scan.line_integrals), scan.geometry, counts)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("size", [(2, 2), (1, 9), (7, 1), (10, 25)], ids=str)
def test_spots_of_any_size_are_masked_and_little_else(path, size):
    random, where = np.random.default_rng(0), np.zeros(PATHS[path].shape, bool)
    for image in where[::3]:
        row, column = random.integers(max(len(image) - size[0], 1)), random.integers(128 - size[1])
        image[row : row + size[0], column : column + size[1]] = True
    mask_outliers(scan := hit(sound(path), where))
    # The helix turns by 8° a view, so its edges change as much as some spots do.
    assert (scan.weights[where] == 0).mean() > (0.75 if path == "helix" else 0.95)
    assert (scan.weights[~where] == 0).sum() < 0.03 * where.sum()


def test_spots_on_the_same_pixels_in_successive_views():
    where = np.zeros(PATHS["circle"].shape, bool)
    where[10:12, 4:7, 60:63] = where[20::4, 8:12, 30:34] = True
    mask_outliers(scan := hit(sound("circle"), where))
    assert not scan.weights[10:12, 4:7, 60:63].any()
    assert (scan.weights[~where] == 0).sum() < 0.03 * where.sum()


def pores(radius):
    places = np.random.default_rng(1).uniform(-1, 1, (12, 3)) * (32, 32, 6)
    return rod(0, 0, 50, 0.04), *(ball(*place, radius, -0.04) for place in places)


LOOKALIKES = {
    "pores": pores(2.5),
    "a slit": (rod(0, 0, 40, 2 * WATER), rod(0, 5, 30, -2 * WATER, 0.6)),
    "a cage of wires": tuple(rod(40 * np.cos(a), 40 * np.sin(a), 1, 0.5) for a in np.arange(18) * 0.349),
    "a heap of beads": tuple(
        ball(*at, 2, 0.3) for at in np.random.default_rng(2).uniform(-12, 12, (25, 3)) * (3, 3, 0.5)
    ),
    "beads": CLEAN_OBJECTS["beads"],
}


@pytest.mark.parametrize("path", ["circle", "helix"])
@pytest.mark.parametrize("name", LOOKALIKES)
def test_what_only_moves_is_no_spot(name, path):
    scan = measure(LOOKALIKES[name], PATHS[path], photons=1e5)
    mask_outliers(masked := copy_of(scan))
    assert np.array_equal(masked.weights, scan.weights)


def test_measured_gamma_spots(shared):
    """A median over five views, which the product does not use, says where they are."""
    path, part = shared / "data/neutron-spots/scan.toml", {"views": ":60", "axis_column": 399.04}
    values = ol.read_scan(path, fix_outliers=False, fix_rings=False, **part).line_integrals
    masked = ol.read_scan(path, fix_rings=False, **part).weights == 0
    sigma = np.median(np.abs(np.diff(values, axis=0)), axis=0) / 0.954
    spots = ndimage.median_filter(values, (5, 1, 1)) - values > 10 * sigma
    assert spots.sum() > 1000
    assert masked[spots].mean() > 0.97
    assert masked.mean() < 0.01

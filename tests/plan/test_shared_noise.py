"""The noise's correlation and level, and the strength that follows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import oslalm_gpu as ol
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.plan.correlation import Correlation
from oslalm_gpu.plan.statistics import measure_statistics
from tests.support.blurred import blurred_scan
from tests.support.scans import BODY, OBJECT, rms_hu, scanner, water

WHITE = Correlation(), Correlation()


def statistics_of(scan):
    return measure_statistics(scan, (slice(None),) * 2, Orbit.of(scan.geometry))


@pytest.mark.parametrize("sigma", [0.4, 0.7, 1.5])
def test_the_correlation_and_the_noise_are_the_true_ones(sigma):
    scan, clean = (blurred_scan(sigma, photons, True, rows=16) for photons in (2e3, 1e12))
    found = statistics_of(scan)
    noise = ((scan.line_integrals - clean.line_integrals) * np.sqrt(scan.weights))[:, 3:-3]
    for axis, correlation in zip((1, 2), found.correlation, strict=True):
        along = np.moveaxis(noise, axis, 0)
        true = [np.mean(along[lag:] * along[:-lag]) / noise.var() for lag in (1, 2)]
        assert correlation.at([1, 2]) == pytest.approx(true, abs=0.08)
    assert found.noise * found.weight**0.5 == pytest.approx(noise.std(), rel=0.2)
    assert found.correlation[1].blur == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize("views", [12, 60])
@pytest.mark.parametrize("photons", [1e3, 1e9])
def test_a_blurred_object_that_moves_is_not_taken_for_shared_noise(views, photons):
    rods = [replace(OBJECT[2], center=(x, x % 7 - 3, 0), semi_axes=(1, 1, 99)) for x in range(-30, 31, 4)]
    scan = blurred_scan(0.7, photons, shapes=(BODY, *rods), views=views)
    assert statistics_of(scan).correlation == statistics_of(scan[:, :, 24:72]).correlation == WHITE


def test_nor_is_a_texture_that_is_new_in_each_of_a_few_views():
    random, geometry = np.random.default_rng(2), scanner(views=30, rows=8, columns=192, pixel_size=1)
    texture = gaussian_filter(random.standard_normal(geometry.shape), (0, 1.5, 1.5))
    y = np.float32(2 + 0.2 * texture + random.normal(0, 0.01, geometry.shape))
    assert statistics_of(ol.Scan(y, geometry)).correlation == WHITE


def test_a_flickering_source_is_not_either():
    scan = blurred_scan(0)
    flicker = np.random.default_rng(1).normal(0, 0.05, (60, 1, 1)).astype(np.float32)
    assert (
        statistics_of(ol.Scan(scan.line_integrals + flicker, scan.geometry, scan.weights)).correlation
        == WHITE
    )


def test_shared_noise_is_smoothed_away_as_white_noise_is():
    def noise_hu(sigma):
        result = ol.reconstruct(blurred_scan(sigma, 500, True), iterations=8, device="cpu", threads=1)
        values = result.volume[water(result.grid)]
        return rms_hu(values, values.mean())

    assert noise_hu(1.0) < 1.2 * noise_hu(0)

"""A given or measured blur is undone."""

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.simulate.shapes import Shape, voxelize
from tests.support.blurred import blurred_scan
from tests.support.scans import WATER, exact_scan, rms_hu, scanner

JOB = {"device": "cpu", "threads": 1}
GRID = ol.Grid((6, 72, 72), (1, 1, 1))
TUBE = Shape((3, -2, 0), (24, 24, 400), WATER), Shape((3, -2, 0), (22.5, 22.5, 400), -WATER)
PART = *TUBE, Shape((0, 0, 0), (14, 12, 400), WATER), Shape((4, 3, 0), (1.5, 1.5, 1.5), -WATER)


def error_hu(result):
    return rms_hu(result.volume, voxelize(PART, result.grid, 4))


def test_a_thin_wall_and_a_pore_come_back_and_the_run_settles():
    scan = blurred_scan(0.8, 1e5, shapes=PART, views=120)
    plain, undone = (ol.reconstruct(scan, GRID, detector_blur=blur, **JOB) for blur in (0, 0.8))
    assert error_hu(undone) < 0.5 * error_hu(plain)
    long = ol.reconstruct(scan, GRID, detector_blur=0.8, iterations=2 * len(undone.history), **JOB).volume
    solid = long > WATER / 10
    assert rms_hu(undone.volume[solid], long[solid]) < 2 and not undone.warnings
    # The object covers the detector's first and last rows.
    assert undone.volume.sum(axis=(1, 2))[[0, -1]] == pytest.approx(plain.volume[0].sum(), rel=0.01)


def test_the_blur_counts_in_the_scans_pixels_when_the_run_bins_them():
    scan, grid = blurred_scan(2.0, 1e5, shapes=PART, rows=16), ol.Grid((2, 24, 24), (3, 3, 3))
    errors = [error_hu(ol.reconstruct(scan, grid, detector_blur=b, iterations=20, **JOB)) for b in (1, 2, 4)]
    assert errors[1] < 0.8 * min(errors[0], errors[2])


@pytest.mark.parametrize("sigma", [0.5, 0.8, 1.5])
def test_auto_measures_the_outline_and_its_settings_repeat_the_run(sigma):
    scan = blurred_scan(sigma, 1e5, rows=16)
    result = ol.reconstruct(scan, detector_blur="auto", iterations=1, **JOB)
    assert (found := result.settings["detector_blur"]) == pytest.approx(sigma, abs=0.11)
    assert any(f"{found:.2f} pixels, measured on the outline" in text for text in result.notes)
    assert np.array_equal(ol.reconstruct(scan, **result.settings).volume, result.volume)


def test_without_an_outline_auto_takes_the_noise():
    scan = blurred_scan(0.8, 500, True, rows=16)[:, :, 24:72]
    result = ol.reconstruct(scan, detector_blur="auto", iterations=0, **JOB)
    assert result.settings["detector_blur"] == pytest.approx(0.8, abs=0.15)
    assert any("measured from the noise" in text for text in result.notes)


@pytest.mark.parametrize(
    ("sigma", "columns", "warned"), [(0, slice(None), False), (0.8, slice(24, 72), True)]
)
def test_auto_applies_nothing_to_a_sharp_scan_or_one_that_does_not_tell(sigma, columns, warned):
    scan = blurred_scan(sigma, 1e5)[:, :, columns]
    plain, result = (ol.reconstruct(scan, detector_blur=blur, iterations=1, **JOB) for blur in (0, "auto"))
    assert np.array_equal(result.volume, plain.volume) and result.settings["detector_blur"] == 0
    assert any(text.code == "blur-not-measured" for text in result.warnings) == warned


def test_fbp_names_it_as_unused_and_a_wide_one_is_refused():
    scan = exact_scan(scanner(views=20, rows=4, pixel_size=(1, 4)))
    result = ol.reconstruct(scan, algorithm="fbp", detector_blur="auto", **JOB)
    assert "detector_blur has no effect on fbp." in result.notes
    with pytest.raises(ol.InputError, match=r"8\.0 rows"):
        ol.reconstruct(scan, detector_blur=2, **JOB)


def test_a_gpu_gives_the_cpus_volume(gpu):
    scan = exact_scan(scanner(views=24, rows=5, columns=24, pixel_size=8))
    job = {"projector": "joseph", "iterations": 2, "threads": 1}
    on_gpu, on_cpu, plain = (
        ol.reconstruct(scan, device=device, detector_blur=blur, **job).volume
        for device, blur in (("cuda", 0.8), ("cpu", 0.8), ("cpu", 0))
    )
    assert rms_hu(on_gpu, on_cpu) < 0.02 * rms_hu(plain, on_cpu)

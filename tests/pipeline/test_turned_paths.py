"""Paths that do not turn about z, together with calibration, slabs and the memory plan."""

from dataclasses import replace

import pytest
from scipy.spatial.transform import Rotation

import oslalm_gpu as ol
from oslalm_gpu.simulate.shapes import Shape
from tests.support.scans import BALL, WATER, exact_scan, rms_hu, scanner

SHAPES = [Shape((2, -1, 0), (24, 20, 19), WATER), replace(BALL, attenuation=0.01)]


def about_x(geometry, degrees):
    turn = Rotation.from_euler("x", degrees, degrees=True).as_matrix().round(12)
    return replace(
        geometry, **{name: getattr(geometry, name) @ turn.T for name in ("source", "detector", "u", "v")}
    )


@pytest.mark.parametrize("slabs", [1, 2])
@pytest.mark.parametrize("degrees", [90, 30])
def test_an_axis_from_the_data_gives_the_volume_of_the_true_one(degrees, slabs, tmp_path):
    right = exact_scan(about_x(scanner(axis_column=25.2), degrees), SHAPES)
    ol.write_scan(path := tmp_path / "scan.h5", ol.Scan(right.line_integrals, about_x(scanner(), degrees)))
    found = ol.reconstruct(path, axis_column="auto", algorithm="fbp", slabs=slabs)
    assert found.volume.shape == found.grid.shape
    assert rms_hu(found.volume, ol.reconstruct(right, found.grid, algorithm="fbp").volume) < 10


def test_the_memory_plan_counts_the_volume_that_is_returned():
    scan, job = exact_scan(about_x(scanner(views=24), 30), SHAPES), {"voxel_size": (4, 4, 4), "dry_run": True}
    assert ol.reconstruct(scan, shape=(500,) * 3, **job)["memory"]["peak_bytes"] > 4 * 500**3 + 2e8
    with pytest.raises(ol.InputError, match="the setting memory leaves it 600 MB"):
        ol.reconstruct(scan, shape=(500,) * 3, memory=0.6, **job)


def test_beam_hardening_is_not_estimated_on_a_path_without_slices(tmp_path):
    ol.write_scan(path := tmp_path / "scan.h5", exact_scan(scanner(rows=32, tilt_deg=30), SHAPES))
    with pytest.raises(ol.InputError, match="Give beam_hardening its coefficients"):
        ol.reconstruct(path, beam_hardening="auto", algorithm="fbp")

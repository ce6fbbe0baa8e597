"""Any path, with no option but its geometry, against exact line integrals."""

from dataclasses import replace

import numpy as np
import pytest

import oslalm_gpu as ol
from benchmarks import paths
from benchmarks.trajectories import (
    BEADS,
    BODY,
    PLATE,
    WIDE_PLATE,
    body_errors_hu,
    depth_error_mm,
    plate_error_hu,
    scan_of,
)
from oslalm_gpu.io.scans.view_tables import view_table, write_view_table
from oslalm_gpu.simulate.shapes import voxelize
from tests.support.jobs import ONE_THREAD, rms_hu, status_of

SCALE = 0.5
CPU = {"device": "cpu", "threads": 1}
EVERY = paths.AROUND | paths.ONE_SIDED


def scan_on(name, scale=SCALE):
    return scan_of(BODY if name in paths.AROUND else (PLATE, *BEADS), EVERY[name](scale))


def command(folder, scan, *flags):
    """On bare images, so that the flags alone give the geometry."""
    np.save(folder / "views.npy", scan.line_integrals)
    job = folder / "views.npy", "--values", "line-integrals", "-o", folder / "out.h5", "--no-preview"
    assert status_of("reconstruct", *job, *ONE_THREAD, "--overwrite", *flags) == 0
    return ol.read_volume(folder / "out.h5")


@pytest.mark.parametrize("name", list(paths.AROUND)[1:])
def test_a_path_around_the_object_gives_its_values_and_no_warning(name):
    result = ol.reconstruct(scan_on(name), **CPU)
    bias, rms = body_errors_hu(result)
    assert abs(bias) < 2
    assert rms < 20  # A mirrored volume has over 80.
    assert len(result.history) <= 12
    assert result.warnings == ()


@pytest.mark.parametrize("plate", [PLATE, WIDE_PLATE], ids=["plate", "wide plate"])
@pytest.mark.parametrize(
    "name", ["laminography 60°", "tomosynthesis 50°", "circular tomosynthesis", "conveyor"]
)
def test_beads_lie_at_their_depths(name, plate):
    scan = scan_of((plate, *BEADS), EVERY[name](SCALE))
    result, fbp = (ol.reconstruct(scan, algorithm=each, **CPU) for each in ("spdhg", "fbp"))
    assert depth_error_mm(result) < result.grid.voxel_size[0] / 2
    assert plate_error_hu(result, plate) < (0.7 if plate is PLATE else 0.9) * plate_error_hu(fbp, plate)
    (warning,) = result.warnings
    assert "not quantitative" in warning


def test_a_wide_plate_of_known_thickness_gets_its_value():
    scan = scan_of((WIDE_PLATE, *BEADS), EVERY["laminography 60°"](SCALE))
    volume = ol.reconstruct(scan, ol.Grid((8, 64, 64), (2.5,) * 3), margin=False, **CPU).volume
    assert np.median(volume[:, 20:44, 20:44]) == pytest.approx(WIDE_PLATE.attenuation, rel=0.02)


@pytest.mark.parametrize("order", [slice(None), np.random.default_rng(0).permutation(80)])
def test_fbp_on_crossed_circles_is_right_in_any_order_of_the_views(order):
    bias, rms = body_errors_hu(ol.reconstruct(scan_on("crossed circles")[order], algorithm="fbp", **CPU))
    assert abs(bias) < 10
    assert rms < 40


@pytest.mark.parametrize("shift", [(0, 0, 0), (0, 0, 30), (55, 55, 30), (0, 0, -400)])
def test_the_grid_of_tomosynthesis_rests_on_the_detector_wherever_the_origin_is(shift):
    scan = scan_of((PLATE,), geometry := paths.tomosynthesis(SCALE))
    moved = ol.Scan(scan.line_integrals, paths.turned(geometry, (0, 0, 0), shift))
    grid = ol.reconstruct(moved, algorithm="fbp", **CPU).grid
    assert grid.bounds[0, 0] == pytest.approx(shift[2] - 30, abs=grid.voxel_size[0] / 2)
    assert grid.center[1:] == pytest.approx(shift[1::-1], abs=0.1)
    assert np.ptp(grid.bounds, axis=1) == pytest.approx([115] * 3, abs=8)


@pytest.mark.parametrize("name", ["saddle", "circle about y"])
def test_the_command_takes_vectors(tmp_path, name):
    write_view_table(tmp_path / "path.txt", view_table((scan := scan_on(name)).geometry))
    assert abs(body_errors_hu(command(tmp_path, scan, "--vectors", tmp_path / "path.txt"))[0]) < 2


def test_the_command_takes_matrices_and_leaves_a_report(tmp_path):
    np.save(tmp_path / "path.npy", -7 * (scan := scan_on("wobbling C-arm")).geometry.to_matrices())
    flags = "--matrices", tmp_path / "path.npy", "--pixel-size", 4, "--report"
    bias, rms = body_errors_hu(command(tmp_path, scan, *flags))
    assert abs(bias) < 2
    assert rms < 20
    assert (tmp_path / "out.html").stat().st_size > 10_000


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_detector_that_lies_flat_and_turns_has_its_axis_in_the_middle(tmp_path):
    facing = paths.circle(SCALE, tilt_deg=55)
    geometry = replace(facing, v=1.2 * np.cross([0, 0, 1], facing.u))
    write_view_table(tmp_path / "path.txt", view_table(geometry))
    result = command(
        tmp_path, scan_of((PLATE, *BEADS), geometry), "--vectors", tmp_path / "path.txt", "--report"
    )
    assert depth_error_mm(result) < 1
    assert ol.prepare.axis_of(geometry) == pytest.approx((17.5, 0), abs=1e-6)


def test_the_command_takes_a_tilt(tmp_path):
    flags = "--source-to-axis 300 --source-to-detector 480 --pixel-size 4 --angle-step-deg 6 --tilt-deg 60"
    assert depth_error_mm(command(tmp_path, scan_on("laminography 60°"), *flags.split())) < 1


def test_a_plate_that_fills_the_detector_is_not_taken_for_air(tmp_path):
    scan = scan_of((WIDE_PLATE, *BEADS), paths.tomosynthesis(SCALE))
    ol.write_scan(tmp_path / "scan.h5", scan)
    np.testing.assert_allclose(
        ol.read_scan(tmp_path / "scan.h5").line_integrals, scan.line_integrals, atol=0.02
    )


def test_orbits_in_several_files_are_one_scan(tmp_path):
    scan = scan_on("crossed circles")
    for name, views in (("a.h5", slice(40)), ("b.h5", slice(40, None))):
        ol.write_scan(tmp_path / name, scan[views])
    joined = ol.reconstruct(tmp_path / "a.h5", orbits=tmp_path / "b.h5", **CPU)
    assert rms_hu(joined.volume, ol.reconstruct(scan, **CPU).volume) < 1
    with pytest.raises(ol.InputError, match="given twice"):
        ol.read_scan(tmp_path / "a.h5", orbits=tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["circle about y", "oblique circle"])
def test_grids_and_volumes_are_given_and_returned_in_the_users_frame(name):
    scan, grid = scan_on(name), ol.Grid((10, 12, 14), (2.0, 2.5, 2.5), (4.0, -7.0, 10.0))
    truth, seen = voxelize(BODY, grid), []
    result = ol.reconstruct(scan, grid, reference=truth, callback=lambda _, get: seen.append(get()), **CPU)
    assert result.grid == grid
    assert rms_hu(result.volume[2:-2, 2:-2, 2:-4], truth[2:-2, 2:-2, 2:-4]) < 10
    np.testing.assert_array_equal(seen[-1], result.volume)
    kept = ol.reconstruct(scan, grid, start=truth, iterations=0, **CPU).volume
    assert rms_hu(kept[2:-2, 2:-2, 2:-4], truth[2:-2, 2:-2, 2:-4]) < 10


@pytest.mark.parametrize(
    "name", ["circle about y", "oblique circle", "laminography 30°", "tomosynthesis 50°"]
)
def test_slabs_match_one_piece(tmp_path, name):
    write_view_table(tmp_path / "path.txt", view_table((scan := scan_on(name)).geometry))
    flags = "--vectors", tmp_path / "path.txt", "--algorithm", "fbp"
    whole, slabs = (command(tmp_path, scan, *flags, *more) for more in ((), ("--slabs", 2)))
    assert slabs.grid == whole.grid
    assert rms_hu(slabs.volume, whole.volume) < 1


@pytest.mark.parametrize("name", ["circle about y", "laminography 60°", "tomosynthesis 50°"])
def test_a_gpu_gives_what_the_cpu_gives(gpu, name):
    scan, settings = scan_on(name, 0.25), {"iterations": 2, "threads": 1, "projector": "joseph"}
    on_cpu, on_gpu = (ol.reconstruct(scan, device=each, **settings) for each in ("cpu", "cuda"))
    assert rms_hu(on_gpu.volume, on_cpu.volume) < 3


def test_a_single_row_of_tomosynthesis_gives_one_plane():
    scan = scan_on("tomosynthesis 50°")
    row = replace(scan.geometry[:, 21], detector=scan.geometry.detector)
    result = ol.reconstruct(scan_of((PLATE, *BEADS), row), **CPU)
    z, _, x = result.grid.coordinates()
    depth, _, side = np.unravel_index(result.volume.argmax(), result.grid.shape)
    assert result.grid.shape[1] == 1
    assert (x[side], z[depth]) == pytest.approx((-8, 3), abs=2.6)

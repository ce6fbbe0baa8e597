"""The search, against shapes that really moved."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import oslalm_gpu as ol
from oslalm_gpu.backends.interface import Domain
from oslalm_gpu.backends.selection import choose_device
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.refine import fit, search
from oslalm_gpu.refine.coarse import Lattice, sampling
from oslalm_gpu.refine.movement import SHIFT, moved, pixel_sizes
from oslalm_gpu.refine.search import Search
from oslalm_gpu.simulate.shapes import Shape, line_integrals
from oslalm_gpu.sources.shared import SharedSource
from tests.refine.scans import circle, moving, rms

BOX = Domain(ol.Grid((15, 12, 12), (5, 5, 5)))


def found_shifts(scan):
    found = Search(SharedSource(scan), "shifts", choose_device("cpu", 1)).run()
    return found.movement[:, SHIFT] / pixel_sizes(scan.geometry)


@given(st.integers(0, 1000), st.sampled_from(["flat", "curved"]))
def test_the_moved_geometry_sees_what_a_moved_ball_and_detector_show(seed, detector):
    random, geometry = np.random.default_rng(seed), circle(24, 3, detector=detector, roll_deg=4)
    movement, (center, pivot) = (
        random.normal(size=8) * [3, 3, 2, 2, 2, 0.1, 0.1, 0.1],
        random.normal(0, 4, (2, 3)),
    )
    there = pivot + Rotation.from_rotvec(movement[5:]).apply(center - pivot) + movement[2:5]
    ball = Shape(tuple(center), (12, 12, 12), 0.02)
    shifted = geometry.window(*movement[:2] / pixel_sizes(geometry)[0])
    expected = line_integrals([replace(ball, center=tuple(there))], shifted)
    assert expected.max() > 0.3
    np.testing.assert_allclose(
        line_integrals([ball], moved(geometry, np.tile(movement, (3, 1)), pivot)), expected, atol=1e-5
    )


@given(st.integers(1, 90), st.integers(40, 200), st.floats(1, 4))
def test_coarse_pixels_lie_where_their_geometry_says(rows, columns, step):
    fine = circle(columns, 1, rows)
    lattice = Lattice.of(fine, step)
    ramp = fine.pixel_positions() @ [1, 0, 2]
    expected = lattice.geometry(fine).pixel_positions() @ [1, 0, 2]
    np.testing.assert_allclose(lattice.means(ramp.astype("f4")), expected, atol=0.06 * 124 / columns * step)


def test_a_large_scan_is_searched_on_a_copy_that_fits():
    orbit = Orbit.of(circle(2048, 3000, 2048))
    lattice, views = sampling(orbit, BOX)
    assert 100 < lattice.window[3] < len(views) < 300
    assert len(views) * np.prod(lattice.window[2:4]) < 5e6
    assert sampling(orbit, BOX, room=1e8)[0].window[3] < 0.6 * lattice.window[3]


def test_views_beyond_those_of_the_fit_get_their_shifts_too():
    scan, movement = moving(circle(32, 200, 12), "jitter")
    _, taken = sampling(Orbit.of(scan.geometry), BOX)
    errors = found_shifts(scan) - movement.shifts
    assert len(taken) < 120
    assert rms(errors[taken]) < 0.1 and rms(np.delete(errors, taken, axis=0)) < 0.1


def test_unmeasured_samples_mislead_nothing():
    scan, movement = moving(circle(32, 48), "jitter")
    y, w = scan.line_integrals, scan.weights
    for place in (np.s_[20], np.s_[:, :, 13], np.s_[:, :2]):
        y[place], w[place] = 7, 0
    shifts = found_shifts(scan)
    assert rms(np.delete(shifts - movement.shifts, 20, axis=0)) < 0.12
    assert np.abs(shifts[20]).max() < 0.5


def test_a_fan_beam_finds_the_shifts_along_its_row():
    geometry, shifts = circle(96, 120, 1, detector="curved"), np.random.default_rng(0).normal(size=120)
    rods = [Shape((0, 0, 0), (20, 15, 99), 0.02, kind="cylinder"), Shape((8, 3, 0), (4, 3, 99), 0.02)]
    views = [line_integrals(rods, geometry[view].window(0, shift)) for view, shift in enumerate(shifts)]
    found = found_shifts(ol.Scan(np.concatenate(views), geometry))
    assert not found[:, 0].any() and rms(found[:, 1] - shifts) < 0.15


def test_a_card_takes_the_same_steps(gpu, monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", (1, 1))  # The stand-ins are slow.
    for module in (search, fit):
        monkeypatch.setattr(module, "ITERATIONS", 4)
    held = SharedSource(moving(circle(24, 30, 10), "jitter")[0])
    on_gpu, cpu = (Search(held, "both", device).run().movement for device in (gpu, choose_device("cpu", 1)))
    assert rms(on_gpu - cpu) < 0.01 * rms(cpu) and cpu.any(axis=0).all()

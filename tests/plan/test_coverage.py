"""The default grid and its warnings, against counting the views on whose detector a point lands."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oslalm_gpu.core.messages import Transcript, listening
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.coverage import gaps_along_z, warn_of_unmeasured
from oslalm_gpu.plan.plan import choose_rays
from oslalm_gpu.plan.subsets import views_per_voxel
from tests.plan.paths import TURN, bed_positions, laminography, path, swung, wobbling
from tests.support.scans import KINDS, scanner

FOUR_TURNS = np.arange(288) * 5.0


def default_grid(geometry, **settings):
    return choose_rays(geometry, Settings(**settings))[0]


def warnings_of(geometry):
    orbit = Orbit.of(geometry)
    with listening(heard := Transcript(), alone=True):
        warn_of_unmeasured(orbit, default_grid(geometry), orbit.field_radius)
    return heard.warnings


def views_that_see(geometry, z, radius=0.0):
    """For each height, the fewest views that see one of some points on this circle."""
    turn, z = np.broadcast_arrays(np.arange(12) * np.pi / 6, np.reshape(z, (-1, 1)))
    points = np.stack([radius * np.cos(turn), radius * np.sin(turn), z], axis=-1)
    row, _ = geometry.project(points.reshape(1, -1, 3))
    return (
        (np.abs(row - (geometry.rows - 1) / 2) <= geometry.rows / 2).sum(axis=0).reshape(z.shape).min(axis=1)
    )


@pytest.mark.parametrize(
    ("kind", "slices"), [("flat", 8), ("curved", 8), ("short", 8), ("single row", 1), ("helical", 9)]
)
def test_circles_and_helices_keep_their_grids(kind, slices):
    assert default_grid(KINDS[kind]()).shape[0] == slices


@pytest.mark.parametrize("kind", KINDS)
def test_sound_paths_get_no_warning(kind):
    assert warnings_of(KINDS[kind]()) == []


@given(
    steps=st.lists(st.floats(4, 24), min_size=1, max_size=3),
    first=st.floats(-500, 500),
    views=st.sampled_from([46, 72]),
    alternate=st.booleans(),
    data=st.data(),
)
def test_bed_positions_in_any_order_give_all_their_slices(steps, first, views, alternate, data):
    heights = data.draw(st.permutations((first + np.cumsum([0, *steps])).tolist()))
    geometry = bed_positions(heights, TURN[:views], alternate)
    orbit, grid = Orbit.of(geometry), default_grid(geometry)
    assert len(orbit.bed_positions) == len(heights)
    assert grid.bounds[0] == pytest.approx([min(heights) - 9.2, max(heights) + 9.2], abs=1.1)
    assert warnings_of(geometry) == []
    z = np.linspace(min(heights) - 12, max(heights) + 12, 200)
    assert views_per_voxel(orbit) == pytest.approx(views_that_see(geometry, z).mean(), rel=0.03)


@given(step=st.floats(28, 200), sense=st.sampled_from([-1, 1]))
def test_a_gap_between_bed_positions_is_found_and_named(step, sense):
    geometry = bed_positions([0, sense * step])
    gaps = gaps_along_z(Orbit.of(geometry), *default_grid(geometry).bounds[0])
    np.testing.assert_allclose(gaps, [sorted([sense * 12, sense * (step - 12)])], atol=1e-6)
    (warning,) = warnings_of(geometry)
    assert "a gap between its bed positions" in warning


@pytest.mark.parametrize(
    "geometry",
    [
        path(FOUR_TURNS, np.interp(FOUR_TURNS, [0, 400, 900, 1440], [30, 22, -15, -25])),
        path(FOUR_TURNS, np.interp(FOUR_TURNS, [0, 360, 1080, 1440], [-18, -18, 18, 18])),
        path(FOUR_TURNS, np.interp(FOUR_TURNS, [0, 720, 1440], [-18, 18, -18])),
        path(np.r_[TURN, TURN[::-1], TURN], np.linspace(-20, 20, 216)),
        swung(path(TURN[:46]), (1, 0.5, 0), -1.5 * np.sin(np.radians(TURN[:46]))),
        swung(path(TURN), (0, 1, 0), 3),
        path(TURN, 2 * np.cos(np.radians(TURN))),
        wobbling(2),
    ],
    ids=["uneven feed", "rests", "shuttle", "turns back", "nods", "leans", "sways", "wobbles"],
)
def test_other_paths_get_most_of_what_they_measure_and_no_more(geometry):
    grid = default_grid(geometry)
    assert views_that_see(geometry, grid.coordinates()[0], 46).min() >= 36
    measured = views_that_see(geometry, np.arange(-60, 60, 2), 46) >= min(geometry.views, 72)
    assert grid.shape[0] >= 0.75 * measured.sum()
    assert warnings_of(geometry) == []


@pytest.mark.parametrize("degrees", [-25, 14])
def test_the_grid_holds_the_slab_of_a_tilted_orbit(degrees):
    geometry = swung(path(TURN), (1, 1, 0), degrees)
    assert default_grid(geometry).bounds[0, 1] > 46 * np.sin(np.radians(abs(degrees))) + 8
    (warning,) = warnings_of(geometry)
    assert f"tilted by {abs(degrees)}°" in warning


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (laminography(30), "within 30° of z is not measured"),
        (laminography(-50), "within 50° of z is not measured"),
        (path([40]), "covers 0°"),
        (path(np.r_[TURN[:13], TURN[:13] + 180]), "wedge of 120°"),
        (bed_positions([0, 15], TURN[:30]), "covers 150°"),
        (scanner(turns=3, views=200, feed=-60), "feed is too fast"),
    ],
)
def test_unmeasured_directions_are_named(geometry, words):
    (warning,) = warnings_of(geometry)
    assert words in warning


def test_a_half_cone_is_an_ordinary_circle():
    assert warnings_of(path(TURN, rows=96)[:, 48:]) == []


@given(shape=st.tuples(*[st.integers(2, 300)] * 3), kind=st.sampled_from(["flat", "helical", "offsets"]))
def test_a_shape_alone_spans_the_region(shape, kind):
    geometry = KINDS[kind]()
    np.testing.assert_allclose(
        default_grid(geometry, shape=shape).bounds, default_grid(geometry).bounds, atol=2.1
    )


def test_a_shape_of_one_slice_is_the_middle_row():
    grid = default_grid(scanner(), shape=(1, 20, 20))
    assert grid.bounds[0] == pytest.approx([-1, 1])

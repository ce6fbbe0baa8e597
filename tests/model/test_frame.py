"""Projection matrices, and the upright frame of a path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.paths import AROUND, ONE_SIDED, circle, turned
from oslalm_gpu import Geometry, InputError
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.model.geometry.frame import Frame
from tests.support.scans import KINDS

TURNS = st.tuples(*[st.floats(-100, 100)] * 3)
SHIFTS = st.tuples(*[st.floats(-500, 500)] * 3)


@given(turn=TURNS, shift=SHIFTS, scale=st.sampled_from([-300, -0.01, 2.5]), flip=st.sampled_from([-1, 1]))
def test_matrices_take_each_pixel_to_its_indices_and_give_the_geometry_back(turn, shift, scale, flip):
    geometry = turned(circle(0.1, roll_deg=3, axis_column=2.2)[:, ::flip], turn, shift)
    matrices = scale * geometry.to_matrices()
    halfway = (geometry.positions(4, 1) + geometry.source) / 2
    landed = np.einsum("vij,vj->vi", matrices, np.column_stack([halfway, np.ones(len(halfway))]))
    np.testing.assert_allclose(landed[:, :2] / landed[:, 2:], [(1, 4)] * len(landed), atol=1e-8)
    assert Geometry.from_matrices(matrices, geometry.rows, geometry.columns, 20) == geometry


def test_what_is_no_cone_beams_matrix_is_refused():
    with pytest.raises(InputError, match="no source point"):
        Geometry.from_matrices([[[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]], 4, 4, 1)
    with pytest.raises(InputError, match="curved"):
        KINDS["curved"]().to_matrices()


@pytest.mark.parametrize("kind", KINDS)
def test_a_path_about_z_keeps_the_users_frame(kind):
    frame = Frame.of(geometry := KINDS[kind]())
    assert frame.is_users
    assert not frame.transposed
    assert Orbit.of(geometry).layer is None


@given(turn=TURNS, shift=SHIFTS, kind=st.sampled_from(["flat", "short", "helical", "offsets"]))
def test_the_axis_is_found_wherever_it_lies(turn, shift, kind):
    frame = Frame.of(geometry := turned(KINDS[kind](), turn, shift))
    axis = Rotation.from_rotvec(turn, degrees=True).apply([0, 0, 1])
    assert abs(frame.axes[2] @ axis) > np.cos(np.radians(10.01))
    assert Orbit.of(frame.geometry(geometry)).source_to_axis == pytest.approx(200, rel=0.03)


@pytest.mark.parametrize(("name", "path"), (AROUND | ONE_SIDED).items())
def test_an_upright_path_needs_no_further_turn(name, path):
    upright = Frame.of(geometry := path(0.5)).geometry(geometry)
    assert Frame.of(upright).is_users
    assert len(Orbit.of(upright).bed_positions) == (3 if name == "three circles" else 1)

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oslalm_gpu import Scan
from oslalm_gpu.prepare import Corrections, axis_of, correct, estimate_axis, with_axis
from oslalm_gpu.prepare.alignment.axis import with_opposite_sense
from tests.prepare.scans import BODY, CLEAN_OBJECTS, ball, copy_of, hearing, measure, rod, scanner

pytestmark = pytest.mark.filterwarnings("error")

GEOMETRY_ONLY = Corrections(fix_outliers=False, fix_drift=False, fix_rings=False)
KINDS = {
    "full": {},
    "short": {"views": 100, "arc_deg": -200},
    "curved": {"detector": "curved"},
    "offset left": {"axis_column": 6.4},
    "offset right, curved": {"axis_column": 120.2, "detector": "curved"},
    "16 views": {"views": 16},
    "one row": {"rows": 1},
    "parallel": {"arc_deg": 180, "source_to_axis": 1e6, "source_to_detector": 2e6, "rows": 2},
    "helix": {"views": 360, "arc_deg": 1440, "feed_per_turn": -12, "rows": 12, "detector": "curved"},
}


@given(st.floats(-20, 150), st.floats(-10, 10), st.sampled_from(["flat", "curved"]), st.sampled_from([0, 9]))
def test_moving_the_axis_gives_the_geometry_that_states_it(column, roll, detector, feed):
    common = {
        "views": 7,
        "detector": detector,
        "feed_per_turn": feed,
        "center_row": 4.5,
        "pixel_size": (3, 2),
    }
    stated = scanner(axis_column=column, roll_deg=roll, **common)
    assert axis_of(stated) == pytest.approx((column, roll), abs=1e-4)
    moved = with_axis(scanner(axis_column=50, roll_deg=1, **common), column, roll)
    np.testing.assert_allclose(moved.pixel_positions(), stated.pixel_positions(), atol=1e-3)


def test_the_opposite_sense_negates_the_angles():
    common = {"axis_column": 40, "roll_deg": 2, "feed_per_turn": 5}
    assert with_opposite_sense(scanner(arc_deg=500, **common)) == scanner(arc_deg=-500, **common)


@pytest.mark.parametrize("kind", KINDS)
def test_the_axis_is_found_in_a_truncated_scan(kind):
    truth = scanner(**{"axis_column": 58.8} | KINDS[kind])
    scan = measure(CLEAN_OBJECTS["too wide"], truth, photons=5e3)
    estimate = estimate_axis(Scan(scan.line_integrals, with_axis(truth, 63.5), scan.weights))
    assert estimate.doubt is None
    assert estimate.axis_column == pytest.approx(axis_of(truth)[0], abs=0.25 if kind == "parallel" else 0.1)


@settings(max_examples=4)
@given(st.floats(35, 60), st.floats(-3, 3), st.sampled_from([-360, 215]), st.booleans(), st.booleans())
def test_axis_and_roll_are_found_however_the_images_are_flipped(column, roll, arc, flip_rows, flip_columns):
    truth = scanner(90, arc, rows=64, columns=96, pixel_size=2.6, axis_column=column, roll_deg=roll)
    scan = measure(BODY, truth, samples=3)[:, :: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
    guess = copy_of(scan, with_axis(scan.geometry, 47.5, 0))
    found = axis_of(correct(guess, find_axis=True, find_roll=True).geometry)
    assert found == pytest.approx(axis_of(scan.geometry), abs=0.1)


def test_faults_do_not_mislead_the_axis():
    scan = measure(BODY, scanner(axis_column=70.3))
    scan = copy_of(scan, scanner())
    scan.line_integrals[...] += np.linspace(0, 0.1, 128, dtype=np.float32)
    scan.line_integrals[..., 50] += 0.5
    scan.line_integrals[:, 3] = scan.weights[:, 3] = scan.line_integrals[40] = 0
    assert axis_of(correct(scan, find_axis=True).geometry)[0] == pytest.approx(70.3, abs=0.1)


@pytest.mark.parametrize(
    ("shapes", "geometry"),
    [
        (BODY, scanner(60, 120)),
        (BODY, scanner(4)),
        ((), scanner()),
        ((rod(0, 0, 250, 0.0002),), scanner()),
        (CLEAN_OBJECTS["thin tube"], scanner(columns=76, axis_column=9.3)),
    ],
    ids=["120 degrees", "4 views", "air", "truncated with no detail", "no detail in the overlap"],
)
def test_an_estimate_without_support_is_not_trusted(shapes, geometry):
    with hearing() as heard:
        assert correct(measure(shapes, geometry), find_axis=True, find_roll=True).geometry == geometry
    assert "cannot be trusted" in heard.warnings[0]
    assert "roll cannot be found" in heard.warnings[1]


@pytest.mark.parametrize("kind", ["short", "offset left", "16 views", "helix"])
def test_a_wrong_sense_is_reported_or_settled(kind):
    truth = scanner(**KINDS[kind])
    scan, wrong = measure(BODY, truth), with_opposite_sense(truth)
    with hearing() as heard:
        assert correct(copy_of(scan, wrong)).geometry == wrong
    assert ["sense of rotation" in text for text in heard.warnings] == [True]
    with hearing() as heard:
        assert correct(copy_of(scan, wrong), find_sense=True).geometry == truth
        assert correct(scan, find_sense=True).geometry == truth
    assert ["change their sign" in text for text in heard.notes] == [True, False]


def test_rounding_changes_neither_the_sense_nor_the_rays_that_are_compared():
    """Processors differ in the last bit of a sine, which once chose among a circle's equal steps."""
    scan = measure(BODY, truth := scanner(**KINDS["offset left"]))
    wrong, mismatches = with_opposite_sense(truth), []
    for random in map(np.random.default_rng, range(8)):
        source = wrong.source * (1 + 1e-15 * random.standard_normal(wrong.source.shape))
        rounded = copy_of(scan, replace(wrong, source=source))
        rounded.line_integrals[...] *= 1 + 1e-7 * random.standard_normal(truth.shape)
        mismatches.append(estimate_axis(rounded, roll=False).mismatch)
        with hearing() as heard:
            correct(rounded, GEOMETRY_ONLY)
        assert ["sense of rotation" in text for text in heard.warnings] == [True]
    assert np.ptp(mismatches) < 1e-4


def test_a_half_fan_shows_its_sense_whichever_view_is_the_first():
    scan = measure(BODY, scanner(**KINDS["offset left"]))
    for first in range(0, 90, 6):
        turned = scan[np.roll(np.arange(180), -first)]
        with hearing() as heard:
            correct(copy_of(turned, with_opposite_sense(turned.geometry)), GEOMETRY_ONLY)
        assert ["sense of rotation" in text for text in heard.warnings] == [True], first


def test_a_sense_that_does_not_show_is_kept():
    scan = measure([rod(0, 0, 40, 0.02)], scanner())
    with hearing() as heard:
        assert correct(scan, find_sense=True).geometry == scanner()
    assert "do not show the sense" in heard.warnings[0]


@pytest.mark.parametrize(
    ("truth", "words"), [({"axis_column": 66}, "axis at column 66.0"), ({"roll_deg": 3}, "roll of")]
)
def test_a_wrong_axis_or_roll_is_reported_and_left(truth, words):
    stated = scanner(60, rows=96)
    with hearing() as heard:
        assert correct(copy_of(measure(BODY, scanner(60, rows=96, **truth)), stated)).geometry == stated
    assert [words in text for text in heard.warnings] == [True]


def test_the_axis_stays_in_place_under_binning_cropping_and_view_selection():
    scan = measure([*BODY, ball(30, 0, 0, 2, 0.3)], scanner(axis_column=60.3, rows=8))
    for part, column in [
        (scan.bin(2, 3), (60.3 - 1) / 3),
        (scan[::2, 1:, 11:], 49.3),
        (scan[:, :, ::2], 30.15),
    ]:
        assert axis_of(part.geometry)[0] == pytest.approx(column)
        assert estimate_axis(part).axis_column == pytest.approx(column, abs=0.05)

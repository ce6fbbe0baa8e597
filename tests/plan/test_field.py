"""The scanned field and its warnings, against tracing single lines back to the source and the detector."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.simulate.shapes import Shape
from tests.plan.paths import offset_scan
from tests.plan.test_coverage import default_grid, views_that_see, warnings_of
from tests.support.scans import BALL, BODY, OBJECT, WATER, inside, noisy_scan, scanner, water

STEP = 2.0
TURN = np.arange(0, 360, STEP)
DISTANCES = np.arange(0.125, 60, 0.25)


def measured_shares(geometry):
    """Of the lines at each of ``DISTANCES`` from the axis, the share that some view measures.

    A line meets the source's circle twice. It is measured if a view lies within half a step of either point,
    and a ray that leaves that view's source at the line's angle lands on its detector.
    """
    normal = np.radians(np.arange(0.3, 360, 1.0))
    sources = geometry.source[:, 0] + 1j * geometry.source[:, 1]
    shares = []
    for distance in DISTANCES:
        foot, half_chord = distance * np.exp(1j * normal), np.sqrt(200**2 - distance**2)
        found = np.zeros(len(normal), bool)
        for end in (1 + 1j * half_chord / distance, 1 - 1j * half_chord / distance):
            aim = sources / (200 * end / abs(end)) * distance
            _, column = geometry.project(np.stack([aim.real, aim.imag, 0 * aim.real], axis=1)[:, None])
            lands = np.abs(column[:, 0] - (geometry.columns - 1) / 2) < geometry.columns / 2
            closeness = ((foot * end)[:, None] * sources[lands].conj()).real / 200**2
            found |= (closeness > np.cos(np.radians(STEP / 2 + 1e-3))).any(axis=1)
        shares.append(found.mean())
    return np.array(shares)


@settings(max_examples=30)
@given(
    arc=st.one_of(st.just(360), st.integers(184, 348)),
    first=st.floats(-400, 400),
    sense=st.sampled_from([-1, 1]),
    offset=st.floats(-26, 26),
    second_gap=st.sampled_from([0, 0, 16, 40]),
    other_side=st.sampled_from([False, False, True]),
)
def test_the_field_and_its_warning_agree_with_a_count_of_the_lines(
    arc, first, sense, offset, second_gap, other_side
):
    angles = TURN[(arc > TURN) & ~((TURN > 50) & (50 + second_gap * (arc > 260) > TURN))]
    offsets = [offset, -offset] if other_side else [offset]
    geometry = offset_scan(first + sense * np.tile(angles, len(offsets)), np.repeat(offsets, len(angles)))
    shares, field = measured_shares(geometry), Orbit.of(geometry).field_radius
    endless = measured_shares(scanner(angles=first + sense * angles, rows=2, columns=96))
    reach = DISTANCES[shares > 0].max()
    complete = DISTANCES[np.argmax(shares < endless - 0.012)]
    assert 0.79 * reach < field < reach + 0.5
    assert default_grid(geometry).bounds[2, 1] == pytest.approx(field, abs=0.6)
    named = re.search(r"pass (\S+) to (\S+) mm from the axis, up to (\d+) %", " ".join(warnings_of(geometry)))
    if complete > field - 1.1:
        assert not named
        return
    inner, outer, percent = map(float, named.groups())
    assert (inner, outer) == pytest.approx((complete, field), abs=1.1)
    assert percent == pytest.approx(100 * (1 - shares[field - 0.3 > DISTANCES].min()), abs=1.5)


@pytest.mark.parametrize(
    ("angles", "offset", "words"),
    [
        (TURN[:173], 21, "covers 346°: it has no views between 344° and 360°"),
        (TURN[:177] + 90, -21, "covers 354°: it has no views between 82° and 90°"),
        (TURN[TURN % 180 < 160], 21, "covers 320°: it has no views between (158|338)° and .*, (158|338)°"),
        (TURN, 31, "does not reach the axis. Of the lines that pass 0 to 3 mm"),
        (TURN, np.repeat([21, -21], 90), "offset changes from view to view"),
    ],
)
def test_the_warning_names_what_is_missing(angles, offset, words):
    (warning,) = warnings_of(offset_scan(angles, offset))
    assert re.search(words, warning)


def test_each_bed_position_needs_its_own_turn():
    angles = np.r_[TURN, TURN[:150]]
    geometry = offset_scan(angles, 21, source_z=np.repeat([0, 3], [180, 150]))
    assert Orbit.of(geometry).field_radius > 47
    (warning,) = warnings_of(geometry)
    assert "one bed position covers 300°: it has no views between 298° and 360°" in warning


@pytest.mark.parametrize("pitch", [0.5, 1.3])
def test_a_half_fan_helix_needs_a_turn_for_each_slice(pitch):
    geometry = offset_scan(np.arange(0, 1440, STEP), -21, rows=16, feed=16 * pitch)
    grid, warnings = default_grid(geometry), warnings_of(geometry)
    assert grid.shape[2] == 95
    if pitch < 1:
        assert not warnings and views_that_see(geometry, grid.coordinates()[0]).min() >= len(TURN)
    else:
        assert int(re.search(r"over only (\d+)°", warnings[0])[1]) == pytest.approx(360 / pitch, abs=4)


def test_a_roughly_centred_short_scan_gives_up_its_thin_rim():
    geometry = offset_scan(TURN[:110], 2)
    assert Orbit.of(geometry).field_radius == pytest.approx(200 * np.sin(np.arctan(26 / 200)))
    assert warnings_of(geometry) == []


@pytest.mark.parametrize(
    ("angles", "offset", "fbp_hu", "default_hu"),
    [
        (TURN[:173], 21, 20, 3),
        (TURN[:173], -21, 40, 3),  # The missing lines cross the bone.
        (TURN[:150], 21, 35, 10),
        (np.tile(TURN[:115], 2), np.repeat([21, -21], 115), 12, 3),
        (np.arange(360), np.tile([21, -21], 180), 12, 3),
        (TURN, np.linspace(14, 25, 180), 16, 3),
    ],
    ids=["346°", "346°, other side", "300°", "each side in turn", "sides alternate", "drifting offset"],
)
def test_offset_detectors_give_the_object(angles, offset, fbp_hu, default_hu):
    scan = noisy_scan(offset_scan(angles, offset), OBJECT, photons=1e6)
    for keywords, limit in (({"algorithm": "fbp"}, fbp_hu), ({}, default_hu)):
        result = ol.reconstruct(scan, device="cpu", threads=1, **keywords)
        hu, grid = result.hu(), result.grid
        assert grid.bounds[2, 1] > BODY.semi_axes[0] + 5
        assert np.sqrt(np.mean(hu[water(grid)] ** 2)) < limit
        assert hu[inside(BALL, grid, 3)].mean() == pytest.approx(100, abs=limit)
        assert not any("wider" in text or "settled" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("angles", "offset", "field"),
    [(TURN[:173], 21, 47.6), (TURN, 2.5, 30.1), (np.tile(TURN, 2), np.repeat([21, -21], 180), 47.6)],
)
def test_only_an_object_beyond_the_field_is_called_wider(angles, offset, field):
    for share in (0.93, 1.1):
        rod = Shape((0, 0, 0), (share * field, share * field, 900), WATER)
        plan = make_plan(noisy_scan(offset_scan(angles, offset), [rod]), Settings())
        assert plan.statistics.truncated == (share > 1)


@pytest.mark.parametrize("photons", [300, 5e4])
@pytest.mark.parametrize("shapes", [[], [Shape((5, 0, 0), (3, 3, 3), WATER)]], ids=["air", "a bead"])
def test_the_noise_of_air_is_measured_right_and_is_no_wide_object(shapes, photons):
    for seed in range(4):
        statistics = make_plan(noisy_scan(scanner(), shapes, photons, seed), Settings()).statistics
        assert statistics.noise == pytest.approx(photons**-0.5, rel=0.1)
        assert not statistics.truncated

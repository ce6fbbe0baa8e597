"""Sound scans contradict no geometry, and measured scans show the mistakes that are put into theirs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import oslalm_gpu as ol
from oslalm_gpu.prepare.alignment.chords import agreement
from oslalm_gpu.prepare.alignment.consistency import find_contradiction
from oslalm_gpu.prepare.alignment.hypotheses import Mistake
from oslalm_gpu.prepare.alignment.opposite_rays import BinnedScan
from oslalm_gpu.sources.shared import SharedSource
from tests.prepare.scans import BODY, CLEAN_OBJECTS, ball, measure, rod, scanner

pytestmark = pytest.mark.filterwarnings("error")

SMALL = {"views": 90, "rows": 8, "columns": 64, "pixel_size": 4}
PATHS = {
    "full": {},
    "short": {"arc_deg": -205, "detector": "curved"},
    "half fan": {"axis_column": 9.3},
    "wide cone": {"source_to_axis": 130, "source_to_detector": 260},
    "helix": {"views": 240, "arc_deg": 1080, "feed_per_turn": -19},
    "bed positions": {"views": 180, "arc_deg": 720},
}
BARELY_COMPARABLE = {
    "few views": {"views": 17},
    "limited angle": {"arc_deg": 110},
    "parallel": {"arc_deg": 180, "source_to_axis": 1e5, "source_to_detector": 2e5},
    "one row": {"rows": 1},
}


def path(name):
    geometry = scanner(**SMALL | (PATHS | BARELY_COMPARABLE)[name])
    lift = np.outer(np.arange(geometry.views) >= 90, (0, 0, 12)) * (name == "bed positions")
    return replace(geometry, source=geometry.source + lift, detector=geometry.detector + lift)


@pytest.mark.parametrize("name", PATHS)
def test_both_ends_of_a_chord_agree_on_any_path(name):
    """Balls away from the source's plane would spoil rays that merely cross."""
    scan = measure([ball(20, -12, 6, 16, 0.02), ball(-6, 3, -7, 14, 0.03)], path(name), photons=None)
    binned = BinnedScan.of(scan, coarse=True)
    assert agreement(binned, scan.geometry, 2).mismatch < 0.001
    assert agreement(binned, scan.geometry.window(first_column=1), 2).mismatch > 0.02


@settings(max_examples=30, derandomize=True)
@example("short", "thin tube", None, "uneven flat")
@example("half fan", "thin tube", None, "uneven flat")
@given(
    st.sampled_from([*PATHS, *BARELY_COMPARABLE]),
    st.sampled_from(list(CLEAN_OBJECTS)),
    st.sampled_from([None, 100, 1e5]),
    st.sampled_from([None, "metal", "scatter", "uneven flat"]),
)
def test_a_sound_scan_contradicts_nothing(name, body, photons, flaw):
    shapes = [*CLEAN_OBJECTS[body], *[rod(15, -12, 3, 1.0)] * (flaw == "metal")]
    y = measure(shapes, geometry := path(name), photons=None).line_integrals
    random, passed = np.random.default_rng(0), np.exp(-y)
    if flaw == "scatter":
        passed += 0.6 * gaussian_filter(passed * y, (0, 4, 10))
    if flaw == "uneven flat":
        passed *= random.normal(np.linspace(0.9, 1.05, 64), 0.02, y.shape[1:])
    if photons:
        passed = np.maximum(random.poisson(photons * passed), 1) / photons
    assert find_contradiction(SharedSource(ol.Scan(-np.log(passed), geometry))) is None


def test_rounding_does_not_change_what_is_found():
    y, stated = measure(BODY, path("half fan")).line_integrals, scanner(**SMALL, axis_column=9.3, arc_deg=380)
    for random in map(np.random.default_rng, range(2)):
        source = stated.source * (1 + 1e-15 * random.standard_normal(stated.source.shape))
        scan = ol.Scan(y * (1 + 1e-7 * random.standard_normal(y.shape)), replace(stated, source=source))
        found = find_contradiction(SharedSource(scan))
        assert (found.mistake, found.value) == (Mistake.STEP, pytest.approx(360 / 380))


def test_only_a_wrong_step_of_a_measured_scan_is_contradicted(shared):
    """Its flat is uneven, which leaves a mismatch far above the noise."""
    name, step, wrong = "printed-cylinder", -1, -0.9

    def found(angle):
        options = {"views": "::3", "angle_step_deg": angle, "check_geometry": False}
        return find_contradiction(SharedSource(ol.read_scan(shared / "data" / name / "scan.toml", **options)))

    assert found(step) is None
    hypothesis = found(wrong)
    assert (hypothesis.mistake, hypothesis.value * wrong) == (Mistake.STEP, pytest.approx(step, rel=0.002))

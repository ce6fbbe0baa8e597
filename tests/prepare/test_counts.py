import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oslalm_gpu import InputError, Scan
from oslalm_gpu.prepare import Corrections, convert_counts
from oslalm_gpu.sources.counts import CountConverter
from oslalm_gpu.sources.plausibility import check_plausible
from oslalm_gpu.sources.shared import SharedSource
from tests.prepare.scans import BODY, CLEAN_OBJECTS, hearing, measure, scanner


def test_flat_and_dark_give_the_logarithm_and_the_counts():
    random = np.random.default_rng(0)
    flat, dark = random.uniform(3e4, 4e4, (3, 5)), random.uniform(90, 110, (3, 5))
    counts = random.integers(500, 30_000, (4, 3, 5), dtype=np.uint16)
    values, weights = convert_counts(counts, flat, dark)
    assert values.dtype == weights.dtype == np.float32
    np.testing.assert_allclose(values, np.log((flat - dark) / (counts - dark)), atol=1e-6)
    np.testing.assert_allclose(weights, counts - dark, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_bad_samples_get_weight_zero_and_are_counted():
    counts, flat = np.full((4, 3, 10), 500.0), np.full((3, 10), 1000.0)
    counts[0, 0, :5] = 0, -3, np.nan, np.inf, 10  # The last is at the dark level.
    flat[2, 8:] = 5, np.nan
    bad = np.zeros(counts.shape, bool)
    bad[0, 0, :5] = bad[:, 2, 8:] = True
    with hearing() as heard:
        values, weights = convert_counts(counts, flat, 10)
    assert np.array_equal(weights == 0, bad)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values[~bad], np.log(990 / 490), rtol=1e-6)
    assert heard.notes[0].startswith("13 samples")


def test_unsigned_counts_below_the_dark_do_not_wrap_around():
    weights = convert_counts(np.array([[[50, 700]]], np.uint16), 1000, np.uint16(100))[1]
    assert weights.tolist() == [[[0, 600]]]


def test_saturated_samples_get_weight_zero_unless_air_saturates_too():
    counts = np.array([[[4095, 4095, 2000]]])
    with hearing() as heard:
        weights = convert_counts(counts, [[3000, 4095, 3000]], saturation=4095)[1]
    assert weights.tolist() == [[[0, 4095, 2000]]]
    assert "1 samples (33 %) are saturated" in heard.notes[0]
    assert "air is saturated" in heard.warnings[0]


def test_weights_are_inverse_variances_with_electronic_noise():
    random = np.random.default_rng(1)
    counts = random.poisson(400, (20, 50, 50)) + random.normal(0, 30, (20, 50, 50))
    values, weights = convert_counts(counts, 1e4, electronic_noise=30)
    assert values.var() * weights.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("mean", "noise"), [(2, 0), (4, 5)])
def test_starved_counts_lose_most_of_their_bias(mean, noise):
    random = np.random.default_rng(2)
    counts = random.poisson(mean, (8, 40, 40)) + random.normal(0, noise, (8, 40, 40))

    def bias(**options):
        values, weights = convert_counts(counts, 1e4, electronic_noise=noise, **options)
        assert np.array_equal(weights == 0, counts <= 0)
        return abs(np.average(values, weights=weights) - np.log(1e4 / mean))

    assert bias(fix_starvation=False) > 0.25
    assert bias() < 0.4 * bias(fix_starvation=False)


def test_scaled_images_are_not_taken_for_starved():
    counts = np.random.default_rng(3).uniform(0.01, 1, (2, 8, 8))
    np.testing.assert_allclose(convert_counts(counts, 1)[0], -np.log(counts), atol=1e-6)


@pytest.mark.parametrize("columns", [slice(None), slice(40, None)], ids=["both sides", "one side"])
def test_an_automatic_flat_follows_the_air(columns):
    exact = measure(BODY, scanner(30), photons=None).line_integrals[..., columns]
    random = np.random.default_rng(4)
    counts = random.poisson(random.uniform(3e4, 4e4, (30, 1, 1)) * np.exp(-exact))
    counts[:, 5, -1], counts[:, 7] = 65_000, 0
    with hearing() as heard:
        values, weights = convert_counts(counts, "auto")
    assert np.abs(np.median((values - exact)[:, 8:], axis=(1, 2))).max() < 0.002
    assert not heard.warnings
    assert not weights[:, 7].any()


def test_an_automatic_flat_says_when_there_is_no_air():
    exact = measure(CLEAN_OBJECTS["too wide"], scanner(30), photons=None).line_integrals
    with hearing() as heard:
        convert_counts(1e4 * np.exp(-exact), "auto")
    assert "no air" in heard.warnings[0]


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 9), st.integers(1, 40), st.booleans())
def test_chunks_do_not_matter(seed, cut, rows, columns, automatic):
    random = np.random.default_rng(seed)
    counts = random.poisson(random.choice([0.5, 3, 900], (7, rows, 1)), (7, rows, columns))
    converter = CountConverter("auto" if automatic else 1000, 1, Corrections(electronic_noise=2), 950)
    parts = converter.convert(counts[:cut]), converter.convert(counts[cut:])
    assert np.array_equal(np.concatenate(parts, axis=1), converter.convert(counts))


def test_fields_of_another_shape_are_refused():
    with pytest.raises(InputError, match=r"flat field has shape \(5, 3\).*\(3, 5\)"):
        convert_counts(np.ones((2, 3, 5)), np.ones((5, 3)))
    with pytest.raises(InputError, match="view, row, column"):
        convert_counts(np.ones((3, 5)), 1)


def test_counts_and_line_integrals_are_not_taken_for_each_other():
    scan = measure(BODY, scanner(30))
    check_plausible(SharedSource(Scan(convert_counts(scan.weights, 2e4)[0], scan.geometry)))
    with pytest.raises(InputError, match="may be counts"):
        check_plausible(SharedSource(Scan(scan.weights, scan.geometry)))
    with pytest.raises(InputError, match="flat field"):
        check_plausible(SharedSource(Scan(convert_counts(scan.weights, 255)[0], scan.geometry)))

"""The solvers' names, and the settings that a method does not use."""

import numpy as np
import pytest

import oslalm_gpu as ol
from tests.support.jobs import rms_hu

CPU = {"device": "cpu", "threads": 1}


@pytest.fixture(scope="module")
def scan(scans):
    return scans["axial"][:, 7:13].bin(1, 2)


@pytest.mark.parametrize(
    ("given", "solver", "weighting"),
    [
        ({}, "spdhg", "auto"),
        ({"algorithm": "os-lalm"}, "os-lalm", "auto"),
        ({"algorithm": "os-lalm", "relaxation": 1.5}, "os-lalm", "auto"),
        ({"algorithm": "os-lalm", "schedule": "fast"}, "spdhg", "auto"),
        ({"algorithm": "os-lalm", "schedule": "fast", "rho": 0.5}, "os-lalm", "counts"),
        ({"schedule": "paper"}, "os-lalm", "counts"),
        ({"potential": "tv"}, "os-lalm", "counts"),
        ({"algorithm": "os-sqs", "schedule": "paper"}, "os-sqs", "counts"),
    ],
    ids=str,
)
def test_a_result_names_what_ran_and_its_settings_repeat_it(scan, given, solver, weighting):
    result = ol.reconstruct(scan, iterations=2, **given, **CPU)
    assert (result.settings["algorithm"], result.settings["weighting"]) == (solver, weighting)
    assert (result.history[-1].rho is not None) == (solver == "os-lalm")
    assert np.array_equal(ol.reconstruct(scan, **result.settings).volume, result.volume)


def test_os_lalm_reaches_the_defaults_minimiser(scan):
    default, papers = (
        ol.reconstruct(scan, algorithm=name, iterations=300, **CPU) for name in ("spdhg", "os-lalm")
    )
    assert rms_hu(papers.volume, default.volume) < 0.3


@pytest.mark.parametrize(
    "given",
    [
        *(
            {"algorithm": "fbp", name: value}
            for name, value in (("strength", 2), ("upper", 1), ("iterations", 3))
        ),
        {"relaxation": 1.5},
        {"eta": 2},
        {"back_projector": "astra"},
        {"potential": "quadratic", "delta": 1e-3},
    ],
    ids=str,
)
def test_a_setting_that_changes_nothing_is_named(scan, given):
    *others, name = given
    job = CPU | ({} if "algorithm" in given else {"iterations": 1})
    plain, result = (
        ol.reconstruct(scan, **job, **{key: given[key] for key in others}),
        ol.reconstruct(scan, **job, **given),
    )
    assert np.array_equal(result.volume, plain.volume)
    assert any(text.startswith(f"{name} has no effect") for text in result.notes)
    assert not any("no effect" in text for text in plain.notes)

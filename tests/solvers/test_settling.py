"""Scans whose data leave a part of the image to the penalty."""

import numpy as np
import pytest

import oslalm_gpu as ol
from benchmarks import settling
from oslalm_gpu.solvers import step_sizes
from tests.solvers.dense import Dense
from tests.support.scans import rms_hu


@pytest.mark.parametrize(
    ("name", "most"),
    [("thick-slice", 8), ("end-slices", 17), ("wide-cylinder", 17), ("wire", 30), ("few-views", 20)],
)
def test_a_slow_scan_settles_soon_and_near_the_converged_image(name, most):
    figures = settling.follow(settling.CASES[name](1.0), "cpu", long_run=3 * most)
    assert figures["settled"]
    assert figures["passes"] <= most
    assert figures["distance_hu"] < 1.5


@pytest.mark.parametrize("subsets", [1, 13])
def test_an_accelerated_run_reaches_scipys_minimiser(subsets, monkeypatch):
    dense = Dense(weighting="auto")
    usual = dense.run(iterations=3, subsets=subsets)[1][-1]
    monkeypatch.setattr(step_sizes, "returns_thin_voxels", lambda *_: True)
    passes = dense.run(iterations=200 if subsets == 1 else 60, subsets=subsets)[1]
    assert rms_hu(passes[2], usual) > 1
    assert rms_hu(passes[-1], dense.minimiser) < 0.02


def test_an_accelerated_run_resumes_to_the_same_volume(tmp_path):
    scan = settling.CASES["wide-cylinder"](1.0).scan
    given = {"device": "cpu", "threads": 1, "iterations": 6}
    saving = given | {"checkpoint": tmp_path / "run.checkpoint"}
    ol.reconstruct(scan, callback=lambda record, _: record.iteration == 2, **saving)
    seen = []
    resumed = ol.reconstruct(
        scan, resume=True, callback=lambda record, _: seen.append(record.iteration), **saving
    )
    assert seen == [3, 4, 5, 6]
    assert np.array_equal(resumed.volume, ol.reconstruct(scan, **given).volume)

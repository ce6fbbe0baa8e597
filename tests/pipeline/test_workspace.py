"""Each stage runs once for its options, and a preview is a part of the full run."""

import ast

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.pipeline import previews
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.sources.files.reader import ScanReader
from tests.support.jobs import rms_hu, spoiled
from tests.support.paths import ROOT
from tests.support.scans import BALL, BODY, noisy_scan, scanner

CPU = {"device": "cpu", "threads": 1}


def test_a_new_strength_repeats_only_the_plan_and_the_solve(scan_files, monkeypatch):
    path, job = scan_files["spoiled-axial"], CPU | {"iterations": 2}
    space = Workspace(path, job)
    first, fresh = space.solve(), ol.reconstruct(path, strength=3, **job)
    assert space.solve().volume is first.volume
    with monkeypatch.context() as patch:
        patch.setattr(ScanReader, "fill", lambda *_: pytest.fail("the scan is read again"))
        stronger = space.changed(strength=3)
        result = stronger.solve()
    assert stronger.prepared is space.prepared and stronger.plan is not space.plan
    assert np.array_equal(result.volume, fresh.volume) and not np.array_equal(result.volume, first.volume)
    assert result.warnings == fresh.warnings and set(result.notes) < set(fresh.notes)
    assert any("zingers" in text for text in result.notes)
    plain = space.changed(fix_rings=False)
    assert plain.opened is space.opened
    assert np.array_equal(plain.solve().volume, ol.reconstruct(path, fix_rings=False, **job).volume)


@pytest.mark.parametrize("memory", [None, 0.3], ids=["in memory", "from disk"])
@pytest.mark.parametrize("helix", [{}, {"views": 270, "turns": 3, "feed": 14}], ids=["axial", "helical"])
def test_a_preview_has_the_full_runs_corrections_and_penalty(helix, memory, tmp_path):
    """The object changes along z, so a plan from the middle slice alone would differ."""
    shapes = [BODY, *(type(BALL)((x, 9, z), (5, 5, 2), 0.03) for x in (-18, 0, 18) for z in (-14, -9, 9, 14))]
    ol.write_scan(path := tmp_path / "scan.h5", spoiled(noisy_scan(scanner(rows=24, **helix), shapes)))
    whole = ol.reconstruct(path, strength=2, iterations=4, **CPU)
    space = Workspace(path, CPU | {"memory": memory})
    (preview,) = previews.strength_sweep(space, [2]).values()
    assert space.keeps_rays == (memory is None)
    middle = len(whole.volume) // 2
    assert (preview.settings, preview.metadata) == (whole.settings, whole.metadata)
    assert preview.grid == whole.grid[middle : middle + 1]
    assert rms_hu(preview.volume[0], whole.volume[middle]) < 2


def test_a_warnings_remedy_mends_what_it_warns_of(tmp_path):
    scan = noisy_scan(scanner(rows=6, axis_column=27))
    ol.write_scan(path := tmp_path / "scan.h5", ol.Scan(scan.line_integrals, scanner(rows=6), scan.weights))
    (warning,) = ol.reconstruct(path, algorithm="fbp").warnings
    assert warning.code == "wrong-axis"
    assert not ol.reconstruct(path, algorithm="fbp", **warning.remedy).warnings


def test_every_warning_has_a_code():
    """Or passes on a message, which has one."""
    calls = [
        (path.name, node)
        for path in (ROOT / "oslalm_gpu").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn"
    ]
    assert len(calls) > 40
    assert [
        (name, call.lineno)
        for name, call in calls
        if len(call.args) < 2 and not isinstance(call.args[0], ast.Name)
    ] == []

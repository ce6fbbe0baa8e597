"""What editors, ``help`` and notebooks show of the public names."""

import inspect
import io
import logging
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import oslalm_gpu as ol
from oslalm_gpu import prepare
from oslalm_gpu.core.messages import listening, warn
from oslalm_gpu.core.terminal import open_terminal
from oslalm_gpu.report.notebook import geometry_figure
from tests.support import keywords
from tests.support.jobs import spoiled
from tests.support.scans import KINDS
from tests.support.surface import MODULES


def test_the_keywords_types_are_up_to_date():
    for path, text in keywords.sources().items():
        assert path.read_text("utf-8") == text, f"run: {keywords.COMMAND}"


def test_help_explains_each_keyword():
    parameters, text = inspect.signature(ol.reconstruct).parameters, ol.reconstruct.__doc__
    assert {"strength", "axis_column", "fix_rings", "checkpoint"} < set(parameters)
    assert [name for name in parameters if not re.search(rf"^ +{name}: \S+", text, re.MULTILINE)] == []
    assert re.search(r"strength: .*smooth", text)
    assert "iterations: int | None = None" in str(inspect.signature(ol.reconstruct))


def test_the_defaults_that_help_shows_are_those_of_a_run(scans, tmp_path):
    ol.write_scan(path := tmp_path / "scan.h5", spoiled(scans["axial"]))
    parameters = inspect.signature(ol.reconstruct).parameters.values()
    shown = {each.name: each.default for each in parameters if each.default is not each.empty}
    assert (shown["strength"], shown["lower"], shown["fix_rings"], shown["fix_metal"]) == (1, 0, True, False)
    quick = {"iterations": 2, "threads": 1}
    plain, spelt_out = (ol.reconstruct(path, **keywords) for keywords in (quick, shown | quick))
    assert np.array_equal(spelt_out.volume, plain.volume)
    assert spelt_out.settings == plain.settings


def public_callables():
    for module in MODULES:
        for name in module.__all__:
            yield name, (found := getattr(module, name))
            if inspect.isclass(found) and found is not prepare.Corrections:
                methods = [key for key, member in vars(found).items() if hasattr(member, "__get__")]
                yield from ((f"{name}.{key}", getattr(found, key)) for key in methods if key[0] != "_")


@pytest.mark.torch
def test_every_public_name_documents_its_parameters():
    """The records' fields have docstrings of their own, and the corrections are read_scan's keywords."""
    for name, found in public_callables():
        assert found.__doc__, name
        if callable(found) and found not in (ol.InputError, ol.Result, ol.PassRecord, prepare.Corrections):
            missing = [
                key for key in inspect.signature(found).parameters if key not in f"self {found.__doc__}"
            ]
            assert missing == [], name


@pytest.mark.torch
def test_only_the_torch_module_imports_pytorch():
    script = "import sys; from oslalm_gpu import *; from oslalm_gpu.prepare import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "numba" in loaded.split() and "torch" not in loaded.split()


def test_a_result_shows_its_planes_and_a_short_text():
    volume = np.zeros((20, 30, 40), np.float32)
    volume[:, :, :10] = 0.02
    result = ol.Result(volume, ol.Grid(volume.shape, (1, 1, 1)), warnings=("Look.",))
    axial = np.asarray(Image.open(io.BytesIO(result._repr_png_())))[200, 12:572]
    assert (axial[:130] > 200).all() and (axial[150:] < 20).all()
    assert repr(result) == "Result(20 × 30 × 40 voxels of 1 × 1 × 1 mm, 0 passes, 1 warning)"
    assert replace(result, volume=None)._repr_png_() is None


@pytest.mark.parametrize("kind", ["helical backwards", "single row"])
def test_a_geometry_s_picture_has_its_source_and_its_detector(kind):
    geometry = KINDS[kind]()
    path, outline = geometry_figure(geometry).axes[0].lines[:2]
    assert path.get_xydata() == pytest.approx(geometry.source[:, :2])
    assert outline.get_xydata()[16] == pytest.approx(geometry.detector[0, :2])
    assert Image.open(io.BytesIO(geometry._repr_png_())).width > 500


@pytest.mark.parametrize("notebook", [False, True])
def test_progress_is_shown_only_on_request(scans, capsys, monkeypatch, notebook):
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
        monkeypatch.setattr("oslalm_gpu.core.terminal._SECONDS_BETWEEN_REDRAWS", -1)
    ol.reconstruct(scans["axial"], iterations=2, threads=1)
    assert capsys.readouterr().err == ""
    ol.reconstruct(scans["axial"], iterations=2, threads=1, progress=True)
    shown = capsys.readouterr().err
    assert "Device: " in shown
    assert (f"Passes {'█' * 15}{'░' * 15} 50%" in shown) == notebook
    assert not notebook or shown.split("\r")[-2].strip() == ""


def test_a_shown_warning_is_not_logged_again(capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("oslalm_gpu"), "propagate", False)  # As where nobody set up a log.
    monkeypatch.setattr(logging.getLogger("oslalm_gpu"), "handlers", [])
    with open_terminal() as terminal, listening(terminal):
        warn("Once.")
    assert capsys.readouterr().err == "Warning: Once.\n"

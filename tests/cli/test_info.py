import json
import shutil
from pathlib import Path

import pytest

from oslalm_gpu.cli.info import print_info
from oslalm_gpu.sources.files import levels
from tests.io.scans import vendor_files
from tests.support.paths import DATA


@pytest.fixture
def info(capsys):
    def facts(path, **values):
        print_info(path, values | {"threads": 1}, as_json=True)
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return facts


def test_the_flats_and_darks_are_averaged_once(info, tmp_path, monkeypatch):
    averaged, mean = [], levels.spotless_mean
    monkeypatch.setattr(
        levels, "spotless_mean", lambda frames: averaged.append(frames.shape[0]) or mean(frames)
    )
    assert "beta" in info(vendor_files.nxtomo(tmp_path / "scan.nx", views=60))["plan"]
    assert sorted(averaged) == [1, 2]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rtk-elekta-varian/geometry_elekta.xml", {"views": 691, "source_to_detector": 1536}),
        ("rtk-elekta-varian/geometry_varian.xml", {"views": 895, "source_to_detector": 1500}),
        ("diamond-i12-nxtomo", {"views": 3601}),
        (
            "diamond-diad-nexus",
            {"views": 3001, "columns": 26, "angle_step_deg": pytest.approx(0.06, rel=1e-4)},
        ),
    ],
)
def test_real_headers_are_shown(info, shared, name, expected):
    geometry = info(shared / "data/metadata" / name)["geometry"]
    assert {key: geometry[key] for key in expected} == expected


def test_an_rtk_geometry_is_shown_without_its_images(info, tmp_path):
    path = Path(shutil.copy(DATA / "rtk/plain/geometry.xml", tmp_path))
    facts, whole = info(path), info(DATA / "rtk/plain")["geometry"]
    for key in ("views", "source_to_axis", "source_to_detector"):
        assert facts["geometry"][key] == pytest.approx(whole[key])
    assert "--files" in facts["warnings"][0]

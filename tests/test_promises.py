"""Programs written against a release, and its files, keep working. tests/data has a folder a release."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.cli.main import main
from tests.support.jobs import status_of
from tests.support.surface import ABSENT, surface

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("data/*/surface.json"))]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def takes_every_old_call(old, new):
    def split(text):
        positional, _, by_keyword = f" {text} ".partition(" * ")
        return [
            word for word in positional.split() if word[0] != "*"
        ], positional.split() + by_keyword.split()

    (old_places, old_words), (new_places, new_words) = split(old), split(new)
    names = [word.rstrip("=") for word in new_places]
    return (
        names[: len(old_places)] == [word.rstrip("=") for word in old_places]
        and all(word in new_words or f"{word}=" in new_words for word in old_words)
        and all(word in old_words or word.endswith("=") or word[0] == "*" for word in new_words)
    )


def test_the_comparison_of_parameters_can_fail():
    assert takes_every_old_call("a b= * c=", "a= b= d= * e= c= **more")
    for new in ("b= a * c=", "a b * c=", "a b=", "a * b= c=", "a b= * c= d", "a d= b= * c="):
        assert not takes_every_old_call("a b= * c=", new), new


@pytest.mark.torch
def test_names_parameters_flags_and_keys_remain(release):
    old, new = json.loads((release / "surface.json").read_text()), surface()
    old["names"] = {name: was for name, was in old["names"].items() if not name.startswith(ABSENT)}
    assert [name for kind in old for name in old[kind] if name not in new[kind]] == []
    assert [
        name for name, was in old["names"].items() if not takes_every_old_call(was, new["names"][name])
    ] == []
    assert {flag: new["flags"][flag] for flag in old["flags"]} == old["flags"]
    assert [key for key, words in old["keys"].items() if set(words) - set(new["keys"][key])] == []


def test_a_scan_file_opens_whole(release):
    scan = ol.read_scan(release / "scan.h5")
    with h5py.File(release / "scan.h5") as file:
        assert np.array_equal(scan.line_integrals, file["line_integrals"])
        assert np.array_equal(scan.weights, file["weights"])
        for name in ("source", "detector", "u", "v"):
            assert np.array_equal(getattr(scan.geometry, name), file["geometry"][name])
        assert scan.geometry.curvature_radius == file["geometry"].attrs["curvature_radius"] > 0
        assert scan.mu_water == file.attrs["mu_water"]


@pytest.mark.parametrize("solver", ["default", "paper"])
def test_a_volume_file_opens_whole_and_its_settings_repeat_the_run(release, solver):
    result = ol.read_volume(release / f"{solver}.h5")
    with h5py.File(release / f"{solver}.h5") as file:
        assert np.array_equal(result.volume, file["volume"])
        assert result.grid.origin == pytest.approx(file["volume"].attrs["origin_zyx"])
        for name in ("notes", "warnings"):
            assert list(getattr(result, name)) == json.loads(file[name][()])
        for record, stored in zip(result.history, json.loads(file["history"][()]), strict=True):
            assert {name: getattr(record, name) for name in stored} == stored
    again = ol.reconstruct(ol.read_scan(release / "scan.h5"), **result.settings)
    assert np.sqrt(np.mean((again.hu() - result.hu()) ** 2)) < 0.1


@pytest.mark.parametrize(("solver", "flags", "done"), [("default", "", 6), ("paper", "--schedule paper", 7)])
def test_a_checkpoint_resumes_to_the_release_s_own_volume(release, solver, flags, done, tmp_path, capsys):
    """The release wrote it when SIGTERM stopped this command."""
    shutil.copy(release / f"{solver}.checkpoint", tmp_path / "v.h5.checkpoint")
    command = f"reconstruct {release / 'scan.h5'} -o {tmp_path / 'v.h5'} --iterations 60 --resume {flags}"
    with pytest.raises(SystemExit) as end:
        main(command.split())
    assert not end.value.code
    assert f"with {done} passes done" in capsys.readouterr().err
    resumed, whole = (ol.read_volume(path).hu() for path in (tmp_path / "v.h5", release / f"{solver}.h5"))
    assert np.sqrt(np.mean((resumed - whole) ** 2)) < 0.1


@pytest.mark.parametrize(
    "release", [path for path in RELEASES if (path / "stopped.slabs").exists()], ids=lambda path: path.name
)
@pytest.mark.parametrize("same_margin", [True, False])
def test_a_half_finished_folder_of_slabs_resumes(release, same_margin, tmp_path, capsys, monkeypatch):
    """SIGTERM stopped this command in the second slab. Its release took the drifting air for a wide
    object."""
    if same_margin:
        monkeypatch.setattr("oslalm_gpu.plan.truncation._flat_error", lambda *_: 0.0)
    shutil.copytree(release / "stopped.slabs", tmp_path / "v.h5.slabs")
    line = [
        "reconstruct",
        release / "faulty.h5",
        "-o",
        tmp_path / "v.h5",
        "--iterations",
        4,
        "--slabs",
        3,
        "--resume",
    ]
    assert status_of(*line, "--no-fix-outliers") == 2
    assert status_of(*line) == 0
    said = capsys.readouterr().err
    assert "with 1 slab done" in said and "with 1 pass done" in said
    resumed, whole = (ol.read_volume(path).hu() for path in (tmp_path / "v.h5", release / "slabs.h5"))
    assert ("starts from its image" in said) != same_margin
    # The release had finished three slices, and begun two more. The rest are solved as today.
    assert np.sqrt(np.mean((resumed - whole)[: 5 if same_margin else 3] ** 2)) < 0.1

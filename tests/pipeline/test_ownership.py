"""A job owns its output, its slabs and its checkpoint, and deletes no file that it did not write."""

import signal
import subprocess
from contextlib import suppress

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.cli import reconstruct as command
from oslalm_gpu.core.messages import Listener, listening
from oslalm_gpu.io.files.atomic import replacing
from tests.support.jobs import COMMAND, ONE_THREAD, status_of, volume_of


class During(Listener):
    """Does something once, in the middle of a run's passes."""

    def __init__(self, action):
        self.action, self.outcome = action, None

    def progress(self, task, done, total):
        if task == "Passes" and self.action:
            action, self.action = self.action, None
            self.outcome = action()


@pytest.fixture
def line(scan_files, tmp_path):
    return ["reconstruct", scan_files["axial"], "-o", tmp_path / "v.h5", *ONE_THREAD, "--iterations", 1]


@pytest.mark.parametrize("shared", ["output", "checkpoint", "slabs"])
def test_a_second_run_cannot_take_a_running_jobs_files(line, scan_files, tmp_path, shared):
    mine = [*line, "--slabs", 2, "--checkpoint", tmp_path / "a.checkpoint"]
    names = {"output": ("v.h5", "b"), "checkpoint": ("w.h5", "a.checkpoint"), "slabs": ("w.h5", "a")}[shared]
    other = [
        "reconstruct",
        scan_files["helical"],
        "-o",
        tmp_path / names[0],
        "--checkpoint",
        tmp_path / names[1],
    ]
    rival = During(
        lambda: subprocess.run([*COMMAND, *map(str, other), "--overwrite"], capture_output=True, text=True)
    )
    with listening(rival):
        assert status_of(*mine) == 0
    assert rival.outcome.returncode == 2 and "another run is writing there" in rival.outcome.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["v.h5", "v.png"]


def test_a_dry_run_needs_no_lock(line):
    with listening(meanwhile := During(lambda: status_of(*line, "--dry-run"))):
        assert status_of(*line) == 0
    assert meanwhile.outcome == 0


@pytest.mark.parametrize("name", ["run.toml", "notes.txt", "v.h5.checkpoint", "v.h5.slabs/volume-0-3.slab"])
def test_a_file_that_is_no_checkpoint_is_never_replaced(line, tmp_path, capsys, name):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text("strength = 2\n")
    flags = {"run.toml": ["--config", path, "--checkpoint", path], "notes.txt": ["--checkpoint", path]}
    assert status_of(*line, "--overwrite", *flags.get(name, [])) == 2
    assert path.name in capsys.readouterr().err and path.read_text() == "strength = 2\n"


def test_nor_is_one_that_appears_in_its_place_during_the_run(line, tmp_path):
    path = tmp_path / "v.h5.checkpoint"
    with listening(During(lambda: path.write_text("mine"))):
        assert status_of(*line, "--iterations", 2, "--checkpoint-seconds", 0) == 0
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    "changed", [{"fix_rings": False}, {"fix_outliers": False}, {"beam_hardening": (1, 0.01)}], ids=str
)
def test_slabs_are_refused_after_any_change_to_the_corrections(scan_files, tmp_path, changed):
    job = {"slabs": 2, "iterations": 1, "beta": 100, "delta": 5e-4, "checkpoint": tmp_path / "run"}
    passes = iter([None])
    with suppress(StopIteration):  # In the second slab.
        ol.reconstruct(scan_files["spoiled-axial"], callback=lambda *_: next(passes), **job)
    with pytest.raises(ol.InputError, match=f"another job.*{next(iter(changed))} was"):
        ol.reconstruct(scan_files["spoiled-axial"], resume=True, **job, **changed)
    resumed = ol.reconstruct(scan_files["spoiled-axial"], resume=True, check_geometry=False, **job)
    assert any("1 slab done" in text for text in resumed.notes)


@pytest.mark.parametrize("flags", [[], ["--slabs", 2], ["--algorithm", "fbp"]], ids=str)
def test_a_signal_during_the_write_lets_the_job_finish(line, tmp_path, monkeypatch, flags):
    write = command.write_volume
    monkeypatch.setattr(
        command, "write_volume", lambda *job: (signal.raise_signal(signal.SIGTERM), write(*job))
    )
    assert status_of(*line, *flags) == 0
    assert np.any(volume_of(tmp_path / "v.h5"))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["v.h5", "v.png"]


def test_the_next_run_removes_what_a_kill_left_of_its_files(line, tmp_path):
    writes = [replacing(tmp_path / name) for name in ("v.h5", "v.png", "v.h5.checkpoint", "other.h5")]
    for write in writes:
        (left := write.__enter__()).write_text("half")
    assert status_of(*line) == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == [left.name, "v.h5", "v.png"]

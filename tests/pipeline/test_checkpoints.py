"""No work is lost, and a resumed run is the very same run."""

import multiprocessing
import shutil
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.core.messages import Listener, listening
from oslalm_gpu.io.checkpoint_file import SavedState
from tests.backends.cuda.standins import installed
from tests.support.jobs import ONE_THREAD, SignalAt, make_scan, rms_hu, status_of, volume_of
from tests.support.paths import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")

BASE = {"device": "cpu", "threads": 1, "iterations": 6, "subsets": 4}
SOLVERS = {
    "default": {"iterations": None, "subsets": None},
    "fast": {},
    "paper": {"schedule": "paper"},
    "relaxed-inner": {"inner_steps": 2, "relaxation": 1.5},
    "secant": {"barzilai_borwein": True},
    "tv": {"potential": "tv", "iterations": 3},
    "sqs": {"algorithm": "os-sqs", "record_cost": True},
    "nes": {"algorithm": "os-nes05"},
    "rnes": {"algorithm": "os-rnes05"},
    "fista": {"algorithm": "fista", "subsets": 1},
    "surroundings": {"shape": (4, 6, 6), "voxel_size": (1.4, 0.25, 0.25)},
}


class Tasks(Listener):
    def __init__(self):
        self.seen = set()

    def progress(self, task, done, total):
        self.seen.add(task)


def interrupted(scan, passes, **keywords):
    with listening(SignalAt(passes, signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        ol.reconstruct(scan, **keywords)


@pytest.fixture
def command(scan_files, tmp_path):
    line = ["reconstruct", scan_files["axial"], "-o", tmp_path / "out.h5", *ONE_THREAD, "--no-check-geometry"]
    return [*line, "--iterations", 8, "--subsets", 4]


@pytest.fixture
def stopped(command, tmp_path):
    """The checkpoint of that command."""
    with listening(SignalAt(2.3)):
        assert status_of(*command) == 1
    return tmp_path / "out.h5.checkpoint"


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_resumes_to_the_same_bits(scans, tmp_path, name):
    scan, settings, path = scans["axial"], BASE | SOLVERS[name], tmp_path / "saved"
    whole = ol.reconstruct(scan, **settings)
    for passes in np.arange(0, len(whole.history) - 1, 0.7)[:12]:
        if not path.exists() or len(SavedState.of(path).numbers["history"]) < len(whole.history) - 1:
            interrupted(scan, passes, checkpoint=path, resume=True, **settings)
    with listening(tasks := Tasks()):
        resumed = ol.reconstruct(scan, checkpoint=path, resume=True, **settings)
    np.testing.assert_array_equal(resumed.volume, whole.volume)
    assert [replace(a, seconds=0) for a in resumed.history] == [replace(a, seconds=0) for a in whole.history]
    # The row sums are quicker to make again than to save.
    again = {"Step sizes"} if name in ("default", "fast", "surroundings") else set()
    assert tasks.seen == {"Passes"} | again | ({"Surroundings"} if name == "surroundings" else set())
    assert not path.exists()


def test_a_gpu_run_resumes(scans, tmp_path):
    scan, settings = scans["axial"][::5, 6:14].bin(1, 2), BASE | {"device": "cuda", "iterations": 2}
    with installed():
        interrupted(scan, 0.5, checkpoint=tmp_path / "saved", **settings)
        resumed = ol.reconstruct(scan, checkpoint=tmp_path / "saved", resume=True, **settings)
        assert rms_hu(resumed.volume, ol.reconstruct(scan, **settings).volume) < 0.01


@forks
def test_twenty_kills_at_random_moments_change_no_bit(command, tmp_path):
    line, out = [*command, "--resume", "--overwrite", "--checkpoint-seconds", 0], tmp_path / "out.h5"
    line += ["--iterations", 16]
    assert status_of(*line) == 0  # The children inherit the loaded kernels.
    started = perf_counter()
    assert status_of(*line) == 0
    span, whole = perf_counter() - started, volume_of(out)
    random, kills, resumes = np.random.default_rng(0), 0, 0
    while kills < 20 or not resumes:
        child = multiprocessing.get_context("fork").Process(target=status_of, args=line)
        child.start()
        child.join(random.uniform(0, span))
        child.kill()
        child.join()
        kills += child.exitcode == -signal.SIGKILL
        resumes += out.with_suffix(".h5.checkpoint").exists()
        np.testing.assert_array_equal(volume_of(out), whole)
    out.unlink()
    assert status_of(*line) == 0
    np.testing.assert_array_equal(volume_of(out), whole)
    assert not list(tmp_path.glob("*checkpoint"))


def test_a_signal_saves_in_mid_pass_and_writes_the_image(command, stopped, tmp_path, capsys):
    numbers, early = SavedState.of(stopped).numbers, ol.read_volume(tmp_path / "out.h5")
    assert len(numbers["history"]) == 2 and numbers["position"] > 0
    assert "unfinished" in early.warnings[-1] and early.volume.max() > 0.02
    assert status_of(*command, "--resume") == status_of(*command, "-o", tmp_path / "whole.h5") == 0
    np.testing.assert_array_equal(volume_of(tmp_path / "out.h5"), volume_of(tmp_path / "whole.h5"))
    assert "Pass 3" in capsys.readouterr().err.split("Resuming")[1].splitlines()[1]
    assert not stopped.exists()


@forks
def test_a_second_signal_ends_the_run_at_once(command, stopped):
    def twice():
        with listening(SignalAt(3)), listening(SignalAt(3)):
            status_of(*command, "--resume")

    before, child = stopped.read_bytes(), multiprocessing.get_context("fork").Process(target=twice)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGTERM
    assert stopped.read_bytes() == before


def test_resume_without_a_checkpoint_starts_but_replaces_nothing(command, capsys):
    assert status_of(*command, "--resume") == 0
    assert "no checkpoint" in capsys.readouterr().err
    assert status_of(*command, "--resume") == 2


def test_a_fresh_run_needs_overwrite_to_replace_a_checkpoint(command, stopped, capsys):
    before = stopped.read_bytes()
    assert status_of(*command) == 2
    assert "--resume" in capsys.readouterr().err.splitlines()[-1]
    assert stopped.read_bytes() == before
    assert status_of(*command, "--overwrite") == 0
    assert not stopped.exists()


def test_a_checkpoint_is_never_an_input_or_an_output(command, tmp_path):
    for path in (command[1], tmp_path / "out.h5", tmp_path / "out.png"):
        assert status_of(*command, "--overwrite", "--checkpoint", path) == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--strength", 2], "strength was 1 and is now 2"),
        (["--subsets", 5], "subsets was 4 and is now 5"),
        (["--algorithm", "os-sqs"], "algorithm was spdhg and is now os-sqs"),
        (["--voxel-size", 1.5, 1.5, 1.5], "voxel_size was 1.4 1.4 1.4"),
        (["--bin", 2], "bin was not given and is now 2"),
        (["--beam-hardening", "1,0.1"], "differs in its line integrals"),
        (["--iterations", 2], "reached pass 3"),
    ],
)
def test_other_settings_are_refused_by_name(command, stopped, capsys, flags, words):
    before = stopped.read_bytes()
    assert status_of(*command, "--resume", *flags) == 2
    assert words in capsys.readouterr().err
    assert stopped.read_bytes() == before


def test_another_scan_or_start_is_refused(scans, tmp_path):
    scan, keywords = scans["axial"], BASE | {"checkpoint": tmp_path / "saved"}
    start = ol.reconstruct(scan, callback=lambda record, _: record.iteration == 2, **keywords).volume
    nudged = scan.line_integrals.copy()
    nudged[7, 3, 11] += 0.01
    for other, more, words in (
        (make_scan("axial", seed=1), {}, "line integrals and weights"),
        (ol.Scan(nudged, scan.geometry, scan.weights, scan.mu_water), {}, "its line integrals\\."),
        (ol.Scan(scan.line_integrals, scan.geometry[::-1], scan.weights, scan.mu_water), {}, "geometry"),
        (scans["helical"], {}, r"\(60, 20, 32\)"),
        (scan, {"start": start}, "start volume"),
    ):
        with pytest.raises(ol.InputError, match=words):
            ol.reconstruct(other, resume=True, **keywords, **more)


def test_a_resumed_run_may_go_further(scans, tmp_path):
    scan, path = scans["axial"], tmp_path / "saved"
    ol.reconstruct(scan, checkpoint=path, callback=lambda record, _: record.iteration == 2, **BASE)
    longer = BASE | {"iterations": 7}
    resumed = ol.reconstruct(scan, checkpoint=path, resume=True, **longer)
    np.testing.assert_array_equal(resumed.volume, ol.reconstruct(scan, **longer).volume)


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_leaves_the_checkpoint_and_the_output_whole(command, stopped, tmp_path, capsys):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with files_of_at_most(50_000):
        status = status_of(*command, "--resume", "--checkpoint-seconds", 0)
    said = capsys.readouterr().err
    assert status == 1 and "not saved" in said and "Pass 8" in said
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert status_of(*command, "--resume") == 0


@pytest.mark.parametrize("damage", ["cut", "flipped", "foreign"])
def test_a_damaged_checkpoint_is_refused(command, stopped, capsys, damage):
    content = bytearray(stopped.read_bytes())
    content[content.index(b"x/0-") + 20_000] ^= 1
    stopped.write_bytes(
        {"cut": content[:9000], "flipped": content, "foreign": command[1].read_bytes()}[damage]
    )
    assert status_of(*command, "--resume") == 2
    assert stopped.name in capsys.readouterr().err.splitlines()[-1]


def version_1_job():
    """With every choice stated, so that no default matters."""
    geometry = ol.Geometry.axial(
        angles_deg=np.arange(12) * 30,
        source_to_axis=50,
        source_to_detector=100,
        rows=2,
        columns=8,
        pixel_size=2,
    )
    scan = ol.Scan(np.broadcast_to([0, 0.04, 0.08, 0.1, 0.1, 0.08, 0.04, 0], geometry.shape), geometry)
    settings = {
        "algorithm": "os-sqs",
        "iterations": 4,
        "subsets": 2,
        "beta": 0.5,
        "delta": 1e-3,
        "margin": False,
        "match_resolution": False,
    }
    return scan, settings | vars(ol.Grid((2, 6, 6), (1, 1, 1))) | {
        "device": "cpu",
        "start": np.zeros((2, 6, 6)),
    }


def test_a_version_1_checkpoint_resumes(tmp_path):
    scan, settings = version_1_job()
    path = shutil.copy(ROOT / "tests/data/version-1.checkpoint", tmp_path)
    resumed = ol.reconstruct(scan, checkpoint=path, resume=True, **settings)
    assert any("2 passes done" in text for text in resumed.notes)
    assert rms_hu(resumed.volume, ol.reconstruct(scan, weighting="counts", **settings).volume) < 0.05


def test_a_version_1_checkpoint_of_the_default_solver_resumes(tmp_path):
    scan, settings = version_1_job()
    settings |= {"algorithm": "os-lalm", "subsets": 3, "iterations": 60}
    path = shutil.copy(ROOT / "tests/data/version-1-default.checkpoint", tmp_path)
    resumed = ol.reconstruct(scan, checkpoint=path, resume=True, **settings)
    assert any("6 passes done" in text for text in resumed.notes)
    assert (
        rms_hu(
            resumed.volume,
            ol.reconstruct(scan, weighting="counts", **settings | {"algorithm": "spdhg"}).volume,
        )
        < 0.05
    )


@pytest.mark.parametrize(("version", "algorithm"), [(2, "os-lalm"), (2, "spdhg"), (3, "spdhg")])
def test_a_later_checkpoint_resumes_with_its_dual_variables(tmp_path, version, algorithm):
    """Version 2 called SPDHG os-lalm, and the command that wrote it may have done so too."""
    scan, settings = version_1_job()
    settings |= {"algorithm": algorithm, "subsets": 3, "iterations": 60, "weighting": "counts"}
    path = shutil.copy(ROOT / f"tests/data/version-{version}.checkpoint", tmp_path)
    assert SavedState.of(Path(path)).version == version
    assert SavedState.of(Path(path)).shapes["targets"] == scan.geometry.shape
    resumed = ol.reconstruct(scan, checkpoint=path, resume=True, **settings)
    assert any("6 passes done" in text for text in resumed.notes) and resumed.settings["algorithm"] == "spdhg"
    assert (
        rms_hu(resumed.volume, ol.reconstruct(scan, **resumed.settings | {"start": settings["start"]}).volume)
        < 0.05
    )

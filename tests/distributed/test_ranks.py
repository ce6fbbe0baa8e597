"""Real MPI ranks against one process."""

import json
import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from importlib.util import find_spec

import numpy as np
import pytest

import oslalm_gpu as ol
from benchmarks.commands import find_mpiexec
from oslalm_gpu.cli.reconstruct import reconstruct_file
from oslalm_gpu.core.communicator import ALONE
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from tests.backends.cuda.standins import installed
from tests.support.jobs import COMMAND, ONE_THREAD, rms_hu, status_of, volume_of
from tests.support.paths import ROOT

MPIEXEC = find_mpiexec()
pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")

_BASE = {
    "iterations": 6,
    "subsets": 3,
    "device": "cpu",
    "threads": 1,
    "preview": False,
    "check_geometry": False,
}
_GPU = {"device": "cuda", "iterations": 2, "subsets": 2, "bin": (1, 2)}
_ZOOM = {"shape": (12, 6, 6), "voxel_size": (1.4, 0.25, 0.25), "center": (1.0, 3.0, -2.0)}
CASES = {
    "axial": ("axial", {}, (2, 3, 4)),
    "helical": ("helical", {}, (2, 3, 4)),
    "axial-gpu": ("axial", _GPU, (2, 3, 4)),
    "helical-gpu": ("helical", _GPU, (2, 3, 4)),
    "until-settled": ("helical", {"iterations": None, "subsets": None}, (2,)),
    "downward": ("downward", {}, (2,)),
    "rolled": ("rolled", {}, (3,)),
    "rolled-joseph": ("rolled", {"projector": "joseph", "iterations": 2}, (2,)),
    "found-axis": ("rolled", {"axis_column": "auto"}, (2,)),
    "corrected-axial": ("spoiled-axial", {"check_geometry": True}, (2,)),
    "corrected-helical": ("spoiled-helical", {"beam_hardening": (1.0, 0.05)}, (3,)),
    "surroundings-axial": ("axial", _ZOOM, (3,)),
    "surroundings-helical": ("helical", _ZOOM, (2,)),
    "oversampled": ("axial", {"voxel_size": (3.0, 3.0, 3.0), "oversample": 2}, (3,)),
    "binned": ("axial", {"voxel_size": (6.0, 6.0, 6.0)}, (2,)),
    "no-margin": ("axial", {"margin": False, "shape": (9, 32, 32), "voxel_size": (1.4,) * 3}, (3,)),
    "fbp-axial": ("axial", {"algorithm": "fbp", "smoothing": 1.0}, (4,)),
    "fbp-helical": ("downward", {"algorithm": "fbp"}, (3,)),
    "restarts": (
        "axial",
        {"schedule": "paper", "subsets": 1, "iterations": 30, "voxel_size": (5.6,) * 3},
        (3,),
    ),
    "fista": ("axial", {"algorithm": "fista", "subsets": 1, "record_cost": True}, (3,)),
    "rnes": ("axial", {"algorithm": "os-rnes05", "record_cost": True}, (2,)),
    "secant": ("axial", {"barzilai_borwein": True, "inner_steps": 2}, (2,)),
    "tv": ("axial", {"potential": "tv", "iterations": 2, "record_cost": True}, (3,)),
    "given-volumes": ("axial", dict.fromkeys(("start", "support", "reference"), "given"), (3,)),
    "report": ("axial", {"report": True, "iterations": 1}, (3,)),
}
if not find_spec("astra"):  # The stand-ins need it, and the CPU's cases do not.
    CASES = {name: case for name, case in CASES.items() if case[1].get("device") != "cuda"}
RESUMED = {"axial": (3, 2), "surroundings-axial": (2, 4)}


def launched(ranks, *command):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    line = [MPIEXEC, "-n", str(ranks), *map(str, command)]
    return subprocess.Popen(
        line, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def ended(process):
    try:
        _, said = process.communicate(timeout=900)
    finally:
        process.terminate()
    return process.returncode, said


@pytest.fixture(scope="module")
def results(scans, scan_files, tmp_path_factory):
    """The folder with every case's result from one process, and from its numbers of ranks."""
    folder = tmp_path_factory.mktemp("ranks")
    given = np.maximum(ol.reconstruct(scans["axial"], algorithm="fbp", device="cpu").volume - 0.002, 0)
    np.save(folder / "given.npy", given)
    jobs = []
    for name, (kind, changes, counts) in CASES.items():
        values = {
            key: str(folder / "given.npy") if value == "given" else value
            for key, value in (_BASE | changes).items()
        }
        with installed() if values["device"] == "cuda" else nullcontext():
            reconstruct_file(scan_files[kind], folder / f"{name}-1.h5", values, ALONE)
        job = {"scan": str(scan_files[kind]), "values": values}
        jobs += [job | {"ranks": count, "output": str(folder / f"{name}-{count}.h5")} for count in counts]
        if name in RESUMED:
            job["output"] = str(folder / f"{name}-resumed.h5")
            jobs.append(job | {"ranks": RESUMED[name][0], "stop_at": 1.3})
            jobs.append(job | {"ranks": RESUMED[name][1], "values": values | {"resume": True}})
    (folder / "jobs.json").write_text(json.dumps(jobs))
    script = [sys.executable, "-m", "mpi4py", "-m", "tests.distributed.rank_jobs"]
    status, said = ended(launched(4, *script, folder / "jobs.json", scan_files["axial"]))
    assert status == 0, said
    return folder


@pytest.mark.parametrize(("name", "ranks"), [(name, n) for name, case in CASES.items() for n in case[2]])
def test_ranks_match_one_process(results, name, ranks):
    one, many = (ol.read_volume(results / f"{name}-{count}.h5") for count in (1, ranks))
    assert any(f"{ranks} ranks" in text for text in many.notes)
    assert one.volume.max() > 0.015
    assert rms_hu(many.volume, one.volume) < 0.05
    for a, b in zip(one.history, many.history, strict=True):
        assert (a.subsets, a.restarts) == (b.subsets, b.restarts)
        assert b.change_hu == pytest.approx(a.change_hu, rel=1e-3, abs=0.01)
        for figure in ("cost", "reference_rms_hu"):
            assert (getattr(b, figure) or 0) == pytest.approx(getattr(a, figure) or 0, rel=1e-4)
    if one.residual is not None:
        np.testing.assert_allclose(many.residual, one.residual, atol=1e-5)


def test_python_takes_mpi_too(results):
    assert rms_hu(volume_of(results / "python.h5"), volume_of(results / "axial-1.h5")) < 0.05


def test_the_cases_reach_what_they_are_named_for(results, scans):
    def alone(name):
        return ol.read_volume(results / f"{name}-1.h5")

    said = " ".join(alone("corrected-axial").notes + alone("corrected-helical").notes)
    assert all(word in said for word in ("rings", "drift", "blank", "stuck", "zingers", "hardening"))
    assert alone("restarts").history[-1].restarts
    assert alone("report").residual.any()
    assert all(
        make_plan(scans[kind], Settings(device="cpu", **_ZOOM)).coarse for kind in ("axial", "helical")
    )


@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_resumes_on_another_number_of_ranks(results, name):
    resumed = ol.read_volume(results / f"{name}-resumed.h5")
    assert any(text.startswith("Resuming") for text in resumed.notes)
    assert rms_hu(resumed.volume, volume_of(results / f"{name}-1.h5")) < 0.05


def test_a_signal_to_the_launcher_saves_the_run_for_one_process_to_resume(scan_files, tmp_path):
    out, line = (
        tmp_path / "out.h5",
        ["reconstruct", scan_files["helical"], *ONE_THREAD, "--algorithm", "os-sqs"],
    )
    process = launched(2, *COMMAND, *line, "-o", out, "--mpi", "--iterations", 100_000)
    assert any(text.startswith("Pass 1") for text in process.stderr)
    process.send_signal(signal.SIGTERM)
    _, said = ended(process)
    assert said.count("Error") == said.count("Give --resume") == 1
    line += ["--iterations", len(ol.read_volume(out).history) + 2]
    assert status_of(*line, "-o", out, "--resume") == status_of(*line, "-o", tmp_path / "whole.h5") == 0
    assert rms_hu(volume_of(out), volume_of(tmp_path / "whole.h5")) < 0.05


def test_a_rank_that_fails_alone_ends_the_job_with_one_message(scan_files, tmp_path):
    line = [*COMMAND, "reconstruct", "-o", tmp_path / "out.h5", "--mpi", *ONE_THREAD]
    status, said = ended(launched(1, *line, scan_files["axial"], ":", "-n", 1, *line, tmp_path / "absent.h5"))
    assert status == 2
    assert len(said.splitlines()) == 1 and "absent.h5" in said


def test_ranks_that_all_fail_give_one_message(scan_files, tmp_path):
    line = [
        *COMMAND,
        "reconstruct",
        scan_files["axial"],
        "-o",
        tmp_path / "out.h5",
        "--mpi",
        "--subsets",
        999,
    ]
    status, said = ended(launched(3, *line, *ONE_THREAD))
    assert status == 2
    assert len(said.splitlines()) == 1 and "subsets is 999" in said

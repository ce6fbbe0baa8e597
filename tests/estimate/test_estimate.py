"""The memory plan: its figures, its limits, and the refusal of a job that cannot fit."""

import json
import re
import shlex
import sys
from unittest.mock import patch

import pytest

import oslalm_gpu as ol
from benchmarks.memory import TOLERANCE, compare, write_simulated
from benchmarks.workloads import clinical
from oslalm_gpu.backends.cpu.backend import CpuBackend
from oslalm_gpu.estimate import budget as verdict
from oslalm_gpu.estimate import duration, summary
from oslalm_gpu.estimate.available import available_bytes
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.solve.slabs import solve
from oslalm_gpu.solvers import loop
from oslalm_gpu.sources.cache import Cache
from tests.backends.cuda.standins import installed
from tests.support.jobs import ONE_THREAD, status_of

FINE = ["--voxel-size", 0.06, 0.06, 0.06]


@pytest.fixture
def room(monkeypatch):
    """Sets the memory that is free beside the program's own."""
    return lambda size: monkeypatch.setattr(verdict, "available_bytes", lambda **_: (size, "this container"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(("turns", "feed", "rows"), [(1, 0, 64), (5, 20, 16)], ids=["axial", "helical"])
def test_the_planned_peak_is_near_the_measured_one(tmp_path, turns, feed, rows):
    flags = [*ONE_THREAD, "--iterations", 1]
    for size in (0.1, 0.6):
        write_simulated(
            tmp_path / "scan.h5", clinical("curved", rows, 1, turns, feed, 60 / size, size).geometry
        )
        if size == 0.1:  # Compiling takes memory of its own.
            assert status_of("reconstruct", tmp_path / "scan.h5", "-o", tmp_path / "first.h5", *flags) == 0
    figures = compare(tmp_path / "scan.h5", flags)
    assert figures["planned_over_measured"] == pytest.approx(1, abs=TOLERANCE)
    assert 300e6 < figures["measured_bytes"] < figures["allowed_bytes"]


def test_a_dry_run_shows_the_job_and_writes_nothing(scan_files, tmp_path, capsys):
    assert status_of("reconstruct", scan_files["helical"], "-o", tmp_path / "out.h5", "--dry-run") == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert {"shape", "voxel_size", "beta", "strength", "subsets", "peak", "estimated"} <= names
    assert not list(tmp_path.iterdir())


def test_info_and_python_give_the_same_forecast(scans, scan_files, capsys):
    assert status_of("info", scan_files["axial"], "--json", *ONE_THREAD) == 0
    shown = json.loads(capsys.readouterr().out)
    forecast = ol.reconstruct(scans["axial"], dry_run=True, device="cpu", threads=1)
    assert forecast["memory"]["peak_bytes"] == pytest.approx(shown["memory"]["peak_bytes"], rel=0.01)


@pytest.mark.parametrize("kind", ["axial", "helical"])
def test_the_time_forecast_on_a_processor_whose_clock_counts_the_work(scans, monkeypatch, kind):
    """A projection takes a second for each voxel and view, and an image update five for each voxel."""
    clock, opened = [0], CpuBackend.__init__

    def counted(owner, name, seconds):
        work = getattr(owner, name)
        setattr(owner, name, lambda *given, **more: clock.append(seconds(*given)) or work(*given, **more))

    def open_counting(backend, geometry, domain, *more):
        opened(backend, geometry, domain, *more)
        voxels = domain.grid.size * (1 if domain.columns is None else domain.columns.mean())
        counted(backend.rays, "project", lambda x, batch: voxels * len(backend.rays.fetch(batch)))
        counted(backend.rays, "back_project", lambda batch, *_: voxels * len(backend.rays.fetch(batch)))
        counted(backend.rays, "add_fdk", lambda geometry, *_: voxels * geometry.views)
        counted(backend.rays, "add_wedges", lambda views, _: voxels * len(views.values))
        counted(backend.images, "primal_update", lambda *_: 5 * voxels)

    monkeypatch.setattr(CpuBackend, "__init__", open_counting)
    monkeypatch.setitem(duration._SAMPLE, "cpu", (1, 24))  # It times a part, as on a large scan.
    for module in (duration, loop):
        monkeypatch.setattr(module, "perf_counter", lambda: sum(clock))
    job = {"device": "cpu", "threads": 1, "iterations": 7}
    forecast, started = ol.reconstruct(scans[kind], dry_run=True, **job)["time"], sum(clock)
    history = ol.reconstruct(scans[kind], **job).history
    assert forecast["pass_seconds"] == pytest.approx(history[-1].seconds / 7, rel=0.05)
    # The forecast also allows for reading, which this clock does not count.
    assert forecast["estimated_seconds"] == pytest.approx(sum(clock) - started, rel=0.2)


def test_a_job_too_large_is_refused_with_flags_that_fit(scan_files, tmp_path, capsys, room):
    room(1_000_000_000)
    line = ["reconstruct", scan_files["axial"], "-o", tmp_path / "out.h5", *ONE_THREAD, *FINE]
    assert status_of(*line) == 2
    first, *ways = capsys.readouterr().err.splitlines()
    assert "even in slabs" in first
    assert "GB of memory, and this container leaves it" in first and ways
    for flags in ways:
        assert status_of(*line, "--dry-run", *shlex.split(flags)) == 0
    assert status_of("info", scan_files["axial"], "--json", *FINE) == 0
    assert '"fits": false' in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [(1, 900_000, 900_000), (9000, 9000, 9000), (4_000_000, 32, 32)])
def test_a_vast_grid_is_refused_before_it_is_planned(scan_files, tmp_path, capsys, room, shape):
    room(10**9)
    assert status_of("reconstruct", scan_files["axial"], "-o", tmp_path / "out.h5", "--shape", *shape) == 2
    assert re.search("of memory|on the disk of", capsys.readouterr().err)


def test_python_is_refused_in_keywords(scans, room):
    room(150_000_000)
    with pytest.raises(ol.InputError, match=r"shape=\(\d+, \d+, \d+\), voxel_size="):
        ol.reconstruct(scans["axial"], voxel_size=(0.1, 0.1, 0.1), device="cpu")


def test_a_gpu_is_planned_for_too(scans):
    with installed(memory=600 << 20) as machine:
        memory = ol.reconstruct(scans["axial"][::10], device="cuda", voxel_size=(9, 9, 9), dry_run=True)[
            "memory"
        ]
        assert machine.memory > memory["gpu_peak_bytes"] >= memory["gpu_streamed_bytes"] > 0


def test_a_job_too_large_for_the_gpu_takes_slabs_or_else_the_cpu(scans):
    scan, job = scans["helical"][::7], {"dry_run": True, "threads": 1}
    with installed(memory=380 << 20) as machine, patch.object(summary, "expected_seconds", lambda *_: (1, 1)):
        forecast = ol.reconstruct(scan, device="cuda", voxel_size=(0.25, 0.25, 0.25), **job)
        assert forecast["memory"]["slabs"] > 1 and forecast["memory"]["gpu_streamed_bytes"] < machine.memory
        with pytest.raises(ol.InputError, match=r"even in slabs.*the GPU cuda:0 leaves it"):
            ol.reconstruct(scan, device="cuda", voxel_size=(0.25, 0.1, 0.1), **job)
        assert ol.reconstruct(scan, voxel_size=(0.25, 0.1, 0.1), **job)["settings"]["device"] == "cpu"


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": "5000\n",
            "sys/fs/cgroup/job/memory.current": "3000\n",
            "sys/fs/cgroup/job/memory.stat": "anon 2500\ninactive_file 400\nactive_file 100\n",
        },
        {
            # A container sees its own group at the top, under the host's name for it.
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "3000\n",
            "sys/fs/cgroup/memory/memory.stat": "total_rss 2500\ntotal_inactive_file 500\n",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_a_control_group_bounds_the_memory(tmp_path, files):
    assert available_bytes(tmp_path)[1] == "this machine"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == (2500, "this container or batch job")


@pytest.mark.parametrize(
    "grid", [{}, {"shape": (4, 6, 6), "voxel_size": (1.4, 0.25, 0.25)}], ids=["all", "part"]
)
@pytest.mark.parametrize("kind", ["rolled", "spoiled-axial"])
def test_working_in_place_gives_the_same_bits_and_spares_a_callers_scan(scan_files, kind, grid):
    raw = {"fix_outliers": False, "fix_drift": False, "fix_rings": False, "check_geometry": False}
    settings = grid | {"iterations": 1, "device": "cpu", "threads": 1}
    scan = ol.read_scan(scan_files[kind], **raw)
    values, weights = scan.line_integrals.copy(), scan.weights.copy()
    volume = ol.reconstruct(scan, **settings).volume
    assert (scan.line_integrals == values).all() and (scan.weights == weights).all()
    plan = make_plan(scan, Settings(**settings))
    assert bool(plan.coarse) == bool(grid)
    assert (solve(plan, Cache(scan, expendable=True)).volume == volume).all()
    assert (scan.line_integrals != values).any()

"""A job in slabs against the same job in one piece."""

import json
import re
import shutil
import signal
import subprocess
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from benchmarks.commands import find_mpiexec
from oslalm_gpu.core.messages import Listener, listening
from oslalm_gpu.estimate.cuts import Cutting
from oslalm_gpu.estimate.memory import PROGRAM_BYTES
from oslalm_gpu.io.volumes import volume_file
from oslalm_gpu.sources import shared
from oslalm_gpu.sources.files import first_reading
from oslalm_gpu.sources.files.reader import ScanReader
from tests.backends.cuda.standins import installed
from tests.support.jobs import COMMAND, HU, ONE_THREAD, make_scan, spoiled, status_of, volume_of
from tests.support.scans import exact_scan, noisy_scan, scanner

CPU = {"device": "cpu", "threads": 1}


def worst_slice_hu(a, b):
    return float(np.sqrt(np.mean(np.square(a - b, dtype=float), axis=(1, 2))).max()) / HU


def stacked_circles():
    angles = np.tile(np.arange(45) * 8.0, 3)
    circle = scanner(angles=angles, rows=10, columns=40)
    lift = np.repeat([-13.0, 0, 13], 45)[:, None] * [0, 0, 1]
    return noisy_scan(replace(circle, source=circle.source + lift, detector=circle.detector + lift))


CASES = {
    "axial": (lambda: make_scan("axial"), {}),
    "rolled and flipped": (lambda: make_scan("rolled")[:, ::-1], {}),
    "helical": (lambda: make_scan("helical"), {}),
    "downward": (lambda: make_scan("downward"), {"algorithm": "os-sqs", "iterations": 3}),
    "stacked circles": (stacked_circles, {}),
    "binned": (lambda: noisy_scan(scanner(rows=20, scale=2, views=24)), {"voxel_size": (3.1, 3.1, 3.1)}),
    "oversampled": (lambda: make_scan("axial"), {"voxel_size": (2.8, 2.8, 2.8), "oversample": 2}),
    "joseph": (lambda: make_scan("rolled"), {"projector": "joseph", "iterations": 4}),
    "surroundings": (
        lambda: make_scan("axial"),
        {"shape": (12, 6, 6), "voxel_size": (1.4, 0.25, 0.25), "iterations": 4},
    ),
    "spoiled": (lambda: spoiled(make_scan("helical")), {"axis_column": "auto", "iterations": 4}),
    "helical fbp": (lambda: make_scan("helical"), {"algorithm": "fbp"}),
    "fbp": (lambda: make_scan("rolled"), {"algorithm": "fbp"}),
}


@pytest.mark.parametrize("case", CASES)
def test_slabs_give_the_volume_of_one_piece(case, tmp_path):
    scan, options = tmp_path / "scan.h5", CASES[case][1] | CPU
    ol.write_scan(scan, CASES[case][0]())
    whole, slabs = (ol.reconstruct(scan, slabs=count, **options) for count in (1, 3))
    assert any("3 overlapping slabs" in text for text in slabs.notes)
    assert (slabs.grid, slabs.settings, slabs.warnings) == (whole.grid, whole.settings, whole.warnings)
    assert [text for text in slabs.notes if "slabs" not in text] == [
        text for text in whole.notes if "settled" not in text
    ]
    assert worst_slice_hu(slabs.volume, whole.volume) < 2


def test_slabs_run_on_a_gpu(scans):
    with installed():
        job = {"device": "cuda", "voxel_size": (2, 5, 5), "iterations": 1, "subsets": 3}
        whole, slabs = (ol.reconstruct(scans["axial"][::5], slabs=count, **job) for count in (1, 2))
    assert worst_slice_hu(slabs.volume, whole.volume) < 2


def test_a_users_volumes_serve_every_slab(scans):
    plain = ol.reconstruct(scans["axial"], algorithm="fbp", **CPU)
    z, y, x = np.meshgrid(*plain.grid.coordinates(), indexing="ij")
    support = (np.hypot(x, y) < 20 + z / 4) & (z < 3)
    options = {"start": plain, "support": support, "reference": plain, "iterations": 0} | CPU
    whole, slabs = (ol.reconstruct(scans["axial"], slabs=count, **options).volume for count in (1, 4))
    assert np.allclose(slabs, whole, atol=1e-7)
    options["iterations"] = 2
    assert np.array_equal(
        ol.reconstruct(scans["axial"], slabs=4, **options).volume.any(axis=(1, 2)), support.any(axis=(1, 2))
    )


@given(st.integers(1, 300), st.floats(0, 0.9), st.floats(1e-4, 0.1), st.data())
@settings(derandomize=True, max_examples=60, deadline=None)
def test_the_chosen_slabs_fit_and_cover_what_remains(slices, fixed, per_slice, data):
    def excess(slab):
        return fixed + per_slice * len(slab) * (0.5 + 0.5 * slab.stop / slices)

    done = data.draw(st.integers(0, slices - 1))
    slabs = Cutting(done=done).slabs(slices, excess)
    assert (slabs[0].start, slabs[-1].stop) == (done, slices) and max(map(excess, slabs)) <= 1
    assert all(a.stop == b.start for a, b in pairwise(slabs))
    assert min(map(len, slabs[:-1]), default=slices) >= min(0.6 * (1 - fixed) / per_slice, slices) - 1


def test_a_job_that_does_not_fit_takes_slabs_by_itself(tmp_path, monkeypatch, capsys):
    geometry = scanner(views=720, turns=24, feed=14, rows=8, columns=40)
    ol.write_scan(path := tmp_path / "scan.h5", exact_scan(geometry))
    line = [
        "reconstruct",
        path,
        "-o",
        tmp_path / "v.h5",
        *ONE_THREAD,
        "--iterations",
        1,
        "--voxel-size",
        1,
        1,
        1,
    ]
    assert status_of("info", path, "--json", *line[4:]) == 0
    needed = json.loads(capsys.readouterr().out)["memory"]["peak_bytes"]
    line += ["--memory", (needed - (needed - PROGRAM_BYTES) // 5) / 1e9]
    assert status_of(*line, "--dry-run") == 0
    count = int(re.search(r"slabs +(\d+)", capsys.readouterr().out)[1])
    assert status_of(*line, "--slabs", 1) == 2
    assert "with --slabs 1, the job needs" in capsys.readouterr().err

    fill, sizes = ScanReader.fill, []
    monkeypatch.setattr(ScanReader, "fill", lambda *job: sizes.append(len(job[1])) or fill(*job))
    for module in (shared, first_reading):
        monkeypatch.setattr(module, "BLOCK_SAMPLES", 50 * geometry.rows * geometry.columns)
    assert status_of(*line) == 0
    assert max(sizes) < 0.8 * geometry.views
    assert f"{count} overlapping slabs" in " ".join(ol.read_volume(tmp_path / "v.h5").notes) and count > 1
    assert sorted(file.name for file in tmp_path.iterdir()) == ["scan.h5", "v.h5", "v.png"]


class SignalInSlab(Listener):
    def __init__(self, slab):
        self.slab, self.now = slab, 0

    def progress(self, task, done, total):
        self.now = done if task == "Slabs" else self.now
        if task == "Passes" and self.now == self.slab and 1.5 <= done < total:
            self.slab = None
            signal.raise_signal(signal.SIGTERM)


def test_a_stopped_job_keeps_its_slabs_and_only_the_same_job_resumes(scan_files, tmp_path, capsys):
    out, flags = tmp_path / "v.h5", [*ONE_THREAD, "--slabs", 3, "--iterations", 3]
    line = ["reconstruct", scan_files["axial"], "-o", out, *flags]
    with listening(SignalInSlab(1)):
        assert status_of(*line) == 1
    assert "Give --resume" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["v.h5.slabs"]
    for other, cause in (
        (line, "an earlier run left these slabs"),
        ([*line, "--resume", "--strength", 2], "strength was 1 and is now 2"),
        ([*line, "--resume", "--iterations", 4], "iterations was 3"),
        ([line[0], scan_files["spoiled-axial"], *line[2:], "--resume"], "the scan differs"),
    ):
        assert status_of(*other) == 2
        assert cause in capsys.readouterr().err
    assert status_of(*line, "--resume") == 0
    said = capsys.readouterr().err
    assert "with 1 slab done" in said and "Slab 1 of" not in said and "with 1 pass done" in said
    assert np.array_equal(
        volume_of(out), ol.reconstruct(scan_files["axial"], slabs=3, iterations=3, **CPU).volume
    )
    assert sorted(file.name for file in tmp_path.iterdir()) == ["v.h5", "v.png"]


def test_slabs_outlive_a_failed_output(scan_files, tmp_path, monkeypatch, capsys):
    line = ["reconstruct", scan_files["axial"], "-o", tmp_path / "v.h5", "--slabs", 2, "--iterations", 1]
    with monkeypatch.context() as patch:
        patch.setattr(volume_file, "blocks", lambda _: (_ for _ in ()).throw(OSError(28, "full")))
        assert status_of(*line) == 1
    assert [file.name for file in tmp_path.iterdir()] == ["v.h5.slabs"]
    capsys.readouterr()
    assert status_of(*line, "--resume") == 0
    assert "Pass 1" not in capsys.readouterr().err and volume_of(tmp_path / "v.h5").any()


def test_too_little_disk_is_found_at_the_start(scan_files, tmp_path, monkeypatch, capsys):
    size = 4 * ol.reconstruct(scan_files["axial"], algorithm="fbp").volume.size
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1.5 * size))
    line = ["reconstruct", scan_files["axial"], "-o", tmp_path / "v.h5", "--algorithm", "fbp"]
    assert status_of(*line, "--slabs", 2) == 2
    assert "on the disk of" in capsys.readouterr().err and not list(tmp_path.iterdir())
    assert status_of(*line) == 0


@pytest.mark.skipif(not find_mpiexec(), reason="needs mpiexec")
def test_ranks_share_each_slab(scan_files, tmp_path):
    line = [
        "reconstruct",
        scan_files["spoiled-axial"],
        "--slabs",
        2,
        "--iterations",
        2,
        "--report",
        *ONE_THREAD,
    ]
    assert status_of(*line, "-o", tmp_path / "alone.h5") == 0
    ranks = [find_mpiexec(), "-n", 2, *COMMAND, *line, "-o", tmp_path / "ranks.h5", "--mpi"]
    subprocess.run(list(map(str, ranks)), check=True, stdin=subprocess.DEVNULL, timeout=300)
    assert worst_slice_hu(volume_of(tmp_path / "ranks.h5"), volume_of(tmp_path / "alone.h5")) < 0.1
    assert not list(tmp_path.glob("*.slabs"))

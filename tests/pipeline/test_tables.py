"""A new correction or prior is a class and a row. All else follows: flags, slabs, ranks and the record."""

import subprocess
import sys

import numpy as np
import pytest

import oslalm_gpu as ol
from benchmarks.commands import find_mpiexec
from tests.support.jobs import ONE_THREAD, rms_hu
from tests.support.paths import ROOT


def run(scan, output, *flags, ranks=()):
    line = [
        *ranks,
        sys.executable,
        "-m",
        "tests.pipeline.trial_rows",
        "reconstruct",
        scan,
        "-o",
        output,
        *flags,
    ]
    subprocess.run(
        list(map(str, [*line, *ONE_THREAD, "--no-preview"])), check=True, cwd=ROOT, stdin=subprocess.DEVNULL
    )
    return ol.read_volume(output)


@pytest.mark.parametrize("route", ["slabs", "ranks"])
def test_a_correction_with_a_halo(scans, tmp_path, route):
    if route == "ranks" and not find_mpiexec():
        pytest.skip("needs mpiexec")
    scan, lagged = scans["axial"], scans["axial"].line_integrals.copy()
    for view in range(1, len(lagged)):
        lagged[view] += 0.2 * lagged[view - 1]
    ol.write_scan(path := tmp_path / "scan.h5", ol.Scan(lagged, scan.geometry, scan.weights, scan.mu_water))
    flags, ranks = (["--slabs", 2], ()) if route == "slabs" else (["--mpi"], (find_mpiexec(), "-n", 2))
    result = run(path, tmp_path / "v.h5", "--lag", 0.2, "--algorithm", "fbp", *flags, ranks=ranks)
    assert result.metadata["corrections"]["lag"] == 0.2
    assert rms_hu(result.volume, ol.reconstruct(scan, algorithm="fbp").volume) < 0.01


def test_a_proximal_prior_leads_to_its_minimiser(scans, tmp_path):
    """There the gradient of ℓ(x) + ridge ‖x‖² / 2 vanishes."""
    scan, ridge = scans["axial"][::2, 7:13].bin(1, 2), 3e7
    ol.write_scan(path := tmp_path / "scan.h5", scan)
    plain = "--no-margin", "--no-match-resolution", "--weighting", "counts", "--lower=-inf"
    result = run(path, tmp_path / "v.h5", "--ridge", ridge, "--iterations", 150, *plain)
    assert result.settings["ridge"] == ridge
    projector, x = ol.Projector(scan.geometry, result.grid, "cpu"), result.volume
    gradient = projector.back(scan.weights * (projector.forward(x) - scan.line_integrals)) + ridge * x
    assert np.linalg.norm(gradient) < 0.01 * np.linalg.norm(ridge * x)

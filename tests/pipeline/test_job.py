"""One pipeline: a path gives in Python what it gives the command."""

import signal
from dataclasses import replace

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.core.messages import listening
from oslalm_gpu.solve.execution import Execution
from oslalm_gpu.sources.files.reader import ScanReader
from tests.support.jobs import SignalAt, rms_hu, status_of, volume_of
from tests.support.scans import BODY, exact_scan, scanner

SLABS = {
    "axial": (scanner(rows=40), ol.Grid((2, 40, 40), (2, 2, 2), (20, 0, 0))),
    "helical": (scanner(views=420, turns=7, feed=14), ol.Grid((2, 40, 40), (2, 2, 2), (20, 0, 0))),
}


@pytest.mark.parametrize("kind", SLABS)
def test_the_command_and_python_agree_on_a_partial_grid(kind, tmp_path, monkeypatch):
    (geometry, grid), path, read = SLABS[kind], tmp_path / "scan.h5", []
    y = exact_scan(geometry, [BODY]).line_integrals
    ol.write_scan(path, ol.Scan(y - 0.08 * y**2, geometry, mu_water=0.02))
    on_grid = ["--shape", *grid.shape, "--voxel-size", *grid.voxel_size, "--center", *grid.center]
    flags = [*on_grid, "--beam-hardening", "auto", "--iterations", 8]
    assert status_of("reconstruct", path, "-o", tmp_path / "v.h5", *flags) == 0
    command = volume_of(tmp_path / "v.h5")
    assert np.array_equal(ol.reconstruct(path, grid, beam_hardening="auto", iterations=8).volume, command)
    corrected_whole = ol.read_scan(path, beam_hardening="auto")
    assert rms_hu(ol.reconstruct(corrected_whole, grid, iterations=8).volume, command) < 0.1

    fill = ScanReader.fill
    monkeypatch.setattr(ScanReader, "fill", lambda *job: read.append(job[3].size) or fill(*job))
    ol.reconstruct(str(path), grid, iterations=1)
    assert 0 < sum(read) < 0.6 * y.size + 40 * y[0].size  # The air's sample.


def test_a_scan_in_memory_takes_no_options_of_reading(scans):
    with pytest.raises(ol.InputError, match="bin applies to reading a file"):
        ol.reconstruct(scans["axial"], bin=2)


def test_a_scan_in_memory_is_checked_like_a_file_unless_that_is_turned_off(scans):
    scan = scans["helical"]
    backwards = ol.Scan(scan.line_integrals[:, ::-1], scan.geometry, scan.weights[:, ::-1])
    for check in (True, False):
        warnings = ol.reconstruct(backwards, algorithm="fbp", check_geometry=check).warnings
        assert any("contradict" in text for text in warnings) == check
    in_microns = replace(
        scan.geometry, u=1000 * scan.geometry.u, v=1000 * scan.geometry.v, curvature_radius=0
    )
    with pytest.raises(ol.InputError, match="µm"):
        ol.reconstruct(ol.Scan(scan.line_integrals, in_microns))


@pytest.mark.parametrize(("answer", "passes"), [(np.True_, 1), (np.array(True), 1), (np.False_, 3), (0.7, 3)])
def test_a_callback_s_boolean_ends_the_run(scans, answer, passes):
    assert len(ol.reconstruct(scans["axial"], iterations=3, callback=lambda *_: answer).history) == passes


def test_ctrl_c_after_the_last_step_interrupts_and_loses_nothing(scans, scan_files, tmp_path, capsys):
    def interrupt(record, _):
        if record.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    job = {"iterations": 2, "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        ol.reconstruct(scans["axial"], callback=interrupt, **job)
    resumed = ol.reconstruct(
        scans["axial"], resume=True, callback=lambda *_: pytest.fail("no pass is left"), **job
    )
    assert np.array_equal(resumed.volume, ol.reconstruct(scans["axial"], iterations=2).volume)

    with listening(SignalAt(1.5, signal.SIGINT)):
        flags = "--iterations", 2, "--subsets", 2
        assert status_of("reconstruct", scan_files["axial"], "-o", tmp_path / "v.h5", *flags) == 1
    assert "SIGINT stopped the run" in capsys.readouterr().err
    assert len(ol.read_volume(tmp_path / "v.h5").history) == 2


def test_a_users_beta_on_binned_pixels_comes_with_its_equivalent():
    scan, grid = exact_scan(scanner(rows=8, scale=2, views=30)), {"voxel_size": (3.2, 3.2, 3.2)}
    (said,) = (text for text in ol.reconstruct(scan, beta=800, iterations=0, **grid).notes if "beta" in text)
    assert "binned 2 × 2" in said
    assert "give beta 200" in said
    assert not any("beta" in text for text in ol.reconstruct(scan, beta=800, iterations=0).notes)


@pytest.mark.parametrize("choice", [["--strengths", "1"], ["--axis-columns", "15"]], ids=str)
def test_a_preview_keeps_to_its_threads(choice, scan_files, tmp_path, monkeypatch):
    threads, begin = [], Execution.begin
    monkeypatch.setattr(
        Execution, "begin", lambda *job: threads.append(job[0].plan.device.threads) or begin(*job)
    )
    assert status_of("preview", scan_files["axial"], "-o", tmp_path / "p.png", "--threads", 5, *choice) == 0
    assert threads == [5]

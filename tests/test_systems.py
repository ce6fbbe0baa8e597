"""What differs between systems. Windows' ways are imitated everywhere, and met for real on Windows."""

import errno
import io
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import oslalm_gpu as ol
from oslalm_gpu.core.errors import RunError
from oslalm_gpu.core.messages import listening
from oslalm_gpu.core.terminal import survive_any_code_page
from oslalm_gpu.distributed import mpi
from oslalm_gpu.io.files import atomic
from oslalm_gpu.io.volumes.formats import FORMATS, check_output
from oslalm_gpu.io.volumes.reading import read_array
from tests.io.samples import described
from tests.support.jobs import COMMAND, ONE_THREAD, SignalAt, status_of, volume_of
from tests.support.paths import ROOT

ODD_NAME = "José's [β] 扫描 #1 %d"
ENDINGS = [row.endings[0] for row in FORMATS]


def filled(value):
    return ol.Result(np.full((2, 3, 4), value, np.float32), ol.Grid((2, 3, 4), (1, 1, 1)))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251"])
def test_help_goes_through_a_pipe_in_any_code_page(encoding):
    environment = os.environ | {"PYTHONIOENCODING": encoding, "PYTHONPATH": str(ROOT)}
    run = subprocess.run([*COMMAND, "reconstruct", "--help"], env=environment, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
    assert "beta" in run.stdout.decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("utf-8", "β ≤ 2 × 3° José 扫 \\udcff"),
        ("cp1252", "beta <= 2 × 3° José \\u626b \\udcff"),
        ("cp932", "β <= 2 × 3° Jos\\xe9 \\u626b \\udcff"),
        ("ascii", "beta <= 2 x 3 deg Jos\\xe9 \\u626b \\udcff"),
    ],
)
@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_what_a_code_page_lacks_is_spelled_out(monkeypatch, name, encoding, shown):
    monkeypatch.setattr(sys, name, stream := io.TextIOWrapper(io.BytesIO(), encoding))
    survive_any_code_page()
    print("β ≤ 2 × 3° José 扫 \udcff", end="", file=stream, flush=True)
    assert stream.buffer.getvalue().decode(encoding) == shown


@pytest.fixture
def forbid(monkeypatch):
    """Makes folders refuse new files. On Windows, tempfile would go on to try other names without end."""
    folders, tried, plain_open = [], [], os.open

    def guarded(path, flags, *rest, **more):
        if flags & (os.O_WRONLY | os.O_RDWR) and {Path(path), *Path(path).parents} & set(folders):
            tried.append(path)
            caller = Path(sys._getframe(1).f_code.co_filename).name
            assert caller != "tempfile.py", "on Windows this would never end"
            raise PermissionError(errno.EACCES, "Permission denied")
        return plain_open(path, flags, *rest, **more)

    monkeypatch.setattr(os, "open", guarded)
    yield folders.append
    assert tried


def test_a_forbidden_folder_is_refused_at_once(scan_files, tmp_path, forbid, capsys):
    forbid(tmp_path)
    assert status_of("reconstruct", scan_files["axial"], "-o", tmp_path / "v.h5") == 2
    assert "cannot write there (Permission denied). Choose another place." in capsys.readouterr().err


@pytest.mark.parametrize("name", ["what?.h5", "12:30.h5", "v" * 300 + ".h5"], ids=["?", ":", "long"])
def test_a_name_that_windows_cannot_store_is_refused_at_the_start(tmp_path, monkeypatch, name):
    monkeypatch.setattr("oslalm_gpu.io.files.destinations.sys", SimpleNamespace(platform="win32"))
    with pytest.raises(ol.InputError, match=r"Windows takes.*Choose another name"):
        check_output(tmp_path / name, overwrite=False)


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_forbidden_install_caches_its_kernels_elsewhere(tmp_path, monkeypatch, forbid, home_is_writable):
    install, home = tmp_path / "install", tmp_path / "home"
    install.mkdir()
    source = "from oslalm_gpu.core.jit import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"
    (install / "kernels.py").write_text(source)
    monkeypatch.setattr("numba.misc.appdirs.AppDirs.user_cache_dir", str(home))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    forbid(install if home_is_writable else tmp_path)
    assert runpy.run_path(str(install / "kernels.py"))["twice"](21) == 42
    assert [home in path.parents for path in tmp_path.rglob("*.nbi")] == [True] * home_is_writable
    assert numba.config.CACHE_DIR == ""


@pytest.fixture
def hold(monkeypatch):
    """Makes a path refuse so many attempts to rename or replace it, as Windows does while it is open."""
    refusals = {}

    def guarded(move):
        def moved(source, target):
            for path in {Path(source), Path(target)} & refusals.keys():
                if refusals[path]:
                    refusals[path] -= 1
                    raise PermissionError(errno.EACCES, "Access is denied")
            move(source, target)

        return moved

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(atomic, "_WAIT_SECONDS", 0.0)
    return lambda path, times=np.inf: refusals.update({path: times})


@pytest.mark.parametrize("ending", [".tif", ".nii.gz", ".tifs"])
def test_a_volume_is_kept_if_the_old_one_is_held(tmp_path, hold, ending):
    ol.write_volume(path := tmp_path / f"v.1{ending}", filled(1))
    hold(path)
    for value, name in ((2, f"v.1.new{ending}"), (3, f"v.1.new2{ending}")):
        with pytest.raises(RunError, match=f"may have it open.*kept as .*{name}"):
            ol.write_volume(path, filled(value), overwrite=True)
    assert [read_array(tmp_path / name).mean() for name in names(tmp_path) if "new" in name] == [2, 3]
    assert read_array(path).mean() == 1 and len(names(tmp_path)) == 3


def test_a_brief_hold_is_waited_out(tmp_path, hold, monkeypatch):
    ol.write_volume(path := tmp_path / "v.h5", filled(1))
    hold(path, times=3)
    monkeypatch.setattr(atomic, "_WAIT_SECONDS", 60.0)
    ol.write_volume(path, filled(2), overwrite=True)
    assert (names(tmp_path), read_array(path).mean()) == (["v.h5"], 2)


def test_ctrl_c_ends_the_wait_and_keeps_the_volume(tmp_path, hold, monkeypatch):
    ol.write_volume(path := tmp_path / "v.h5", filled(1))
    hold(path)
    monkeypatch.setattr(atomic, "_WAIT_SECONDS", 60.0)
    monkeypatch.setattr(atomic, "sleep", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(RunError, match=r"v\.new\.h5"):
        ol.write_volume(path, filled(2), overwrite=True)
    assert read_array(tmp_path / "v.new.h5").mean() == 2


def test_what_need_not_be_kept_leaves_nothing(tmp_path, hold):
    (path := tmp_path / "state").write_text("old")
    hold(path)
    with pytest.raises(RunError, match="may have it open"), atomic.replacing(path, keep=False) as temporary:
        temporary.write_text("new")
    assert (names(tmp_path), path.read_text()) == (["state"], "old")


def test_a_run_ends_well_beside_a_viewer(scan_files, tmp_path, request, capsys):
    path = tmp_path / "v.h5"
    command = ["reconstruct", scan_files["axial"], "--iterations", 1, *ONE_THREAD, "--overwrite", "-o"]
    ol.write_volume(path, filled(1))
    if sys.platform != "win32":
        request.getfixturevalue("hold")(path)
    with path.open("rb"):
        assert status_of(*command, path) == 1
    said = capsys.readouterr().err
    assert said.count("Another program has") == 1
    assert said.index("Another program has") < said.index("Pass 1") < said.index("v.new.h5")
    assert status_of(*command, tmp_path / "free.h5") == 0
    assert np.array_equal(volume_of(tmp_path / "v.new.h5"), volume_of(tmp_path / "free.h5"))
    assert volume_of(path).mean() == 1


@pytest.mark.parametrize("ending", [".dcm", ".tifs", ".zarr"])
def test_a_folder_that_has_been_browsed_is_still_ours(tmp_path, ending):
    ol.write_volume(path := tmp_path / f"v{ending}", filled(1))
    written = names(path)
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._slice-00001.tif"):
        (path / name).touch()
    ol.write_volume(path, filled(2), overwrite=True)
    assert names(path) == written
    (path / "Thumbs.db").mkdir()
    with pytest.raises(ol.InputError, match="never replaced"):
        check_output(path, overwrite=True)


@pytest.mark.parametrize("ending", ENDINGS)
def test_paths_may_hold_spaces_and_any_letters(tmp_path, ending):
    def contents(path):
        return [part.stat().st_size for part in (path, *sorted(path.rglob("*"))) if part.is_file()]

    folder = described(tmp_path / ODD_NAME, name="vue é {}.tif").parent
    output = folder / f"{ODD_NAME}{ending}"
    options = ["--algorithm", "fbp", "--mu-water", 0.02, *ONE_THREAD]
    assert status_of("reconstruct", folder, "-o", output, *options) == 0
    assert names(folder) == sorted([output.name, f"{ODD_NAME}.png", "projections", "scan.toml"])
    expected = ol.reconstruct(folder / "scan.toml", algorithm="fbp", device="cpu").volume
    if ending in (".nrrd", ".dcm", ".zarr"):
        assert sum(contents(output)) > expected.size
    else:
        np.testing.assert_allclose(read_array(output), expected, atol=1e-6)


def test_ctrl_c_saves_a_run_that_resumes_to_the_same_bits(scan_files, tmp_path, capsys):
    command = ["reconstruct", scan_files["helical"], "--iterations", 4, *ONE_THREAD, "-o"]
    assert status_of(*command, tmp_path / "whole.h5") == 0
    with listening(SignalAt(1.5, signal.SIGINT)):
        assert status_of(*command, path := tmp_path / f"{ODD_NAME}.h5") == 1
    assert "--resume" in capsys.readouterr().err
    assert status_of(*command, path, "--resume") == 0
    assert "Pass 1:" not in capsys.readouterr().err
    assert np.array_equal(volume_of(path), volume_of(tmp_path / "whole.h5"))
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_measured_scan_matches_an_independent_fdk(shared, tmp_path):
    folder = shared / "data/printed-cylinder"
    grid = ["--shape", 1, 88, 88, "--voxel-size", 1, 1, 1, "--center", 0, 0, 0]
    options = ["--bin", 2, "--crop-rows", 75, 100, *grid, *ONE_THREAD]
    assert status_of("reconstruct", folder, "-o", tmp_path / "v.tif", *options) == 0
    reference = np.load(folder / "central_slice.npy").reshape(88, 2, 88, 2).mean(axis=(1, 3))
    images = read_array(tmp_path / "v.tif")[0], reference
    ours, theirs = (gaussian_filter(image, 1)[14:74, 14:74].ravel() for image in images)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.1)


@pytest.mark.parametrize(("system", "remedy"), [("win32", "Microsoft MPI"), ("linux", "pip install mpich")])
def test_a_missing_mpi_library_gets_its_system_s_remedy(tmp_path, monkeypatch, system, remedy):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('cannot load MPI library')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mpi4py", raising=False)
    with monkeypatch.context() as patch, pytest.raises(ol.InputError, match=remedy):
        patch.setattr(sys, "platform", system)
        mpi.MpiCommunicator()

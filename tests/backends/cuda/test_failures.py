"""Choosing a GPU, and what the user is told when there is none that works."""

import gc
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.backends.cuda import device, installation, memory
from oslalm_gpu.backends.cuda.device import find_gpu
from oslalm_gpu.backends.selection import choose_device
from oslalm_gpu.core.errors import RunError
from oslalm_gpu.distributed.resources import with_own_device
from oslalm_gpu.model.settings import Settings
from tests.backends.cuda.cases import CUDA, GRID, assert_close, noise, opened, orbit, volume_of
from tests.backends.cuda.standins import fake_astra, installed
from tests.backends.cuda.standins.fake_cupy import CUDARuntimeError


def put_on_bus(bus, vendor, kind):
    (slot := bus / f"0000:{len(list(bus.iterdir())):02}:00.0").mkdir()
    (slot / "vendor").write_text(f"{vendor}\n")
    (slot / "class").write_text(f"{kind}\n")


@pytest.fixture(autouse=True)
def bus(tmp_path_factory):
    """The PCI devices of a machine with one NVIDIA GPU."""
    put_on_bus(folder := tmp_path_factory.mktemp("bus"), "0x10de", "0x030200")
    with pytest.MonkeyPatch.context() as patch:  # The tests' own patches must end before the stand-ins do.
        patch.setattr(device, "_PCI_DEVICES", folder)
        yield folder


def check_refused(message):
    """Asked for, it is an error; left to choose, the CPU takes over and says why."""
    with pytest.raises(ol.InputError, match=message) as refusal:
        choose_device("cuda")
    fallback = choose_device("auto")
    assert fallback.kind == "cpu"
    assert str(refusal.value) in fallback.description


def test_auto_takes_a_gpu_that_works(gpu):
    assert choose_device("auto").kind == "cuda"
    assert "GB" in gpu.description


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"gpus": 0}, "no NVIDIA GPU.*CUDA_VISIBLE_DEVICES"),
        ({"driver": False}, "no working NVIDIA driver.*Install"),
        ({"capability": (5, 2)}, "too old.*another GPU"),
        ({"capability": (7, 0), "nvrtc": (13, 0)}, "too old.*under 7.5.*extra gpu in a new environment"),
        ({"has_headers": False}, "failed to compile.*carray.cuh.*doctor"),
        ({"has_headers": False, "nvrtc": (13, 0)}, "built for CUDA 12.*compiler of CUDA 13.*gpu13-torch"),
        ({"astra_has_kernels": False}, r"wrong projections \(0 in place of 9\).*Update"),
        ({"memory": 1000}, "too little memory.*other jobs"),
    ],
    ids=str,
)
def test_an_unfit_machine(facts, message):
    with installed(**facts):
        check_refused(message)


@pytest.mark.parametrize(("module", "name"), [("cupy", "CuPy"), ("astra", "ASTRA")])
def test_a_missing_extra(machine, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    check_refused(rf"{name} is not installed.*pip install.*\[gpu\]")


def test_a_package_that_does_not_load(machine, monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.12: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(device, "_has_driver", lambda: True)
    check_refused("CuPy does not load.*libcudart")


@pytest.mark.parametrize(("capability", "nvrtc"), [((6, 0), (12, 9)), ((7, 5), (13, 0))])
def test_the_oldest_gpu_of_each_cuda_is_taken(capability, nvrtc):
    with installed(capability=capability, nvrtc=nvrtc):
        assert choose_device("auto").kind == "cuda"


def pretend(monkeypatch, system, processor="AMD64"):
    monkeypatch.setattr(installation, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(installation, "platform", SimpleNamespace(machine=lambda: processor))


def test_on_windows_a_path_that_nvrtc_cannot_read_is_named(machine, monkeypatch):
    pretend(monkeypatch, "win32")
    machine.has_headers, sys.modules["cupy"].__file__ = False, r"C:\Users\José\env\cupy\__init__.py"
    check_refused(r"outside ASCII.*José.*C:\\oslalm")


def test_on_windows_a_missing_runtime_is_named(machine, monkeypatch, tmp_path):
    pretend(monkeypatch, "win32")
    (tmp_path / "astra.py").write_text("raise ImportError('DLL load failed while importing utils')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "astra")
    check_refused(r"ASTRA does not load.*Visual C\+\+")


def test_on_arm_nobody_is_sent_to_an_empty_extra(machine, monkeypatch):
    pretend(monkeypatch, "linux", "aarch64")
    monkeypatch.setitem(sys.modules, "astra", None)
    check_refused("ASTRA is not installed.*only for Linux and Windows on x86-64")


def test_without_a_driver_cupy_is_not_even_imported(machine, monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(device, "_has_driver", lambda: False)
    check_refused("no NVIDIA driver.*Install")
    assert "cupy" not in sys.modules


@pytest.mark.parametrize("cupy_is_loaded", [True, False])
def test_without_a_gpu_only_who_asks_for_cuda_is_told_of_drivers(bus, monkeypatch, cupy_is_loaded):
    next(bus.glob("*/vendor")).write_text("0x1002\n")
    put_on_bus(bus, "0x10de", "0x060400")  # A bridge.
    monkeypatch.setattr(device, "_has_driver", lambda: False)
    with installed(driver=False), monkeypatch.context() as patch:
        if not cupy_is_loaded:
            patch.delitem(sys.modules, "cupy")
        assert choose_device("auto", 1).description == "CPU with 1 thread, as no NVIDIA GPU was found"
        with pytest.raises(ol.InputError, match=r"NVIDIA driver.*Install"):
            choose_device("cuda")


def test_a_missing_compiler(machine, monkeypatch):
    def no_compiler(**_):
        raise RuntimeError("Failure finding libnvrtc.so")

    monkeypatch.setattr("cupy.RawModule", no_compiler)
    check_refused("libnvrtc.*pip install")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("__version__", "2.4.1", "ASTRA 2.4.1 is too old"), ("use_cuda", lambda: False, "cannot use CUDA")],
)
def test_an_unfit_astra(machine, monkeypatch, name, value, message):
    monkeypatch.setattr(fake_astra.astra, name, value)
    check_refused(message)


def test_the_real_packages_find_a_gpu_or_say_why_not():
    cupy = pytest.importorskip("cupy", reason="needs the extra gpu")

    try:
        cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError:
        check_refused("NVIDIA.*--device cpu")
    else:
        assert find_gpu(None).kind == "cuda"


def test_each_projector_keeps_to_its_own_gpu():
    with installed(gpus=2) as machine:
        with pytest.raises(ol.InputError, match="no cuda:2; choose from cuda:0 to cuda:1"):
            choose_device("cuda:2")
        second, first = (ol.Projector(orbit(), GRID, f"cuda:{index}") for index in (1, 0))
        x = noise(GRID.shape)
        assert_close(second.back(second.forward(x)), first.back(first.forward(x)))
        assert {array.gpu for _, array in machine.links.values()} == {0, 1}


def test_a_busy_gpu_does_not_bar_another():
    with installed(gpus=2, busy=(0,)) as machine:
        pair = ol.Projector(orbit(), GRID, "cuda:1")
        assert pair.forward(noise(GRID.shape)).any()
        assert machine.contexts == {1}
        with pytest.raises(ol.InputError, match=r"cuda:0 failed.*Unavailable"):
            choose_device("cuda:0")


@pytest.mark.parametrize(("asked", "rank", "index"), [("auto", 1, 1), ("cuda", 5, 2), ("cuda:1", 0, 1)])
def test_a_rank_touches_only_its_own_gpu(asked, rank, index):
    ranks = SimpleNamespace(rank=rank, size=6, gather=lambda value: [value] * 6)
    with installed(gpus=3, busy=(0,)) as machine:
        assert with_own_device(Settings(device=asked), ranks).device == f"cuda:{index}"
        assert machine.contexts == {index}


def test_too_little_memory_for_volumes_or_data(machine):
    with opened(CUDA, orbit()) as backend:
        machine.memory = machine.used + 1000
        with pytest.raises(ol.InputError, match=r"too little memory.*--device cpu"):
            backend.images.zeros()
        with pytest.raises(ol.InputError, match=r"too little memory.*scan kept on the host.*--device cpu"):
            backend.rays.load(*np.ones((2, *orbit().shape), np.float32))


def test_astra_gets_what_the_pool_has_cached_and_its_want_is_an_error(machine):
    with opened(CUDA, orbit()) as backend:
        x, batch = volume_of(backend, np.ones(GRID.shape)), backend.rays.batch(np.arange(3))
        backend.images.zeros(), backend.images.zeros()
        machine.memory = machine.used + machine.cached
        backend.rays.project(x, batch)
        machine.memory = machine.used + 100
        with pytest.raises(ol.InputError, match="too little memory: ASTRA needs"):
            backend.rays.project(x, batch)


def test_a_failing_gpu_ends_the_run_with_a_message(machine, monkeypatch):
    def lost():
        raise CUDARuntimeError(719)

    with opened(CUDA, orbit()) as backend:
        x, batch = backend.images.zeros(), backend.rays.batch(np.arange(3))
        monkeypatch.setattr(fake_astra, "TEXTURE_EDGE", 1)
        with pytest.raises(RunError, match=r"ASTRA failed.*doctor"):
            backend.rays.project(x, batch)
        monkeypatch.setattr(sys.modules["cupy"].cuda.get_current_stream(), "synchronize", lost)
        with pytest.raises(RunError, match=r"cuda:0 failed.*doctor"):
            backend.rays.project(x, batch)


def test_what_a_gpu_cannot_project_is_refused(gpu):
    edge, curved = memory.TEXTURE_EDGE + 1, orbit("curved")
    for geometry, grid, message in [
        (orbit(columns=edge, pixel_size=0.001), GRID, "Bin or crop"),
        (orbit(), ol.Grid((1, 1, edge), (1, 1, 1)), "larger voxels"),
        (replace(curved, v=curved.v + 0.1 * curved.u), GRID, "right angles"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            opened(gpu, geometry, grid)
    for choice, geometry in (("astra", orbit()), ("gather", orbit("curved", roll_deg=2))):
        with pytest.raises(ol.InputError, match=f"{choice} does not take.*Leave back_projector out"):
            opened(replace(gpu, back_projector=choice), geometry)


def test_links_keep_no_memory_alive(machine):
    with opened(CUDA, orbit()) as backend:
        before = machine.used
        backend.rays.project(backend.images.zeros(), backend.rays.batch(np.arange(3)))
        assert (machine.used, machine.links) == (before, {})
        x, batch = backend.images.zeros(), backend.rays.batch(np.arange(3))
        backend.rays.project(x, batch)
    assert not machine.links
    with pytest.raises(RunError, match="closed"):
        backend.rays.project(x, batch)
    del backend, x, batch
    gc.collect()
    assert machine.used == 0

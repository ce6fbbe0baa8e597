import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

import oslalm_gpu as ol
from oslalm_gpu.backends.selection import choose_device
from tests.backends.cuda.standins import installed
from tests.support.jobs import GEOMETRIES, make_scan, spoiled

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if "gpu" not in config.getoption("markexpr"):
        on_gpu = [item for item in items if item.get_closest_marker("gpu")]
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]
        config.hook.pytest_deselected(items=on_gpu)


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell's background job starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data` and `reference`, which have licences of their own."""
    folder = os.environ.get("OSLALM_TEST_DATA")
    if not folder:
        pytest.skip("OSLALM_TEST_DATA does not name the folder of test scans")
    return Path(folder).resolve()


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """A working cuda device: the stand-ins, and with ``pytest -m gpu`` a real GPU instead."""
    if request.param == "real":
        yield choose_device("cuda", threads=1)
    else:
        with installed():
            yield choose_device("cuda", threads=1)


@pytest.fixture
def machine():
    """The stand-ins' machine, for what cannot be staged or seen on a real GPU."""
    with installed() as stand_in:
        yield stand_in


@pytest.fixture(scope="session")
def scans():
    return {kind: make_scan(kind) for kind in GEOMETRIES}


@pytest.fixture(scope="session")
def scan_files(scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    every = scans | {f"spoiled-{kind}": spoiled(scans[kind]) for kind in ("axial", "helical")}
    for kind, scan in every.items():
        ol.write_scan(folder / f"{kind}.h5", scan)
    return {kind: folder / f"{kind}.h5" for kind in every}

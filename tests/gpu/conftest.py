"""A test that takes ``gpu`` runs on the stand-ins, and with ``pytest -m gpu`` on a real card instead."""

import pytest

from oslalm_gpu.backends.selection import choose_device

pytest.importorskip("astra", reason="these tests need the extra gpu")

from tests.gpu.standins import installed


def pytest_collection_modifyitems(config, items):
    if "gpu" not in config.getoption("markexpr"):
        on_card = [item for item in items if item.get_closest_marker("gpu")]
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]
        config.hook.pytest_deselected(items=on_card)


@pytest.fixture(params=["stand-in", pytest.param("card", marks=pytest.mark.gpu)])
def gpu(request):
    """A working cuda device."""
    if request.param == "card":
        yield choose_device("cuda", threads=1)
    else:
        with installed():
            yield choose_device("cuda", threads=1)


@pytest.fixture
def machine():
    """The stand-ins' machine, for what cannot be staged or seen on a real card."""
    with installed() as stand_in:
        yield stand_in

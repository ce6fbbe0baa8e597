"""Stand-ins for CuPy and ASTRA, on which the real cuda back end and its real kernels run without a GPU."""

import sys
from contextlib import contextmanager

import pytest

from .fake_astra import FakeAstra
from .fake_cupy import make_cupy
from .machine import Machine


@contextmanager
def installed(**facts):
    """Within this, ``device="cuda"`` works. The keywords are those of the ``Machine`` that it yields."""
    machine = Machine(**facts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", make_cupy(machine))
        for module, name, replacement in FakeAstra(machine).replacements():
            patch.setattr(module, name, replacement)
        yield machine

"""Stand-ins for CuPy and ASTRA, on which the real cuda back end and its real kernels run without a GPU."""

import sys
from contextlib import contextmanager
from importlib import import_module

import pytest

from .fake_cupy import make_cupy
from .machine import Machine
from .native import require_compiler


def require_stand_ins():
    """Skips the test where they cannot run."""
    require_compiler()
    return import_module(".fake_astra", __name__)


@contextmanager
def installed(**facts):
    """Within this, ``device="cuda"`` works. The keywords are those of the ``Machine`` that it yields."""
    fake_astra, machine = require_stand_ins(), Machine(**facts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", make_cupy(machine))
        for module, name, replacement in fake_astra.FakeAstra(machine).replacements():
            patch.setattr(module, name, replacement)
        yield machine

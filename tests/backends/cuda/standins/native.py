"""Builds CUDA source with g++, and launches its kernels on the CPU."""

import ctypes
import getpass
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
# Without the last, libraries would share the static variables that stand for shared memory.
_CHECKED = (
    "-fsanitize=thread,bounds,alignment",
    "--param=tsan-instrument-func-entry-exit=0",
    "-fno-gnu-unique",
)


class KernelFault(AssertionError):
    """What a GPU would answer with a crash or, worse, with wrong numbers."""


def require_compiler():
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the GPU's stand-ins need Linux and g++")


def build(source, options=(), link=()):
    """The path of a shared library. Builds are kept by their contents, for other test processes too."""
    require_compiler()
    key = "\0".join([source, (HERE / "cuda_on_cpu.h").read_text(), *options, *link])
    folder = Path(tempfile.gettempdir()) / f"oslalm-test-builds-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    library = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=folder) as work:
            # The fortified longjmp refuses to change stacks.
            common = [
                "g++",
                "-std=c++17",
                "-O2",
                "-fPIC",
                "-U_FORTIFY_SOURCE",
                "-fno-strict-aliasing",
                f"-I{HERE}",
            ]
            compile_only = [*common, *options, "-c", "-x", "c++", "-", "-o", f"{work}/code.o"]
            subprocess.run(compile_only, input=source.encode(), check=True)
            linking = ["g++", "-shared", "-Wl,-Bsymbolic", f"{work}/code.o", *link, "-o", f"{work}/code.so"]
            subprocess.run(linking, check=True)
            Path(work, "code.so").replace(library)
    return str(library)


@cache
def _runtime():
    path = build((HERE / "runtime.cpp").read_text())
    library = ctypes.PyDLL(path)  # It keeps the GIL: the runtime serves one launch at a time.
    library.launch.restype = ctypes.c_char_p
    return path, library


class _Entry(ctypes.Structure):
    _fields_ = (("call", ctypes.c_void_p), ("parameters", ctypes.c_char_p))


class Kernel:
    def __init__(self, library, name, declaration):
        self.name = name
        self._entry = _Entry.in_dll(library, f"{name}_entry")
        # The types are the compiler's own view of the signature.
        self.types = re.findall("...", self._entry.parameters.decode())
        self._declared = declaration.split(",")

    def launch(self, grid, block, arguments, first_block=(0, 0, 0)):
        """Arguments are NumPy scalars, arrays and None. Returns the bytes read from and written to arrays."""
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        if min(*grid, *block) < 1 or max(grid[1:]) > 65535 or np.prod(block) > 1024:
            raise KernelFault(f"{self.name} cannot be launched with {grid} blocks of {block}")
        self._check(arguments)
        values = [_by_value(argument) for argument in arguments]
        pointers = np.array([value.ctypes.data for value in values], np.uint64)
        given = [(a, d) for a, d in zip(arguments, self._declared, strict=True) if isinstance(a, np.ndarray)]
        writable = [array for array, declared in given if "const" not in declared]
        arrays = writable + [array for array, declared in given if "const" in declared]
        ranges = np.array([(a.ctypes.data, a.ctypes.data + a.nbytes) for a in arrays], np.uint64)
        shapes, traffic = np.array([grid, block, first_block], np.uint32), np.zeros(2, np.int64)
        fault = _runtime()[1].launch(
            ctypes.byref(self._entry),
            *(
                pointers.ctypes,
                ranges.ctypes,
                len(ranges),
                len(writable),
                *(shape.ctypes for shape in shapes),
                traffic.ctypes,
            ),
        )
        if fault:
            raise KernelFault(f"{self.name}: {fault.decode()}")
        return tuple(traffic.tolist())

    def _check(self, arguments):
        if len(arguments) != len(self.types):
            raise KernelFault(f"{self.name} takes {len(self.types)} arguments, not {len(arguments)}")
        for argument, expected, declared in zip(arguments, self.types, self._declared, strict=True):
            if argument is None:
                given = expected[:2] + "*"
            else:  # Python's own numbers arrive as double and long long.
                given = np.asarray(argument).dtype.str[1:] + (
                    "*" if isinstance(argument, np.ndarray) else " "
                )
            if given != expected:
                raise KernelFault(
                    f"{self.name}: the argument type of `{declared.strip()}` is given as {given}"
                )
        arrays = [(a, d) for a, d in zip(arguments, self._declared, strict=True) if isinstance(a, np.ndarray)]
        for number, (array, declared) in enumerate(arrays):
            if not array.flags.c_contiguous:
                raise KernelFault(f"{self.name}: a kernel sees no strides, but `{declared.strip()}` has some")
            for other, other_declared in arrays[:number]:
                written = "const" not in declared or "const" not in other_declared
                if (
                    written
                    and "__restrict__" in declared + other_declared
                    and np.may_share_memory(array, other)
                ):
                    raise KernelFault(
                        f"{self.name}: `{declared.strip()}` overlaps `{other_declared.strip()}`"
                    )


def _by_value(argument):
    if argument is None or isinstance(argument, np.ndarray):
        return np.array(0 if argument is None else argument.ctypes.data, np.uint64)
    return np.array(argument)


@cache
def compile_cuda(source):
    """The kernels of this source, by name."""
    declarations = dict(re.findall(r"^KERNEL (\w+)\(([^)]*)\)", source, flags=re.MULTILINE))
    exports = "".join(f"EXPORT({name})\n" for name in declarations)
    library = ctypes.CDLL(build(f'#include "cuda_on_cpu.h"\n{source}\n{exports}', _CHECKED, (_runtime()[0],)))
    return {name: Kernel(library, name, declaration) for name, declaration in declarations.items()}

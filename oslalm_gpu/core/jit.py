"""The two ways in which we compile with Numba."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.misc.appdirs import AppDirs

from .folders import try_writing
from .messages import note

# Without Numba's runtime there is no reference counting in the inner loops, and no allocation either.
_SHARED = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point. It releases the GIL, cannot allocate, and is cached on disk where that is possible.

    Numba renews the cache only when the kernel's own file changes. After editing a file of inlined
    helpers, run ``make clean``.
    """
    asked = numba.config.CACHE_DIR
    if (folder := _cache_folder(asked, Path(inspect.getfile(function)).parent)) is not None:
        numba.config.CACHE_DIR = folder
        try:
            with suppress(RuntimeError):  # Numba has found no place after all.
                return numba.njit(cache=True, nogil=True, **_SHARED)(function)
        finally:
            numba.config.CACHE_DIR = asked  # It is also that of the user's own functions.
    return numba.njit(nogil=True, **_SHARED)(function)


@cache
def _cache_folder(asked: str, source: Path) -> str | None:
    """The first of Numba's places that can be written, as its CACHE_DIR: "" means beside the source.

    Numba would try them with ``tempfile``, which on Windows never gives up.
    """
    users = AppDirs(appname="numba", appauthor=False).user_cache_dir
    for setting in dict.fromkeys((asked, "", users)):
        folder = Path(setting) if setting else source / "__pycache__"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try_writing(folder)
            return setting
    return None


def inline(function: Callable[..., Any]) -> Any:
    """A helper that LLVM inlines, so that its constant arguments select and unroll its code."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_SHARED)(function)


class _FirstCompile(event.Listener):
    """Explains the wait, once. Numba sends this event only when its cache has nothing."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("oslalm_gpu."):
            self.said = True
            note(
                "Compiling kernels for this processor. This takes under a minute, and later runs reuse them.",
                passing=True,
            )

    def on_end(self, happening: Any) -> None: ...


event.register("numba:compile", _FirstCompile())

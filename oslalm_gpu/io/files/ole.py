"""OLE compound files, whose streams hold little-endian arrays."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .parsing import parsing


class Streams:
    """Names match in any case."""

    def __init__(self, path: Path, kind: str, file: Any) -> None:
        self._path, self._kind, self._file, self._size = path, kind, file, path.stat().st_size

    @contextmanager
    def reopened(self) -> Iterator["Streams"]:
        """For use after ``opening`` has ended. It keeps the table of sectors, which olefile reads in a time
        that grows with the square of the file's size."""
        file = copy(self._file)
        with parsing(self._path, self._kind):
            file.fp = self._path.open("rb")
        with file.fp:
            yield Streams(self._path, self._kind, file)

    def __contains__(self, name: str) -> bool:
        return self._file.exists(name)

    def count_streams(self, storages: str) -> int:
        """In the storages at the top whose names match this pattern."""
        return sum(bool(re.fullmatch(storages, name[0], re.IGNORECASE)) for name in self._file.listdir())

    def size(self, name: str) -> int:
        return self._file.get_size(name) if name in self else 0

    def array(self, name: str, dtype: Any) -> NDArray[Any]:
        """Empty for a stream that is absent."""
        with parsing(self._path, self._kind):
            size, dtype = self.size(name), np.dtype(dtype)
            # olefile would follow a damaged chain of sectors for as long as the stated size.
            if max(size, self._file.root.size) > self._size:
                raise EOFError(f"{name} claims more bytes than the file has")
            data = self._file.openstream(name).read() if size else b""
            if len(data) < size:
                raise EOFError(f"{name} ends too early")
            return np.frombuffer(data, dtype, size // dtype.itemsize)

    def first(self, name: str, dtype: Any) -> Any:
        """None for a stream that is absent, and for NaN."""
        values = self.array(name, dtype)
        return values[0].item() if len(values) and np.isfinite(values[0]) else None


@contextmanager
def opening(path: Path, kind: str) -> Iterator[Streams]:
    import olefile

    with parsing(path, kind):
        stream = path.open("rb")
    with stream:
        with parsing(path, kind):
            file = olefile.OleFileIO(stream)
        yield Streams(path, kind, file)

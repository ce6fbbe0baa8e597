"""Messages and progress on standard error: a bar on a terminal or in a notebook, and lines in a log."""

import codecs
import io
import logging
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from time import monotonic
from typing import Any

from .messages import Listener

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_REDRAWS = 0.2
_BAR_WIDTH = 30
_SIGNS = {"−": "-", "–": "-", "×": "x", "·": "*", "…": "...", "→": "->", "≤": "<=", "≥": ">=", "≈": "~"}
_SIGNS |= {"°": " deg", "µ": "u", "²": "^2", "³": "^3", "‰": "per mille"}
"""Those of our own texts, for a code page that lacks them."""


def survive_any_code_page() -> None:
    """Make both standard streams spell out what their encoding lacks. On Windows a pipe or a file gets the
    ANSI code page, which its reader expects too, so the encoding stays."""
    codecs.register_error("oslalm-spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="oslalm-spell-out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    greek = unicodedata.name(letter, "").partition("GREEK SMALL LETTER ")[2].lower()
    return _SIGNS.get(letter) or greek or ascii(letter)[1:-1], error.start + 1


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text
    )


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class PlainLines(Listener):
    def __init__(self) -> None:
        self._tasks: dict[str, tuple[float, float]] = {}
        self._last_line = monotonic()
        self._lock = Lock()

    def _print(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        self._last_line = monotonic()
        self._print(printable(text))

    def warning(self, text: str) -> None:
        self.note(f"Warning: {text}")

    def progress(self, task: str, done: float, total: float) -> None:
        with self._lock:
            started, first = self._tasks.setdefault(task, (monotonic(), done))
            if done >= total:
                del self._tasks[task]
                self._finish(task)
            else:
                left = (monotonic() - started) * (total - done) / (done - first) if done > first else None
                self._show(task, done / total, "" if left is None else f"about {duration(left)} left")

    def _show(self, task: str, share: float, left: str) -> None:
        if left and monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self.note(f"{task}: {share:.0%}, {left}")

    def _finish(self, task: str) -> None: ...

    def close(self) -> None: ...


class Bars(PlainLines):
    def __init__(self) -> None:
        super().__init__()
        self._display: Any = None
        self._bars: dict[str, Any] = {}

    def _print(self, text: str) -> None:
        if self._display:
            self._display.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            super()._print(text)

    def _show(self, task: str, share: float, left: str) -> None:
        if not self._display:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn

            columns = "{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}"
            self._display = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._display.start()
        if task not in self._bars:
            self._bars[task] = self._display.add_task(task, total=1, left=left)
        self._display.update(self._bars[task], completed=share, left=left)

    def _finish(self, task: str) -> None:
        if task in self._bars:
            self._display.remove_task(self._bars.pop(task))
        if not self._bars:
            self.close()

    def close(self) -> None:
        if self._display:
            self._display.stop()
            self._display = None


class NotebookBar(PlainLines):
    """A notebook has no cursor to steer, but it does start a line again after a carriage return."""

    def __init__(self) -> None:
        super().__init__()
        self._shown, self._drawn = "", 0.0

    def _print(self, text: str) -> None:
        self.close()
        super()._print(text)

    def _show(self, task: str, share: float, left: str) -> None:
        if monotonic() - self._drawn > _SECONDS_BETWEEN_REDRAWS:
            self._drawn = monotonic()
            self._redraw(f"{task} {'█' * round(share * _BAR_WIDTH):░<{_BAR_WIDTH}} {share:.0%} {left}")

    def _redraw(self, line: str) -> None:
        print(line.ljust(len(self._shown)), end="\r", file=sys.stderr, flush=True)
        self._shown = line

    def close(self) -> None:
        if self._shown:
            self._redraw("")


@contextmanager
def open_terminal() -> Iterator[Listener]:
    terminal = (
        Bars() if sys.stderr.isatty() else NotebookBar() if "ipykernel" in sys.modules else PlainLines()
    )
    # Without any handler, logging would print each warning a second time.
    log, silence = logging.getLogger("oslalm_gpu"), logging.NullHandler()
    log.addHandler(silence)
    try:
        yield terminal
    finally:
        log.removeHandler(silence)
        terminal.close()

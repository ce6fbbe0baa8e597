"""How the library talks while it works: notes, warnings and progress, sent to whoever listens."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Self

_log = logging.getLogger("oslalm_gpu")


class Message(str):
    """A text for people, with what a program needs to act on it."""

    code: str
    """What kind of thing is said. It stays when the wording changes."""
    remedy: Mapping[str, Any]
    """The option values that would mend it, if any would."""

    def __new__(cls, text: str, code: str = "", remedy: Mapping[str, Any] | None = None) -> Self:
        """A ``text`` that is a message already keeps what is not given anew."""
        message = super().__new__(cls, text)
        message.code = code or getattr(text, "code", "")
        message.remedy = dict(remedy or getattr(text, "remedy", {}))
        return message


class Listener:
    """Override the events of interest."""

    def note(self, text: str) -> None: ...

    def remark(self, text: str) -> None:
        """A note in passing."""
        self.note(text)

    def warning(self, text: Message) -> None: ...

    def progress(self, task: str, done: float, total: float) -> None: ...


@dataclass
class Transcript(Listener):
    """Keeps what was said."""

    notes: list[str] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def remark(self, text: str) -> None: ...

    def warning(self, text: Message) -> None:
        self.warnings.append(text)


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())
_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def listening(listener: Listener, *, alone: bool = False) -> Iterator[None]:
    """``alone`` keeps what is said from those who were listening before."""
    token = _listeners.set((listener,) if alone else (*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


@dataclass
class _InPassing(Listener):
    listener: Listener

    def note(self, text: str) -> None:
        self.listener.remark(text)

    def progress(self, task: str, done: float, total: float) -> None:
        self.listener.progress(task, done, total)


@contextmanager
def held_back(*, in_passing: bool = False) -> Iterator[Transcript]:
    """Keep what is said from listeners and from the log, to be said later or not at all.

    ``in_passing`` still shows notes and progress as they come.
    """

    def passes(record: logging.LogRecord) -> bool:
        return in_passing and record.levelno < logging.WARNING

    heard = Transcript()
    token = _listeners.set((heard, *map(_InPassing, _listeners.get() if in_passing else ())))
    _log.addFilter(passes)
    try:
        yield heard
    finally:
        _log.removeFilter(passes)
        _listeners.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Silence an inner job, such as a trial reconstruction, whose messages would mislead."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def note(text: str, *, passing: bool = False) -> None:
    """Say what was chosen, assumed or corrected. A ``passing`` remark is shown but not kept."""
    if not _muted.get():
        _log.info("%s", text)
        for listener in _listeners.get():
            (listener.remark if passing else listener.note)(text)


def warn(text: str, code: str = "", remedy: Mapping[str, Any] | None = None) -> None:
    """Say that the result may be wrong, and what to do. See ``Message`` for the other two."""
    if not _muted.get():
        _log.warning("%s", text)
        for listener in _listeners.get():
            listener.warning(Message(text, code, remedy))


def progress(task: str, done: float, total: float) -> None:
    """Say how far a task has come. It ends when ``done`` reaches ``total``."""
    if not _muted.get():
        for listener in _listeners.get():
            listener.progress(task, done, total)

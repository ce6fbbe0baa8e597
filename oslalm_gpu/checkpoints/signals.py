"""Ctrl-C and its like, put off until the work in hand is safe."""

import signal
from contextlib import suppress
from threading import current_thread, main_thread
from typing import Any

from ..core.communicator import Communicator
from ..core.messages import note

# Windows never sends SIGTERM. Ctrl-Break is SIGBREAK there.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


class Signals:
    def __init__(self, communicator: Communicator) -> None:
        self._communicator, self._caught, self._doing = communicator, 0, ""
        self._handlers: dict[signal.Signals, Any] = {}
        self.stopped_by: signal.Signals | None = None

    def watch(self, doing: str) -> None:
        """``doing`` is what the user is told comes first."""
        self._doing = doing
        if current_thread() is main_thread() and not self._handlers:
            self._handlers = {number: signal.signal(number, self._catch) for number in _SIGNALS}

    def release(self) -> None:
        while self._handlers:
            number, handler = self._handlers.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _catch(self, number: int, frame: object) -> None:
        self._caught = number
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        with suppress(RuntimeError):  # The signal may have come in the middle of another message.
            note(f"{self._doing} A second signal ends it at once.", passing=True)

    def must_stop(self) -> bool:
        """Whether any rank has had a signal."""
        if self._communicator.any(bool(self._caught)):
            self.stopped_by = signal.Signals(max(self._communicator.gather(self._caught)))
        return self.stopped_by is not None

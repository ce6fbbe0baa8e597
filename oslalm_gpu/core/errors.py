"""The failures that the command line reports as a message, without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message gives the file, the cause and the remedy."""


class NoRoomError(InputError):
    """A job that is too large for a memory."""

    def __init__(self, text: str, cause: str = "") -> None:
        super().__init__(text)
        self.cause = cause
        """The text without its advice."""


class RunError(RuntimeError):
    """A run that could not finish, such as a full disk or a failing device (exit status 1)."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file in front of any InputError that does not start with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from error


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one as its remedy."""
    names = sorted(known)
    nearest = get_close_matches(name.lower().replace("-", "_"), names, n=1, cutoff=0.5)
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Use one of: {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}. {remedy}")

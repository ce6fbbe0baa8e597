"""The one place that decodes text files."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from .limits import MOST_TEXT_BYTES
from .parsing import parsing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLACEHOLDER = re.compile(
    r"[-+]?nan|n[/.]?a\.?|#n/?[av]|#[a-z/0]+[!?]|none|null|unknown|undefined|missing|[-?]{1,2}", re.IGNORECASE
)
_TOML_STRING = re.compile(r"""#.*|'[^'\n]*'|"(?:[^"\\\n]|\\.)*\"""")
_DELIBERATE_ESCAPE = re.compile(r'\\(\\|"|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a Western code page, with plain line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:64:2].count(0), data[1:64:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:64]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a")).replace("\xa0", " ")


def is_placeholder(text: str) -> bool:
    """Whether this is what people, programs and spreadsheets write where they have no number."""
    return bool(_PLACEHOLDER.fullmatch(text.strip()))


def read_text(path: str | os.PathLike[str]) -> str:
    with parsing(Path(path), "text"), Path(path).open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > MOST_TEXT_BYTES:
            raise InputError(f"over {MOST_TEXT_BYTES >> 20} MiB is too long for a text file. Check the name.")
        text = decode(file.read(size if Path(path).is_file() else MOST_TEXT_BYTES))  # A pipe has no size.
        if "\0" in text:
            raise InputError("this is binary data, where text is expected. Check the name.")
    return text


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = _TOML_STRING.sub(_keep_backslashes, read_text(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        remedy = "Write key = value, with text in straight quotes."
        if re.search(r"=\s*-?\d+,\d", line):
            remedy = "Write numbers with a decimal point."
        quoted = f": {line[:80]!r}" if line else ""
        raise InputError(f"{path}: not valid TOML. {error}{quoted}. {remedy}") from None


def _keep_backslashes(found: re.Match[str]) -> str:
    r"""No key takes a tab or a line break, so "scans\new\t1.tif" can only be a Windows path."""
    text = found[0]
    is_path = text.startswith('"') and "\\" in _DELIBERATE_ESCAPE.sub("", text)
    return text.replace("\\", "\\\\") if is_path else text

"""What a program may rely on: the public names with their parameters, the flags and the config keys.

At each release, record it: python -m tests.support.surface > tests/data/COMMIT/surface.json
"""

import dataclasses
import inspect
import json
from importlib import import_module
from importlib.util import find_spec

import typer

import oslalm_gpu
from oslalm_gpu import prepare
from oslalm_gpu.cli.flags import GROUPS
from oslalm_gpu.cli.main import app

ABSENT = () if find_spec("torch") else ("oslalm_gpu.torch",)
MODULES = [oslalm_gpu, prepare, *([] if ABSENT else [import_module("oslalm_gpu.torch")])]


def parameters(function):
    """Each as its name, with = after it if it has a default; * stands before those given by keyword only."""
    found = []
    for part in inspect.signature(function).parameters.values():
        if part.kind == part.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        stars = {part.VAR_POSITIONAL: "*", part.VAR_KEYWORD: "**"}.get(part.kind, "")
        found.append(stars + part.name + "=" * (part.default is not part.empty))
    if "__signature__" in getattr(function, "__dict__", ()):  # It spells out what the function collects.
        found.append("**" + inspect.getargs(function.__code__).varkw)
    return " ".join(found)


def members(name, value):
    yield name, "" if inspect.isclass(value) and issubclass(value, Exception) else parameters(value)
    if not inspect.isclass(value) or issubclass(value, Exception):
        return
    for spec in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        yield f"{name}.{spec.name}", ""
    for member in dir(value):
        if not member.startswith("_") or member == "__getitem__":
            attribute = getattr(value, member)
            yield f"{name}.{member}", parameters(attribute) if callable(attribute) else ""


def surface():
    names = {}
    for module in MODULES:
        for name in module.__all__:
            names |= members(f"{module.__name__}.{name}", getattr(module, name))
    flags = {
        f"{command} {word}": 0 if getattr(part, "is_flag", False) else part.nargs
        for command, described in typer.main.get_command(app).commands.items()
        for part in described.params
        for word in (*part.opts, *part.secondary_opts)
    }
    keys = {name: spec_words(kind) for group in GROUPS for name, kind in group.kinds().items()}
    return {"names": names, "flags": flags, "keys": keys}


def spec_words(kind):
    """The words that an option takes, such as auto."""
    parts = getattr(kind, "__args__", ())
    return [word for part in parts for word in ([part] if isinstance(part, str) else spec_words(part))]


if __name__ == "__main__":
    assert not ABSENT, "a release is recorded with PyTorch installed"
    print(json.dumps(surface(), indent=0))

"""One definition for a flag, a config key and a Python keyword: a field of a frozen dataclass.

The command line imports every such dataclass to build its flags, so their modules stay free of NumPy.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Self, Union, cast, get_args, get_origin, get_type_hints

from .errors import InputError, unknown

Changes = dict[str, Any]
"""Options by name, with new values."""


def option(
    default: Any,
    help: str,
    *,
    metavar: str | None = None,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
) -> Any:
    """A field with its help text and the limits of the numbers in it."""
    limits = {"minimum": minimum, "above": above, "maximum": maximum}
    return field(default=default, metadata={"help": help, "metavar": metavar, **limits})


@dataclass(frozen=True)
class Options:
    """Checks each field against its annotation and limits, and stores it in its plain Python type.

    Annotations may use bool, int, float, str, Path, Literal, Callable, tuples and unions of them. Numbers
    may arrive as text, as they do from a flag such as ``--axis-column 88.5``, which also takes ``auto``.
    A tuple of any length may arrive as comma-separated text, and a choice in any case.
    """

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, self.checked(spec.name, getattr(self, spec.name)))

    @classmethod
    def checked(cls, name: str, value: Any) -> Any:
        """One option's value in its plain type."""
        kind = cls.kinds()[name]
        try:
            value = _convert(value, kind)
        except (TypeError, ValueError, OverflowError):
            words = [word for part in alternatives(kind) for word in _words(part)]
            if isinstance(value, str) and len(words) > 2:
                raise unknown(name, value, words) from None
            raise InputError(f"{name} is {value!r:.60}; give {_describe(kind)}.") from None
        metadata = cls.__dataclass_fields__[name].metadata
        _check_limits(name, value, metadata)
        is_choice = kind is str and "|" in (metadata.get("metavar") or "")  # Such as cpu|cuda:N.
        return value.strip().lower() if is_choice else value

    @classmethod
    def kinds(cls) -> dict[str, Any]:
        """Each option's annotation, by name."""
        return _type_hints(cast(Any, cls))

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        check_names(values, cls)
        return cls(**values)

    @classmethod
    def picked_from(cls, values: Mapping[str, Any]) -> Self:
        """Take this group's options out of a mapping that holds other groups' too."""
        return cls(**{name: value for name, value in values.items() if name in cls.kinds()})

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((spec, getattr(self, spec.name)) for spec in fields(self))
        return {
            spec.name: value
            for spec, value in values
            if (value is not None if spec.default is None else value != spec.default)
        }


def check_names(values: Mapping[str, Any], *groups: type[Options]) -> None:
    known = [name for group in groups for name in group.kinds()]
    for name in values:
        if name not in known:
            raise unknown("key", name, known)


def alternatives(kind: Any) -> tuple[Any, ...]:
    """The members of a union, or the one type."""
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


@cache
def _type_hints(group: Any) -> dict[str, Any]:
    return get_type_hints(group)


def _words(kind: Any) -> tuple[str, ...]:
    return get_args(kind) if get_origin(kind) is Literal else ()


def _convert(value: Any, kind: Any) -> Any:
    if len(alternatives(kind)) > 1:
        for part in alternatives(kind):
            try:
                return _convert(value, part)
            except (TypeError, ValueError, OverflowError):
                continue
    elif get_origin(kind) is tuple:
        parts = get_args(kind)
        items = value.split(",") if isinstance(value, str) else list(value)
        parts = parts[:1] * len(items) if parts[-1] is Ellipsis else parts
        return tuple(_convert(item, part) for item, part in zip(items, parts, strict=True))
    elif kind is Any or (kind is NoneType and value is None):
        return value
    elif get_origin(kind) is Callable:
        if callable(value):
            return value
    elif isinstance(value, bool):
        if kind is bool:
            return value
    elif kind is int and isinstance(value, Integral | str):
        return int(value)
    elif kind is float and isinstance(value, Real | str) and not math.isnan(float(value)):
        return float(value)
    elif kind is Path and isinstance(value, str | os.PathLike):
        return Path(value)
    elif isinstance(value, str) and kind is str:
        return value
    elif isinstance(value, str) and (word := re.sub("[_ ]", "-", value.strip().lower())) in _words(kind):
        return word
    raise TypeError(kind)


def _describe(kind: Any) -> str:
    if len(alternatives(kind)) > 1:
        return " or ".join(_describe(part) for part in alternatives(kind) if part is not NoneType)
    if get_origin(kind) is tuple:
        parts = get_args(kind)
        count = "" if parts[-1] is Ellipsis else f"{len(parts)} "
        return f"a list of {count}values, each {_describe(parts[0])}"
    if get_origin(kind) is Callable:
        return "a function, from Python"
    names = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a path"}
    return names.get(kind) or " or ".join(map(repr, _words(kind)))


def _check_limits(name: str, value: Any, limits: Mapping[str, Any]) -> None:
    minimum, above, maximum = (limits.get(key) for key in ("minimum", "above", "maximum"))
    for number in value if isinstance(value, tuple) else (value,):
        if isinstance(number, bool) or not isinstance(number, int | float):
            continue
        # Infinity passes only where a limit names it.
        if isinstance(number, float) and math.isinf(number) and number not in (minimum, maximum):
            raise InputError(f"{name} is {value}; give a finite number.")
        if minimum is not None and number < minimum:
            raise InputError(f"{name} is {value}; give at least {minimum:g}.")
        if above is not None and number <= above:
            raise InputError(f"{name} is {value}; give more than {above:g}.")
        if maximum is not None and number > maximum:
            raise InputError(f"{name} is {value}; give at most {maximum:g}.")

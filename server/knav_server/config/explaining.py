"""What is wrong with a configuration, in its own keys."""

import difflib
import reprlib
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from knav_server.config.tables import Config

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 80, 2


def explain(error: ValidationError) -> str:
    """Return one sentence on the most telling of a validation's errors."""
    # A misspelt key also makes the right one look missing, so it is the one to report.
    return _explain(min(error.errors(), key=lambda each: each["type"] != "extra_forbidden"))


def _explain(error: ErrorDetails) -> str:
    # <one> and <many> tell the two forms of a key apart, and are no part of its name.
    parts = [part for part in error["loc"] if part not in ("<one>", "<many>")]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{_shown(part)}" for part in parts).lstrip(".")
    if error["type"] == "extra_forbidden":
        *table, name = (part for part in error["loc"] if isinstance(part, str))

        def likeness(known: list[str]) -> float:
            return difflib.SequenceMatcher(None, name[:80].lower(), known[-1]).ratio() + 0.3 * (
                known[:-1] == table
            )

        if (nearest := ".".join(max(_keys(Config), key=likeness))) == key:
            return f"the key {key} is one name with a dot in it; nest its tables instead"
        return f"unknown key {key}; the nearest known one is {nearest}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key} {error['ctx']['error']}"
    if error["type"] == "too_long" and (most := error["ctx"]["max_length"]) > 3:
        return f"{key} has {len(error['input']):,} entries, more than the limit of {most:,}"
    if error["type"] == "model_type":
        return f"{key} must be a table"
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"{key} is a list of tables: write [[{key}]]"
    return f"{key} = {_SHORT.repr(error['input'])}: {error['msg'][0].lower()}{error['msg'][1:]}"


def _shown(name: str) -> str:
    return name if name.isprintable() and len(name) < 80 else _SHORT.repr(name)


def _keys(annotation: Any) -> Iterator[list[str]]:
    """Return the path of every key in a table and its subtables."""
    for inner in typing.get_args(annotation):
        yield from _keys(inner)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, key in annotation.model_fields.items():
            yield [name]
            yield from ([name, *rest] for rest in _keys(key.annotation))

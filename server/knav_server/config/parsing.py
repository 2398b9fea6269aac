"""TOML and JSON from anyone: tables within the limits, or one message."""

import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from knav.errors import InputError
from knav_server.system.files import BACKSLASH_HINT

MAX_DEPTH = 32
_TOO_DEEP = f"is nested deeper than the limit of {MAX_DEPTH} levels"
_TOO_LARGE = "holds a whole number of more than 64 bits"
# A string's end is optional, so that one which lacks it is passed over only once.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)
_LONG_KEY = re.compile(rf"(?:\.[\w\t -]++){{{MAX_DEPTH}}}")


class NotTomlError(InputError):
    """The syntax is wrong, as opposed to the size."""


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML text. Raises InputError, with a hint at the likely slip."""
    # tomllib's time and memory grow with the square of a dotted key's length.
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub("_", text)):
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise NotTomlError(f"not valid TOML: {error!s:.200}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError(_TOO_LARGE) from None


def parse_json(text: str) -> Any:
    """Parse JSON text. Raises InputError."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError(_TOO_LARGE) from None


def as_tables(given: Mapping[str, Any]) -> dict[str, Any]:
    """Copy a program's dictionary, with its paths, tuples and NumPy values as TOML would give them."""

    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        raise TypeError(f"{value!r:.80} is no number, text, path, list or dictionary")

    try:
        return dict(json.loads(json.dumps(given, default=plain)))
    except RecursionError:
        raise InputError(f"the configuration {_TOO_DEEP}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"the configuration holds what a TOML file could not: {error}") from None


def check_size(value: object) -> None:
    """Refuse what would later be too deep to copy, or too long to print."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        if any(isinstance(each, int) and each.bit_length() > 64 for each in level):
            raise InputError(_TOO_LARGE)
        nested = (each for each in level if isinstance(each, dict | list))
        level = [inner for each in nested for inner in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise InputError(_TOO_DEEP)


def _hint(text: str, message: str) -> str:
    """Return the line that tomllib blames, and the likely slip in it."""
    place = re.search(r"\(at line (\d+), column (\d+)\)$", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    start = max(0, int(place[2]) - 80) if place else 0
    line = line[start : start + 160]
    bare, shown = _STRING_OR_COMMENT.sub("", line), f", in {line.strip()!r}".replace("\\\\", "\\")
    if "\\" in bare or any(s.startswith('"') and "\\" in s for s in _STRING_OR_COMMENT.findall(line)):
        return f"{shown}; {BACKSLASH_HINT}"
    if odd := re.search(r"[^\w\t -~]", bare):
        name = unicodedata.name(odd[0], "control character").lower()
        return f"{shown}; it holds a {name} (U+{ord(odd[0]):04X}), where TOML takes only ASCII signs"
    if re.search(r"= *[-+]?\d+,\d", bare):
        return f"{shown}; write decimals with a point"
    return shown

"""Text files and numbers, as people type them and spreadsheets save them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from knav.errors import InputError
from knav.text import Errors, decode_text

_ASCII = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d", "-"))
_ASCII |= {ord(sign) + 0xFEE0: sign for sign in "+.0123456789"}  # full width, from East Asian keyboards
_ZERO_BYTES = "as a binary file, UTF-32, or UTF-16 without a byte-order mark does; save the file as UTF-8"
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?nan", re.I)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([ '\u2019.,])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.I)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""Its mark could be that of decimals or of thousands."""
# Excel's are translated, but stay in capitals. LibreOffice adds numbered ones.
ERROR_CELL = re.compile(
    r"#[^\sa-z\d,;#!?][^\sa-z,;!?]*[!?]|#{2,}|#(?:N/[ABDV]|NV|GETTING_DATA)|Err:\d{3}"
    r"|(?i:#(?:n/a|div/0!|value!|ref!|name\?|num!|null!))"
)
"""What a spreadsheet writes for a failed formula, or for a number wider than its column."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Report bad input within the context under a file's name, or a line's."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_text(path: Path, most_mib: int, *, errors: Errors = "replace") -> str:
    """Read a plain text file of a limited size. `errors` is as for `decode_text`."""
    with path.open("rb") as file:
        raw = b"".join(islice(iter(lambda: file.read(1 << 20), b""), most_mib + 1))
    if len(raw) > most_mib << 20:
        raise InputError(f"is larger than the limit of {most_mib} MiB")
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"{\\rtf")):
        raise InputError("is a workbook, a document or compressed; save it as plain text")
    # Some programs pad a file with zeros, or end it with DOS's end-of-file mark.
    text = decode_text(raw, errors=errors).rstrip("\0\x1a")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise InputError(f"line {line} holds a zero byte, {_ZERO_BYTES}")
    return text


class Numbers:
    """Reads the numbers of one table, whose cells show whether its decimal mark is a comma."""

    def __init__(self, cells: Iterable[str] = ()) -> None:
        marked = (cell.translate(_ASCII) for cell in cells if "," in cell or "." in cell)
        clear = (cell for cell in marked if not _EITHER.fullmatch(cell))
        self._has_commas = {"," in cell for cell in clear if _COMMA.fullmatch(cell) or "," not in cell} == {
            True
        }

    def __call__(self, cell: str, what: str = "the value") -> float:
        """Return a cell's number, which is NaN only if the cell says so. Raises InputError."""
        text = cell if cell.isascii() else cell.translate(_ASCII)
        if ("." if self._has_commas else ",") in text and _EITHER.fullmatch(text):
            mark = "point" if self._has_commas else "comma"
            raise InputError(
                f"the {mark} in {cell!r} could mark decimals or thousands; write decimals with a point "
                "throughout, and no mark for thousands"
            )
        if _PLAIN.fullmatch(text):
            return float(text)
        if _COMMA.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
        kind = "a spreadsheet's error" if ERROR_CELL.fullmatch(cell) else "not a plain number"
        raise InputError(f"{what} {cell[:40]!r} is {kind}")

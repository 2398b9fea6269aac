"""Tables in text files: under a header row, or of numbers alone."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path

from knav.errors import InputError
from knav.text import Errors, plain_spaces, tidy
from knav_server.formats.typed import ERROR_CELL, Numbers, read_text

MAX_ROWS = 250_000
_MAX_MIB, _MAX_LINE_MIB = 64, 1
_MAX_LINES = 1 << 21
"""A spreadsheet may save all of its 2²⁰ rows, most of them empty."""
_MAX_NUMBERS = 9 * MAX_ROWS
_HEADER_LINES, _HEADER_LENGTH = 1000, 1 << 17
"""A header is looked for in this many lines and characters. `csv` takes no longer cell."""
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_NUMBER = r"[-+\u2212]?[.,]?\d[-+\d.,eE]*+"
_FAILED_ROW = re.compile(
    rf"(?!#+(?:[\s,;]|$))(?:{ERROR_CELL.pattern})(?:[\s,;]|$)"
    rf"|#[^\sa-z\d,;]+(?:[\t,;] *{_NUMBER}|(?: +{_NUMBER}){{2,}} *$)"
)
"""A row that begins as a comment does, but with a spreadsheet's error in place of a value."""


def read_lines(path: Path, *, errors: Errors = "replace") -> list[str]:
    """Read a table's lines, with plain spaces for all of Unicode's. `errors` is as for `decode_text`."""
    text = read_text(path, _MAX_MIB, errors=errors)
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"has more rows than the limit of {MAX_ROWS:,}")
    lines = plain_spaces(text).split("\n")
    if max(map(len, lines)) > _MAX_LINE_MIB << 20:
        raise InputError(f"has a line longer than the limit of {_MAX_LINE_MIB} MiB")
    if sum(1 for line in lines if line.strip('\t ,;"')) > MAX_ROWS + _HEADER_LINES:
        raise InputError(f"has more rows than the limit of {MAX_ROWS:,}")
    return lines


def _is_comment(text: str) -> bool:
    return text.startswith("#") and not _FAILED_ROW.match(text)


@dataclass(frozen=True)
class Table:
    """A header row, and the lines of its file."""

    headings: list[str]
    """The column headings as they were written."""
    names: list[str]
    """The headings in lower case, with `_` between words."""
    _lines: list[str]
    _first: int
    _delimiter: str

    def columns(self, *names: str) -> tuple[list[int], list[list[str]]]:
        """Return the rows' line numbers, and the cells of each named column."""
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"line {self._first}: two columns are named {twice[0]}")
        places, numbers = [self.names.index(name) for name in names], []
        found: list[list[str]] = [[] for _ in names]
        firsts = []
        for number, row in self._rows():
            numbers.append(number)
            firsts.append(row[0].strip().casefold())
            for cells, place in zip(found, places, strict=True):
                cells.append(tidy(row[place]) if place < len(row) else "")
        if not numbers:
            raise InputError("holds no rows under its header")
        if 0 not in places and firsts[-1] in _SUMMARIES and firsts.count(firsts[-1]) == 1:
            raise InputError(f"line {numbers[-1]}: the row {firsts[-1]!r} sums up the others; delete it")
        if len(numbers) > MAX_ROWS:
            raise InputError(f"has more rows than the limit of {MAX_ROWS:,}")
        return numbers, found

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        below = ("" if _is_comment(line.lstrip(" ")) else line for line in self._lines[self._first :])
        spaced = self._delimiter == " "
        reader = csv.reader(
            (f"{line.expandtabs(1).strip() if spaced else line}\n" for line in below),
            delimiter=self._delimiter,
            skipinitialspace=True,
        )
        number = self._first + 1
        try:
            for row in reader:
                end = self._first + reader.line_num
                # A cell may hold line breaks, but not what would be rows if its quote were closed.
                if any(self._is_row(line) for line in self._lines[number:end]):
                    raise InputError(f"line {number}: a quote is not closed")
                if "".join(row[len(self.names) :]).strip():
                    line = self._lines[number - 1]
                    raise InputError(f"line {number}: {line[:60]!r} has more cells than the header")
                if "".join(row).strip():
                    yield number, row
                number = end + 1
        except csv.Error:
            raise InputError(f"line {number}: a quote is not closed, or a cell is too long") from None

    def _is_row(self, line: str) -> bool:
        return line.count(self._delimiter) >= len(self.names) - 1 and any(map(str.isdigit, line))


def find_table(lines: list[str], is_header: Callable[[list[str]], bool]) -> Table | None:
    """Return the table under the first row whose names suit. A comment serves if no other row does."""
    ends = accumulate(map(len, lines[:_HEADER_LINES]))
    top = list(enumerate(lines[: sum(end < _HEADER_LENGTH for end in ends)], 1))
    worded = [(number, line) for number, line in top if re.search("[a-df-z]", line, re.I)]
    for number, line in sorted(worded, key=lambda each: _is_comment(each[1].lstrip())):
        text = re.sub(r"^ *#+ *(?=[^\W\d])", "", line)
        for delimiter in "\t;, ":
            if delimiter in text:
                cut = text.expandtabs(1).strip() if delimiter == " " else text
                headings = [
                    tidy(cell) for cell in next(csv.reader([cut], delimiter=delimiter, skipinitialspace=True))
                ]
                names = ["_".join(re.findall(r"[^\W_]+", cell.casefold())) for cell in headings]
                if is_header(names):
                    for above, other in top:
                        if above < number and re.match(rf" *{_NUMBER}{delimiter} *{_NUMBER}", other):
                            raise InputError(f"line {above}: {other[:60]!r} stands above the header")
                    return Table(headings, names, lines, number, delimiter)
    return None


def number_rows(lines: list[str]) -> dict[int, list[float]]:
    """Return the rows of a table without a header, by line number.

    Any usual mark may separate the numbers.
    """
    kept = {}
    for number, line in enumerate(lines, 1):
        if "#" in line:
            starts = (match.start() for match in islice(re.finditer(r"(?<!#)#", line), 100))
            line = line[: next((at for at in starts if _is_comment(line[at:])), None)]
        if line.strip('\t ,;"'):
            kept[number] = line
    # A comma is a decimal mark only where something else parts the numbers.
    text = "\n".join(kept.values())
    decimal = re.search(r'\d"?[ \t;]+"?[-+\u2212.\d]', text) and not re.search(r",[^\s;,]*,", text)
    cell = re.compile(r'"([^"\s]*)"|([^\s;"]+)' if decimal else r'"([^"\s]*)"|([^\s;,"]+)')
    rows, count = {}, 0
    for number, line in kept.items():
        cells = (quoted or bare.rstrip(",") for quoted, bare in cell.findall(line))
        rows[number] = list(filter(None, cells))
        if (count := count + len(rows[number])) > _MAX_NUMBERS or len(rows) > MAX_ROWS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} rows or {_MAX_NUMBERS:,} numbers")
    read, found = Numbers(each for row in rows.values() for each in row), {}
    try:
        for number, row in rows.items():
            found[number] = [read(each) for each in row]
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
    return found

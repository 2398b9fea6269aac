"""knav's own result files: TSV tables, and JSON that carries a format version."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from knav import __version__
from knav_server.system.files import printable, write_text

MISSING = "n/a"


def write_json(path: Path, version: int, facts: Mapping[str, object]) -> None:
    """Write a JSON file with the versions of its format and of knav. Raises OSError."""
    stamped = {"format_version": version, "knav_version": __version__, **facts}
    write_text(path, json.dumps(stamped, indent=2) + "\n")


def text_cell(text: str, *, is_heading: bool = False) -> str:
    """Return someone's text as one cell of a TSV table, which a spreadsheet will not take for a formula.

    Programs look a heading up as it was given, so one that merely begins with a sign is left as it is.
    """
    text = printable(text)
    if re.match(r"\s*([=@]|[-+].*[(|!])" if is_heading else r"\s*[-+=@]", text, re.DOTALL):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'["\t\r\n]', text) else text


class TableFile:
    """A new table, written row by row. It ends with a whole row even if the disk fills. Raises OSError."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._file, self._columns, self._size = path.open("xb", buffering=0), columns, 0
        try:
            self._append("\t".join(text_cell(name, is_heading=True) for name in columns))
        except OSError:
            self.close()
            path.unlink()
            raise

    def add(self, cells: Mapping[str, object]) -> None:
        values = (cells[column] for column in self._columns)
        self._append(
            "\t".join(f"{value:.9g}" if isinstance(value, float) else str(value) for value in values)
        )

    def close(self) -> None:
        with suppress(OSError):  # nothing is buffered, so any fault has been raised
            self._file.close()

    def _append(self, line: str) -> None:
        unwritten = encoded = f"{line}\n".encode()
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._file.seek(self._size))
            raise
        self._size += len(encoded)

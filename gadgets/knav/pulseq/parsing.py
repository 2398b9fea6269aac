"""The text of a Pulseq file, in formats 1.2 to 1.5.

PyPulseq 1.5 reads neither rotations nor unknown labels and extensions, and takes too long over a long file.
"""

import hashlib
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.tables import Rows, SequenceTables
from knav.text import decode_text

_LARGEST = 1e12
"""No amplitude, time or id comes near it, and products of such numbers stay finite."""
_HEADING = re.compile(r"\n[ \t]*(?:\[|extension[ \t])")
_SHAPE = re.compile(r"shape_id[ \t]+(\d{1,10})\s+num_samples[ \t]+(\d{1,10})\s", re.ASCII)
_RASTERS = ("GradientRasterTime", "RadiofrequencyRasterTime", "BlockDurationRaster")
_SECTIONS = {
    *("[VERSION]", "[DEFINITIONS]", "[BLOCKS]", "[RF]", "[GRADIENTS]", "[TRAP]", "[ADC]"),
    *("[DELAYS]", "[EXTENSIONS]", "[SHAPES]", "[SIGNATURE]"),
}

# A row's columns: i is an integer, f a number, u microseconds, n nanoseconds, w a word and r the rest of
# the line. What the format lacks is filled in: 0 with zero, ? with NaN, and U with the undefined use. They
# are listed by the first minor version.
_LAYOUTS = {
    "[RF]": {5: "fiiiuuffffw", 4: "fiii?u00ffU", 2: "fii0?u00ffU"},
    "[GRADIENTS]": {5: "fffiiu", 4: "f??iiu", 2: "f??i0u"},
    "[TRAP]": {2: "fuuuu"},
    "[ADC]": {5: "inuffffi", 2: "inu00ff0"},
    "[DELAYS]": {2: "u"},
    "[EXTENSIONS]": {2: "iii"},
}
_EXTENSIONS = {"LABELSET": "iw", "LABELINC": "iw", "TRIGGERS": "iiuu", "ROTATIONS": "ffff", "DELAYS": "iffr"}
_WITHOUT_VALUES = ("RF_SHIMS",)
"""These extensions change no readout, so their values are not read."""
_FILLED = {"0": 0, "?": math.nan, "U": "u"}
_SCALES = {"f": 1.0, "u": 1e-6, "n": 1e-9}


def parse(content: bytes) -> SequenceTables:
    """Return the tables of a file's content. Raises InputError."""
    if content.startswith(b"\x01pulseq"):
        raise InputError("is a binary Pulseq file; write it as text")
    pieces = split(text := decode_text(content))
    sections = {name: piece.partition("\n")[2] for name, piece in pieces.items() if name}
    minor = (version := _version(sections))[1]
    if unknown := [name for name in sections if name.startswith("[") and name not in _SECTIONS]:
        raise InputError(f"has the section {unknown[0][:40]!r}, which Pulseq does not define")

    def rows(name: str) -> Rows:
        return _rows(name, sections.get(name, ""), _layout(name, minor))

    tables = SequenceTables(
        version=version,
        definitions=_pairs(sections.get("[DEFINITIONS]", "")),
        has_implicit_durations=minor < 4,
        rf=rows("[RF]"),
        gradients=rows("[GRADIENTS]"),
        trapezoids=rows("[TRAP]"),
        adc=rows("[ADC]"),
        delays=rows("[DELAYS]") if minor < 4 else {},
        links=rows("[EXTENSIONS]"),
        shapes=_shapes(sections.get("[SHAPES]", "")),
        always_compressed=minor < 4,
    )
    if twice := tables.gradients.keys() & tables.trapezoids.keys():
        raise InputError(f"has gradient {min(twice)} in both [GRADIENTS] and [TRAP]")
    blocks = _blocks(sections.get("[BLOCKS]", ""), 7 if minor < 3 else 8)
    tables.blocks = blocks[:, 2:]
    if minor < 4:
        delays = {0: (0.0,)} | tables.delays
        if missing := set(blocks[:, 1].tolist()) - delays.keys():
            raise InputError(f"a block needs delay {min(missing)}, which the file lacks")
        tables.durations_s = np.array([delays[number][0] for number in blocks[:, 1].tolist()])
    else:
        tables.gradient_raster_s, tables.rf_raster_s, tables.block_raster_s = (
            _raster_s(tables, name) for name in _RASTERS
        )
        tables.durations_s = blocks[:, 1] * tables.block_raster_s
    _add_extensions(tables, sections)
    signature = _pairs(sections.get("[SIGNATURE]", "")) if minor >= 4 else {}  # not specified before
    # An editor or git may have changed the line ends since, which changes nothing that is played.
    if not (_is_signed(content, signature) or _is_signed(text.encode(), signature)):
        tables.notices.append("its signature does not match: it was changed after it was written")
    return tables


def split(text: str) -> dict[str, str]:
    """Return each section with its heading, by that heading. What comes before the first has an empty one."""
    starts = [found.start() for found in _HEADING.finditer("\n" + text)]
    pieces = {"": text[: starts[0] if starts else None]}
    for start, end in itertools.pairwise([*starts, len(text)]):
        heading = text[start:end].partition("\n")[0]
        name = " ".join(heading.partition("#")[0].split())
        if name in pieces:
            raise InputError(f"has {name[:40]!r} twice")
        pieces[name] = text[start:end]
    return pieces


def formatted(name: str, minor: int, number: int, row: tuple[Any, ...]) -> str:
    """Return a row of a section or an extension, as a file of that version has it."""
    words = [str(number)]
    for code, value in zip(_layout(name, minor), row, strict=True):
        if code not in _FILLED:
            words.append(value if code in "wr" else f"{value / _SCALES.get(code, 1):z.9g}")
    return " ".join(words)


def _layout(name: str, minor: int) -> str:
    return _EXTENSIONS.get(name) or next(layout for since, layout in _LAYOUTS[name].items() if minor >= since)


def _lines(body: str) -> Iterator[list[str]]:
    for line in body.split("\n"):
        if words := line.partition("#")[0].split():
            yield words


def _pairs(body: str) -> dict[str, list[str]]:
    return {key: values for key, *values in _lines(body)}


def _version(sections: dict[str, str]) -> tuple[int, ...]:
    version = _pairs(sections.get("[VERSION]", ""))
    major, minor, revision = ("".join(version.get(key, ()))[:12] for key in ("major", "minor", "revision"))
    if not (major and minor):
        raise InputError("is no Pulseq file: it has no [VERSION]")
    if major != "1" or minor not in ("2", "3", "4", "5"):
        raise InputError(f"is in Pulseq format {major}.{minor}.{revision}, and knav reads 1.2 to 1.5")
    return 1, int(minor), int("0" + re.split("[^0-9]", revision)[0])


def _raster_s(tables: SequenceTables, name: str) -> float:
    try:
        (raster_s,) = map(float, tables.definitions.get(name, ()))
    except ValueError:
        raster_s = math.nan
    if not 1e-10 <= raster_s <= 1e-2:
        raise InputError(f"needs the definition {name}, in seconds")
    return raster_s


def _rows(name: str, body: str, layout: str) -> Rows:
    rows: Rows = {}
    count = 1 + sum(code not in _FILLED for code in layout)
    for words in _lines(body):
        if layout.endswith("r") and len(words) >= count - 1:
            words[count - 1 :] = [" ".join(words[count - 1 :])]
        try:
            if len(words) != count:
                raise ValueError(f"it has {len(words)} columns, where this version of the format has {count}")
            rest = iter(words)
            number, *row = (
                _FILLED[code] if code in _FILLED else _value(next(rest), code) for code in "i" + layout
            )
            if number in rows:
                raise ValueError("its id comes twice")
        except ValueError as error:
            raise InputError(f"the row {' '.join(words)[:60]!r} of {name} is wrong: {error}") from None
        rows[int(number)] = tuple(row)  # type: ignore[call-overload]
    return rows


def _value(word: str, code: str) -> float | str:
    if code in "wr":
        return word
    try:
        value = float(word)
    except ValueError:
        raise ValueError(f"{word[:20]!r} is no number") from None
    if not abs(value) < _LARGEST or (code in "un" and value < 0) or (code == "i" and value % 1):
        raise ValueError(f"{word[:20]} is not possible there")
    return int(value) if code == "i" else value * _SCALES[code]


def _numbers(name: str, body: str) -> Array:
    """Return a section's numbers, (lines, columns)."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty table
            numbers = np.loadtxt(io.StringIO(body), ndmin=2)
    except ValueError as error:
        cause = str(error).partition(";")[0][:120]
        raise InputError(f"{name} is cut short or damaged: {cause}") from None
    if not -_LARGEST < numbers.min(initial=0) <= numbers.max(initial=0) < _LARGEST:
        raise InputError(f"{name} holds a number that is not possible there")
    return numbers


def _blocks(body: str, columns: int) -> Array:
    numbers = _numbers("[BLOCKS]", body)
    if not numbers.size:
        raise InputError("has no blocks")
    blocks = numbers.astype(np.int64)
    if blocks.shape[1] != columns or blocks.min() < 0 or (blocks != numbers).any():
        raise InputError(f"each row of [BLOCKS] must be {columns} whole numbers, none negative")
    return blocks if columns == 8 else np.pad(blocks, ((0, 0), (0, 1)))


def _shapes(body: str) -> dict[int, tuple[int, Array]]:
    before, *parts = _SHAPE.split(re.sub(r"#[^\n]*", "", body))
    if before.strip():
        raise InputError("[SHAPES] is cut short or damaged: it must begin with shape_id and num_samples")
    shapes: dict[int, tuple[int, Array]] = {}
    for number, count, samples in zip(map(int, parts[::3]), map(int, parts[1::3]), parts[2::3], strict=True):
        if number in shapes:
            raise InputError(f"has shape {number} twice")
        shapes[number] = count, _numbers(f"shape {number}", samples).ravel()
    return shapes


def _add_extensions(tables: SequenceTables, sections: dict[str, str]) -> None:
    for name in tables.definitions.get("RequiredExtensions", ()):
        if name not in (*_EXTENSIONS, *_WITHOUT_VALUES):
            raise InputError(f"requires the extension {name[:40]}, which knav does not know")
    for heading, body in sections.items():
        if heading.startswith("["):
            continue
        found = re.fullmatch(r"extension (\S{1,40}) ([0-9]{1,9})", heading)
        if not found or int(found[2]) in tables.extensions:
            raise InputError(f"{heading[:60]!r} must give an extension's name and a type of its own")
        name = found[1]
        rows = _rows(f"extension {name}", body, _EXTENSIONS[name]) if name in _EXTENSIONS else {}
        tables.extensions[int(found[2])] = name, rows
        if name not in (*_EXTENSIONS, *_WITHOUT_VALUES):
            tables.notices.append(f"its extension {name} is unknown to knav, and is ignored")


def _is_signed(text: bytes, signature: dict[str, list[str]]) -> bool:
    """Return whether the signature matches, or there is none to check."""
    kind, digest = ("".join(signature.get(key, ())).lower() for key in ("Type", "Hash"))
    if kind not in ("md5", "sha1", "sha256"):
        return True
    signed = text[: text.rfind(b"\n[SIGNATURE]")].removesuffix(b"\r")
    return hashlib.new(kind, signed, usedforsecurity=False).hexdigest() == digest

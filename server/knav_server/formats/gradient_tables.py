"""Diffusion tables: FSL's files, the MRD header's, a Pulseq sequence's, and Siemens' vector sets."""

from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.diffusion import OdfSettings, QTable
from knav.diffusion.qspace import LATTICE_LENGTH, isolated_low_b, usual_b0_threshold
from knav.errors import InputError
from knav.pulseq.reading import Timeline
from knav.pulseq.weighting import weighting_of
from knav_server.formats.delimited import number_rows, read_lines
from knav_server.formats.mrd.markup import parse_xml
from knav_server.formats.typed import naming
from knav_server.system.notices import give_notice
from knav_server.system.together import written_together

_USUAL_B0 = 15.0
"""Scanners commonly state 5 to 15 s/mm² for a volume without weighting, which deserves no notice."""
_IVIM_B, _LEAST_SHELL_B = 200.0, 5.0
"""A table with a shell up to the first b-value may well have real ones down to above the second, in s/mm²."""
_NO_LENGTH = 1e-3
_THRESHOLD = "--b0-threshold or diffusion.b0_threshold"


class StatedTable(QTable):
    """A table as a scanner or converter states it, which may put the weighting into the vectors' lengths."""

    def __init__(self, bvals: Array, bvecs: Array, source: str, b0_threshold: float | None) -> None:
        self.stated_bvals, self.is_threshold_set = bvals, b0_threshold is not None
        self.undirected = np.zeros(len(bvals), bool)
        """The volumes that count as b = 0 only because their vector is zero."""
        if len(bvals) == len(bvecs):
            if np.any(np.abs(bvecs) > 1e6):
                raise InputError(f"a b-vector holds {np.nanmax(np.abs(bvecs)):g}, where about 1 is the most")
            limit = usual_b0_threshold(bvals) if b0_threshold is None else b0_threshold
            lengths, weighted = np.linalg.norm(bvecs, axis=1), (bvals > limit) & (bvals < 1e6)
            self.undirected = weighted & (lengths <= _NO_LENGTH)
            bvals = _scaled(bvals, lengths, weighted & (lengths > _NO_LENGTH), source)
            bvals = np.where(self.undirected, 0, bvals)
        super().__init__(bvals, bvecs, b0_threshold=b0_threshold)

    def check_undirected(self, series: Array) -> None:
        """Refuse a trace-weighted volume, whose vector is zero too but which is as dark as its shell.

        The last axis of `series` is that of the volumes.
        """
        if not self.undirected.any():
            return
        levels = np.array([np.sum(volume, dtype=float, where=np.isfinite(volume)) for volume in series.T])
        b0s = levels[~self.weighted & ~self.undirected]
        for row in np.flatnonzero(self.undirected):
            distances = np.where(self.weighted, np.abs(self.bvals - self.stated_bvals[row]), np.inf)
            shell = levels[distances <= distances.min() + 0.05 * self.stated_bvals[row]].mean()
            if levels[row] < ((shell + b0s.mean()) / 2 if len(b0s) else 1.1 * shell):
                raise InputError(
                    f"volume {row} (counted from 0) has b = {self.stated_bvals[row]:g} and a zero b-vector, "
                    "and is too dark for b = 0; leave out trace-weighted and other derived images"
                )


def load_table(bvals_path: Path, bvecs_path: Path, b0_threshold: float | None = None) -> StatedTable:
    """Read FSL's files of b-values and b-vectors. Raises InputError."""
    bvals, bvecs = _rows(bvals_path), _rows(bvecs_path)
    values = np.array([value for row in bvals for value in row])
    lengths = {len(row) for row in bvecs}
    if len(bvecs) == 3 and len(lengths) == 1:
        vectors = np.array(bvecs).T
    elif lengths == {3}:
        vectors = np.array(bvecs)
    else:
        found = f"{len(bvecs)} row(s) of {' or '.join(map(str, sorted(lengths)[:4]))} numbers"
        raise InputError(
            f"{bvecs_path}: must have three rows of one length, or three columns; it has {found}"
        )
    try:
        return StatedTable(values, vectors, str(bvecs_path), b0_threshold)
    except InputError as error:
        raise InputError(f"{bvals_path} and {bvecs_path}: {error}") from None


def has_header_table(xml: str) -> bool:
    """Return whether an MRD header has a diffusion table."""
    return parse_xml(xml).find("{*}sequenceParameters/{*}diffusion") is not None


def sequence_table(
    timeline: Timeline, to_readout: Array, b0_threshold: float | None
) -> tuple[StatedTable, str]:
    """Return the table of a sequence's gradients, in the readouts' axes, and the counter of its rows."""
    try:
        bvals, bvecs, counter = weighting_of(timeline)
        return StatedTable(bvals, bvecs @ to_readout.T, "the sequence", b0_threshold), counter
    except InputError as error:
        raise InputError(
            f"the sequence's diffusion table: {error}; set diffusion.bvals and diffusion.bvecs"
        ) from None


def header_table(xml: str, b0_threshold: float | None = None) -> StatedTable:
    """Return the diffusion table of an MRD header, in patient axes."""
    rows = parse_xml(xml).findall("{*}sequenceParameters/{*}diffusion")
    if not rows:
        raise InputError(
            "the MRD header has no sequenceParameters/diffusion; set diffusion.bvals and diffusion.bvecs"
        )
    names = ("bvalue", "rl", "ap", "fh")
    try:
        numbers = np.array([[float(row.findtext(f".//{{*}}{name}", "")) for name in names] for row in rows])
        return StatedTable(numbers[:, 0], numbers[:, 1:], "the MRD header", b0_threshold)
    except (ValueError, InputError) as error:
        raise InputError(f"the MRD header's diffusion table: {error}") from None


def header_counter(xml: str) -> str:
    """Return the counter that an MRD header names for the rows of its table, if any."""
    return parse_xml(xml).findtext("{*}sequenceParameters/{*}diffusionDimension", "").strip()


def _rows(path: Path) -> list[list[float]]:
    with naming(path):
        if not (rows := number_rows(read_lines(path))):
            raise InputError("holds no numbers")
    return list(rows.values())


def _scaled(bvals: Array, lengths: Array, weighted: Array, source: str) -> Array:
    """Return the b-values scaled by the vectors' squared lengths, if one b-value stands for all."""
    given = lengths[weighted]
    if np.all(np.abs(given - 1) < 0.03):
        return bvals
    if np.ptp(bvals[weighted]) < 0.02 * bvals.max() and abs(given.max() - 1) < 0.03:
        give_notice(
            f"{source} has vectors shorter than 1 under one b-value; each b is scaled by the squared length"
        )
        return bvals * np.where(weighted, lengths**2, 1)
    give_notice(f"{source} has vectors that are not of length 1; only their directions are used")
    return bvals


def describe(table: QTable) -> str:
    """Describe a table in a few words."""
    article = "an" if table.kind[0] in "iu" else "a"
    b0s = len(table) - table.weighted.sum()
    volumes = f"{len(table)} volumes to b = {table.bvals.max():g}"
    return f"{article} {table.kind} table of {volumes}, {b0s} of them at b = 0"


def doubts(table: StatedTable, settings: OdfSettings) -> list[str]:
    """Return a notice for each thing in a table that may make its ODFs wrong."""
    found = []
    if len(rows := np.flatnonzero(table.undirected)):
        found.append(
            f"{len(rows)} volume(s) have a zero b-vector and count as b = 0, though the first, number "
            f"{rows[0]} (counted from 0), states b = {table.stated_bvals[rows[0]]:g}; trace-weighted images "
            "must be left out"
        )
    low, least = (
        table.bvals[~table.weighted & (table.bvals > _LEAST_SHELL_B)],
        table.bvals[table.weighted].min(),
    )
    if not table.is_threshold_set and len(low) and (low.max() > _USUAL_B0 or least <= _IVIM_B):
        values = " to ".join(f"{b:g}" for b in sorted({low.min(), low.max()}))
        found.append(
            f"{len(low)} volume(s) with b = {values} count as b = 0; if they are shells, lower {_THRESHOLD}"
        )
    if isolated := isolated_low_b(table.bvals[table.weighted]):
        found.append(
            f"b = {isolated:g} counts as a shell, but lies so far below the next that ODFs can come out "
            f"negative; consider raising {_THRESHOLD}"
        )
    if table.kind == "irregular":
        found.append("the table has no lines, shells or lattice; expect some false peaks, even in water")
    if table.usual_sampling_length < LATTICE_LENGTH and not settings.sampling_length:
        found.append(
            f"the table has a wide gap in q, so the sampling length is {table.usual_sampling_length:g}"
        )
    if table.weighted.all():
        found.append(
            "the table has no volume at b = 0, so the ODFs are scaled by those of the lowest b; if "
            f"b = {least:g} stands for 0, raise {_THRESHOLD}"
        )
    return found


def write_scheme(table: QTable, prefix: Path) -> list[Path]:
    """Write FSL's files, and a Siemens vector set in which the longest vector has the protocol's b-value."""
    vectors = table.bvecs * np.sqrt(table.bvals / table.bvals.max())[:, None] + 0.0
    rows = [f"Vector[{index}] = ( {x:.6f}, {y:.6f}, {z:.6f} )" for index, (x, y, z) in enumerate(vectors)]
    lines = {
        "bval": [" ".join(f"{b:.6g}" for b in table.bvals)],
        "bvec": [" ".join(f"{x:.6f}" for x in row) for row in table.bvecs.T],
        "dvs": [
            f"# {describe(table)}; set the protocol's b-value to {table.bvals.max():g}",
            f"[directions={len(table)}]",
            "CoordinateSystem = xyz",
            "Normalisation = none",
            *rows,
        ],
    }
    paths = [Path(f"{prefix}.{suffix}") for suffix in lines]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: exists already")
    with written_together(paths) as staged:
        for path, text in zip(staged, lines.values(), strict=True):
            path.write_text("\n".join(text) + "\n", encoding="ascii")
    return paths

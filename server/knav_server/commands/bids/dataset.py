"""A BIDS dataset on disk. A run is made aside and then moved in, never over any file."""

import filecmp
import gzip
import json
import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from knav import __version__
from knav.arrays import Array
from knav.errors import InputError
from knav_server.commands.bids.naming import Found, Labels, entity
from knav_server.formats.results import MISSING, text_cell, write_json
from knav_server.results.files import read_json
from knav_server.system.files import PARTIAL, make_folder, write_text, writing

FORMAT_VERSION = 1
DERIVATIVES = Path("derivatives/knav")
RECORD = "desc-export_knav.json"
_BIDS_VERSION = "1.10.0"
_NOT_YET_BIDS = ("*_timeseries.*", "*_motion.par", "rp_*.txt", "*_knav.json", "*_xfm.*", "*_dwimap.*", "dwi")
_README = """\
Real-time fMRI scans, exported by knav {version} with `knav bids`.

sub-*/            The images, the events, and the head's pose and each region's signal as recordings.
derivatives/knav/ Confounds, motion for FSL and SPM, cleaned signals, feedback, and each run's settings.

Times count from the start of each run's first volume. knav defaces no image.
Describe the study here, and add its authors and licence to dataset_description.json.
"""


@dataclass(frozen=True)
class Place:
    """Where a run's files are written before they join the dataset."""

    dataset: Path
    staging: Path
    labels: Labels
    record: dict[str, object] = field(default_factory=dict)
    """What the run's record says, beside its digests."""
    notices: list[str] = field(default_factory=list)

    @property
    def stem(self) -> str:
        return self.labels.stem

    def raw(self, kind: str, ending: str) -> Path:
        return self.made(Path(*self.labels.folders, kind, f"{self.stem}_{ending}"))

    def derived(self, ending: str, prefix: str = "", kind: str | None = None) -> Path:
        kind = kind or self.labels.datatype
        return self.made(DERIVATIVES.joinpath(*self.labels.folders, kind, f"{prefix}{self.stem}_{ending}"))

    def made(self, relative: Path) -> Path:
        (self.staging / relative).parent.mkdir(parents=True, exist_ok=True)
        return self.staging / relative


class Dataset:
    """A BIDS dataset on the disk, to which runs are added whole."""

    def __init__(self, root: Path) -> None:
        self._root = root
        if (root / "dataset_description.json").exists():
            if read_json(root / "dataset_description.json").get("DatasetType", "raw") != "raw":
                raise InputError(f"{root}: is not a raw BIDS dataset; choose another --out")
        elif root.is_dir() and any(not path.name.startswith(".") for path in root.iterdir()):
            raise InputError(
                f"{root}: is not empty, and has no dataset_description.json; choose another --out"
            )

    @contextmanager
    def adding(self, scan: Found) -> Iterator[Place]:
        """A scan that is there already keeps its run and its files, and gets those that it lacks."""
        labels, earlier = scan.labels, scan.is_exported
        digests = {"digest": scan.digest, "content_digest": scan.content_digest}
        make_folder(self._root)
        with writing(self._root), tempfile.TemporaryDirectory(prefix=PARTIAL, dir=self._root) as staging:
            yield (place := Place(self._root, Path(staging), labels if earlier else self._with_run(labels)))
            write_json(place.derived(RECORD), FORMAT_VERSION, digests | place.record)
            files = sorted(path.relative_to(staging) for path in Path(staging).rglob("*") if path.is_file())
            taken = [name for name in files if (self._root / name).exists()]
            if taken and not earlier:
                raise InputError(f"{self._root / taken[0]}: exists already; choose another --run")
            if earlier:
                place.notices.append(f"was exported before; {len(files) - len(taken)} file(s) are added")
            place.notices.extend(
                f"{name.name} is kept, but would now be different; delete it to have it written again"
                for name in taken
                if not name.name.endswith(RECORD)
                and not filecmp.cmp(staging / name, self._root / name, shallow=False)
            )
            subject = labels.folders[0]
            participants = self._participants_with(subject) if Path(staging, subject).exists() else None
            self._describe()
            # The record goes first, so that the next export completes an interrupted one.
            for name in sorted(set(files) - set(taken), key=lambda name: not name.name.endswith(RECORD)):
                (self._root / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(staging / name, self._root / name)
            if participants:
                write_text(self._root / "participants.tsv", participants)

    def _with_run(self, labels: Labels) -> Labels:
        subject = self._root / labels.folders[0]
        for other in self._root.glob("sub-*"):
            if other.name != subject.name and other.name.lower() == subject.name.lower():
                raise InputError(f"{other}: differs from {subject.name} only in case, which BIDS forbids")
        inner = [path.name.startswith("ses-") for path in subject.glob("*/")]
        if inner and any(inner) != bool(labels.session):
            advice = "has no sessions, so leave out" if labels.session else "has sessions, so give"
            raise InputError(f"{subject}: {advice} --session")
        pattern = f"anat/*[_-]{labels.suffix}[._]*" if labels.suffix else f"*/*_task-{labels.task}_*"
        names = [
            path.name
            for root in (self._root, self._root / DERIVATIVES)
            for path in root.joinpath(*labels.folders).glob(pattern)
        ]
        taken = {int(run) for name in names if (run := entity("run", name) or "1").isdigit()}
        if labels.run in taken:
            raise InputError(f"{self._root}: already has {labels.stem}; choose another --run")
        return labels if labels.run is not None else replace(labels, run=max(taken, default=0) + 1)

    def _describe(self) -> None:
        """Write those of the dataset's describing files that are missing."""
        common = {"BIDSVersion": _BIDS_VERSION, "GeneratedBy": [{"Name": "knav", "Version": __version__}]}
        derived = self._root / DERIVATIVES
        descriptions: dict[Path, dict[str, object]] = {
            self._root: {"Name": "Real-time fMRI", "DatasetType": "raw"},
            derived: {"Name": "knav", "DatasetType": "derivative", "DatasetLinks": {"raw": "../.."}},
        }
        for folder, facts in descriptions.items():
            folder.mkdir(parents=True, exist_ok=True)
            if not (path := folder / "dataset_description.json").exists():
                write_sidecar(path, facts | common)
            if not any(folder.glob("README*")):
                write_text(folder / "README", _README.format(version=__version__))
        if not (derived / ".bidsignore").exists():
            write_text(derived / ".bidsignore", "\n".join(_NOT_YET_BIDS) + "\n")

    def _participants_with(self, subject: str) -> str | None:
        """The new text of participants.tsv, if it must change. The rows that it has stay as they are."""
        path = self._root / "participants.tsv"
        if not path.exists():
            subjects = sorted({subject, *(folder.name for folder in self._root.glob("sub-*/"))})
            return "\n".join(["participant_id", *subjects, ""])
        try:
            text = path.read_bytes().decode()
            head, *rows = [line.split("\t") for line in text.removeprefix("\ufeff").splitlines()]
            column = head.index("participant_id")
        except ValueError:
            raise InputError(f"{path}: is not UTF-8 text with a column participant_id") from None
        if any(row[column : column + 1] == [subject] for row in rows):
            return None
        end = "\r\n" if "\r\n" in text else "\n"
        row = "\t".join(subject if name == "participant_id" else MISSING for name in head)
        return text.rstrip("\r\n") + end + row + end


def timing(step_s: float, start_s: float) -> dict[str, object]:
    return {"SamplingFrequency": float(f"{1 / step_s:.9g}"), "StartTime": round(float(start_s), 6)}


def write_sidecar(path: Path, facts: Mapping[str, object]) -> None:
    write_text(path, json.dumps(facts, indent=2) + "\n")


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Write a table. As BIDS demands, a `.tsv.gz` has no header row."""
    lines = ["\t".join(map(_cell, row)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress("\n".join([*lines, ""]).encode(), 6, mtime=0))
    else:
        write_text(path, "\n".join(["\t".join(text_cell(n, is_heading=True) for n in columns), *lines, ""]))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        # A label such as -2 is no formula, and analyses look it up as it was given.
        return text_cell(value, is_heading=True)
    return f"{value + 0.0:.9g}" if math.isfinite(value) else MISSING

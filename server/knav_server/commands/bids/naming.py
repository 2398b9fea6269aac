"""Which scans some folders hold, and the labels that each gets."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from knav.errors import InputError
from knav_server.results.files import read_json
from knav_server.results.images import is_structural
from knav_server.results.scan import SCAN_FILES
from knav_server.results.unfinished import require_finished
from knav_server.system.files import PARTIAL

log = logging.getLogger("knav")
_KEYS = {"subject": "sub", "session": "ses", "task": "task"}
SUFFIXES = ("T1w", "T2w", "PDw", "T2starw", "FLAIR", "PDT2", "angio", "MEGRE")
"""Those that a structural scan can get. Raw data do not tell which is right."""


@dataclass(frozen=True)
class Labels:
    """The BIDS entities that name a run. Those that are None are not known yet."""

    subject: str | None = None
    session: str | None = None
    task: str | None = None
    run: int | None = None
    acquisition: str | None = None
    suffix: str | None = None
    """That of a scan which is exported as anatomy, and so has no task."""

    @property
    def folders(self) -> list[str]:
        return [f"sub-{self.subject}", *([f"ses-{self.session}"] if self.session else [])]

    @property
    def datatype(self) -> str:
        return "anat" if self.suffix else "func"

    @property
    def stem(self) -> str:
        """How the names of its files begin. Anatomy's derivatives name their image's suffix by `mod-`."""
        if self.suffix:
            return "_".join([*self.folders, f"run-{self.run:02}", f"mod-{self.suffix}"])
        acquisition = [f"acq-{self.acquisition}"] if self.acquisition else []
        return "_".join([*self.folders, f"task-{self.task}", *acquisition, f"run-{self.run:02}"])


@dataclass(frozen=True)
class Found:
    """A scan's folder of results, with the labels that it gets."""

    folder: Path
    labels: Labels
    digest: str
    """Tells this scan from others."""
    content_digest: str
    """The same without the folder's name, which a copy need not share."""
    unnamed: Path | None
    """The file or folder that stands for a subject, in a study whose paths name none."""
    is_exported: bool = False
    """Whether the dataset has it under these labels already."""


def as_label(text: str) -> str:
    """Make a BIDS label of a name: `roi_clean` becomes `roiClean`."""
    first, *others = re.findall(r"[A-Za-z0-9]+", text) or [""]
    return str(first) + "".join(word[0].upper() + word[1:] for word in others)


def entity(key: str, name: str) -> str | None:
    """The last `KEY-label` of a path or a file's name."""
    found = re.findall(rf"(?:^|[/_]){key}-([A-Za-z0-9]+)(?=$|[/_.])", name)
    return found[-1] if found else None


def find_scans(folders: Sequence[Path], given: Labels, out: Path) -> list[Found]:
    """Find the scans in the order of their names, which for a server's scans is that of time."""
    options = {name: _checked(name, getattr(given, name)) for name in _KEYS}
    if given.suffix not in (None, *SUFFIXES):
        raise InputError(f"--suffix {given.suffix!r:.80}: must be one of {', '.join(SUFFIXES)}")
    scans: list[Found] = []
    for root in folders:
        if not root.is_dir():
            raise InputError(f"{root}: is no folder; give the --out of knav serve, replay or demo")
        if not (inside := list(_scans_in(root, out.resolve()))):
            raise InputError(f"{root}: holds no results to export ({', '.join(SCAN_FILES)})")
        for folder in inside:
            path = Path(os.path.abspath(folder)).as_posix()  # noqa: PTH100, links keep their names
            subject, session, task = (options[name] or entity(key, path) for name, key in _KEYS.items())
            in_study = (root / "study.json").exists() and folder != root
            unnamed = root / folder.relative_to(root).parts[0] if in_study and not subject else None
            if not (subject or unnamed):
                raise InputError(f"{folder}: its path has no sub-LABEL, so give --subject")
            suffix, in_path = _suffix(folder, given.suffix, task), entity("run", path) or ""
            run = int(in_path) if in_path.isdigit() else None
            labels = Labels(subject, session, None if suffix else task, run, suffix=suffix)
            digests = _digest(folder, folder.resolve().name), _digest(folder, "")
            scans.append(Found(folder, labels, *digests, unnamed))
    if given.suffix and (count := sum(bool(scan.labels.suffix) for scan in scans)) != 1:
        log.info("notice: --suffix %s is given to %d structural scans", given.suffix, count)
    return scans


def _suffix(folder: Path, given: str | None, task: str | None) -> str | None:
    """The suffix of a structural scan, if it is given or ends the folder's name. Any other needs a task."""
    if is_structural(folder):
        named = re.search(rf"_({'|'.join(SUFFIXES)})(\.\w+)?$", folder.resolve().name)
        if not (suffix := given or (named[1] if named else None)) and not task:
            raise InputError(f"{folder}: is a structural scan, so give --suffix ({', '.join(SUFFIXES)})")
        return suffix
    if task:
        return None
    if given:
        require_finished(folder)
        raise InputError(
            f"{folder}: is no structural scan with one 3-D volume in each series, so give --task"
        )
    raise InputError(f"{folder}: its path has no task-LABEL, so give --task")


def _digest(folder: Path, name: str) -> str:
    digest = hashlib.sha256(os.fsencode(name))
    for file in SCAN_FILES:
        with suppress(OSError):  # reading the scan will tell
            digest.update((folder / file.replace(".nii", "_mean.nii")).read_bytes())
    return digest.hexdigest()[:16]


def _checked(name: str, text: str | None) -> str | None:
    if text is None:
        return None
    if not re.fullmatch(r"[A-Za-z0-9]{1,60}", label := text.removeprefix(f"{_KEYS[name]}-")):
        raise InputError(f"--{name} {text[:80]!r}: a BIDS label has 1 to 60 letters and digits, and no more")
    return label


def _scans_in(folder: Path, out: Path) -> Iterator[Path]:
    record = read_json(folder / "scan.json") if (folder / "scan.json").exists() else {}
    if isinstance(row := record.get("row"), dict) and row.get("status") != "ok":
        log.info("notice: %s: its replay failed, so it is left out", folder)
    elif any((folder / name).exists() for name in SCAN_FILES) or any(folder.glob(f"{PARTIAL}images*")):
        yield folder
    elif record or (folder / "report.html").exists():
        log.info("notice: %s: has no time series, so it is left out", folder)
    else:
        try:
            inner = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
        except OSError as error:
            raise InputError(f"{folder}: cannot be read ({error.strerror})") from None
        for path in sorted(inner, key=_natural):
            if path.resolve() not in (out, folder.resolve(), *folder.resolve().parents):
                yield from _scans_in(path, out)


def _natural(path: Path) -> str:
    """A key for sorting, by which `run2` comes before `run10`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)

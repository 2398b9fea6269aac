"""The records of a dataset's runs, by which a scan is exported only once."""

import itertools
import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

from knav.errors import InputError
from knav_server.commands.bids.dataset import DERIVATIVES, RECORD
from knav_server.commands.bids.naming import Found, Labels, entity
from knav_server.results.files import read_json

log = logging.getLogger("knav")


class Records:
    """Knows as which runs the scans of earlier exports are in a dataset."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._runs: dict[str, list[Labels]] = {}
        """By the scan's digest. Earlier versions of knav could export a scan as several runs."""
        self._contents: dict[str, Labels] = {}
        for path in sorted((root / DERIVATIVES).rglob(f"*_{RECORD}")):
            keys, record = ("sub", "ses", "task", "run", "mod"), read_json(path)
            subject, session, task, run, suffix = (entity(key, path.name) for key in keys)
            labels = Labels(
                subject, session, task, int(run) if run and run.isdigit() else None, suffix=suffix
            )
            self._runs.setdefault(str(record.get("digest")), []).append(labels)
            self._contents[str(record.get("content_digest"))] = labels

    def plan(self, scans: list[Found], first_run: int | None, *, is_singled_out: bool) -> list[Found]:
        """Complete the labels of the scans, and leave out those that the dataset has under other labels.

        A scan that the user has singled out is exported again, with a warning.
        """
        planned, numbered, doubts = list[Found](), Counter[Labels](), dict[Path, str]()
        for scan in self._with_subjects(scans):
            kind = replace(scan.labels, run=None)
            labels = replace(kind, run=first_run + numbered[kind]) if first_run else scan.labels
            # A structural scan whose tables were exported as a run is still to be exported as anatomy.
            runs = [run for run in self._runs.get(scan.digest, []) if run.suffix or not labels.suffix]
            own = next((run for run in runs if labels in (run, replace(run, run=None))), None)
            if runs and not (own or is_singled_out):
                log.info("notice: %s: is left out, as the dataset has it as %s", scan.folder, runs[0].stem)
                doubts |= {
                    new.folder: f"comes before a scan of sub-{runs[0].subject}; is it another subject's?"
                    for new in planned
                    if new.folder.parent == scan.folder.parent
                    if not new.is_exported and new.labels.subject != runs[0].subject
                }
                continue
            twin = runs[0] if runs else self._contents.get(scan.content_digest)
            if not own and twin and twin.datatype == labels.datatype:
                doubts[scan.folder] = (
                    f"the dataset has the same results as {twin.stem}; one of the two may be wrong"
                )
            numbered[kind] += 1
            planned.append(replace(scan, labels=own or labels, is_exported=bool(own)))
        if not planned:
            raise InputError(
                f"{self._root} has each of these scans under other labels; to export one again, give its "
                "own folder alone"
            )
        for folder, doubt in doubts.items():
            log.warning("warning: %s: %s", folder, doubt)
        return planned

    def _with_subjects(self, scans: list[Found]) -> list[Found]:
        """Number those of a study that have no label. Their files' names may be the subjects' own."""
        if not any(scan.unnamed for scan in scans):
            return scans
        log.info("notice: each file or folder of the study is taken for a subject; --subject makes them one")
        known = {digest: runs[0].subject for digest, runs in self._runs.items()}
        names = {scan.unnamed: known[scan.digest] for scan in scans if scan.digest in known}
        taken = {*known.values(), *(scan.labels.subject for scan in scans)}
        taken |= {entity("sub", path.name) for path in self._root.glob("sub-*")}
        free = (label for number in itertools.count(1) if (label := f"{number:02}") not in taken)
        for scan in scans:
            if scan.unnamed and scan.unnamed not in names:
                names[scan.unnamed] = next(free)
        return [
            replace(scan, labels=replace(scan.labels, subject=names[scan.unnamed])) if scan.unnamed else scan
            for scan in scans
        ]

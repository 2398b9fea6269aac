"""`knav bids`: result folders as a BIDS dataset."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav.errors import InputError
from knav_server.commands.bids.dataset import Dataset
from knav_server.commands.bids.naming import SUFFIXES, Labels, find_scans
from knav_server.commands.bids.records import Records
from knav_server.commands.bids.run import Choices, write_run
from knav_server.commands.options import count, number
from knav_server.results.images import first_volume
from knav_server.results.scan import FinishedScan

EXAMPLES = (
    "knav bids results --out bids --subject 01 --task feedback",
    "knav bids knav-results --out bids --subject 02 --session pre --task feedback --tr-s 2",
    "knav bids mprage --out bids --subject 01 --suffix T1w",
    "knav bids study --out bids --task rest",
)
log = logging.getLogger("knav")


def command(
    folders: Annotated[
        list[Path],
        Argument(metavar="FOLDER...", help="One scan's results, a server's folder of scans, or a study."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new dataset, or one to add to.")],
    subject: Annotated[
        str | None, Option(metavar="LABEL", help="Default: the sub- in each scan's path.")
    ] = None,
    session: Annotated[
        str | None, Option(metavar="LABEL", help="Default: the ses- in each scan's path, or none.")
    ] = None,
    task: Annotated[
        str | None, Option(metavar="LABEL", help="Default: the task- in each scan's path.")
    ] = None,
    suffix: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"Export structural scans as this anatomy: {', '.join(SUFFIXES)}. "
            "Default: the end of each folder's name.",
        ),
    ] = None,
    run: Annotated[
        int | None, count("The first scan's run. Default: the run- in its path, or the next free one.")
    ] = None,
    tr_s: Annotated[
        float | None,
        number("The TR of the motion files for FSL and SPM. Default: the scan's.", least=0.01, most=100),
    ] = None,
    like: Annotated[
        Path | None, Option(metavar="NIFTI", help="The images that FSL's motion is for, if not knav's own.")
    ] = None,
    events: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Events in place of the scan's own. Repeatable.")
    ] = None,
    t1: Annotated[bool, Option("--t1", help="Copy the T1 of [anatomy] too. It shows the face.")] = False,
) -> None:
    dataset, faults = Dataset(out), []
    scans = find_scans(folders, Labels(subject, session, task, suffix=suffix), out)
    scans = Records(out).plan(scans, run, is_singled_out=folders == [scans[0].folder])
    choices = Choices(tr_s, first_volume(like) if like else None, events or (), t1)
    for found in scans:
        try:
            scan = FinishedScan(found.folder, tr_s)
            with dataset.adding(found) as place:
                place.notices.extend(write_run(scan, place, choices))
        except InputError as error:
            faults.append(error)
            continue
        except (KeyError, TypeError) as error:
            faults.append(InputError(f"{found.folder}: its files are not as knav wrote them ({error!r})"))
            continue
        for notice in place.notices:
            log.info("notice: %s: %s", found.folder, notice)
        print(f"{found.folder}: {place.stem}")
    for fault in faults[1:]:
        log.warning("warning: %s", fault)
    summary = f"{len(scans) - len(faults)} of {len(scans)} scan(s) are in {out}"
    if faults:
        raise InputError(f"{faults[0]}" + f". {summary}" * (len(scans) > 1))
    print(summary)

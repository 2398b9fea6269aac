"""`knav check`: a pass or fail for each thing that knav needs of a scanner, from scans of a phantom."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Exit, Option

from knav.arrays import Array
from knav.errors import InputError
from knav_server.commands.check import encoding, stability
from knav_server.commands.check import loop as closed_loop
from knav_server.commands.check.moves import matching_axes, parse_moves
from knav_server.commands.check.tracking import TrackedScan, track
from knav_server.commands.check.verdict import Verdict
from knav_server.commands.options import ConfigOption, GroupOption, show
from knav_server.config.loading import load_config
from knav_server.config.tables import Config
from knav_server.stages.motion import MotionStage
from knav_server.system.notices import give_notice
from knav_server.system.runtime import prepare

EXAMPLES = (
    "knav check phantom.dat --config knav.toml",
    "knav check phantom.h5 --config knav.toml --moves inferior:10,right:10,left:10,anterior:15",
    "knav check phantom.dat --config knav.toml --oblique oblique.dat --loop raw.mrd",
)
_NO_FAT = (
    "no fat was seen, so input.conjugate cannot be told from reversing all three axes. Poses and ROI values "
    "are the same either way, but frequencies change sign; a bottle of oil in a scout would settle it"
)


def command(
    file: Annotated[
        Path, Argument(metavar="FILE", help="The phantom's scan: still, moved, and still again.")
    ],
    config: ConfigOption,
    moves: Annotated[
        str,
        Option(
            metavar="DIRECTION[:MM],...",
            help="The moves in order, in the patient's directions: left, right, anterior, posterior, "
            "superior or inferior. A size is checked if it is given.",
        ),
    ] = "left,anterior,superior",
    group: GroupOption = None,
    oblique: Annotated[
        Path | None, Option(metavar="FILE", help="A scan right before, with an oblique off-centre FOV.")
    ] = None,
    loop: Annotated[
        Path | None, Option(metavar="FILE", help="A recording in which the scanner followed a move.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with status 1 if a check fails.")] = False,
) -> None:
    stated, given = parse_moves(moves), load_config(config)
    motion = (given.motion or MotionStage()).model_copy(update={"reference_file": None})
    right = given = Config(
        input=given.input, trajectory=given.trajectory, motion=motion, feedback=given.feedback
    )
    for path in filter(None, (oblique, loop)):
        if not path.is_file():
            cause = "is a folder; name the raw.mrd in it" if path.is_dir() else "no such file"
            raise InputError(f"{path}: {cause}")
    prepare(is_live=False)
    scan, refusal, of_oblique = track(file, group, given), None, None
    try:
        turn = matching_axes(stated, scan.moves, scan.planned.rotation)
        if (right := encoding.corrected(given, turn, scan.is_conjugate)) != given:
            of_oblique = encoding.oblique(scan, track(oblique, None, given)) if oblique else None
            if of_oblique and of_oblique.outcome == "pass":
                right = given
                raise InputError(f"the oblique scan confirms the configured axes, so {encoding.CHECK_MOVES}")
            # The delays belong to physical axes, so they are measured once those are known.
            scan, of_oblique = track(file, group, right), None
            if not np.array_equal(matching_axes(stated, scan.moves, scan.planned.rotation), np.eye(3)):
                raise InputError(
                    f"{file}: the moves do not come out as stated with the axes that fit them best"
                )
        of_moves = [*encoding.axes_and_sign(given, right, scan), encoding.scale(stated, scan.moves)]
    except InputError as error:
        refusal = error
        of_moves = [Verdict("axes", "FAIL", "the moves are not as stated; see the error")]
        of_moves += [Verdict.untested(name, "the axes") for name in ("sign", "scale")]
    verdicts = [*_at_rest(scan), *of_moves, encoding.delays(scan)]
    if oblique:
        verdicts.append(of_oblique or encoding.oblique(scan, track(oblique, None, right)))
    else:
        verdicts.append(Verdict.untested(encoding.OBLIQUE, "--oblique"))
    if loop:  # The poses that were sent came from the configuration as it was.
        verdicts += closed_loop.loop(track(loop, None, given))
    else:
        verdicts += [Verdict.untested(name, "--loop") for name in closed_loop.NAMES]

    for notice in scan.notices:
        give_notice(notice)
    if scan.is_conjugate is None:
        give_notice(_NO_FAT)
    counts = Counter(verdict.outcome for verdict in verdicts)
    print(*verdicts, sep="\n")
    print(f"\n{counts['pass']} passed, {counts['FAIL']} failed, {counts['untested']} untested.\n")
    if refusal:
        raise refusal
    show({f"{n}. {a.direction}": str(b) for n, (a, b) in enumerate(zip(stated, scan.moves, strict=True), 1)})
    verdict = "needs no other axes or sign" if right == given else "has the wrong axes or sign"
    print(f"\n{config} {verdict}. These keys, with the delays, go in place of any that it has:\n")
    print("\n".join(_keys(right, scan.delays_s)))
    if strict and counts["FAIL"]:
        raise Exit(1)


def _at_rest(scan: TrackedScan) -> Iterator[Verdict]:
    yield from scan.receivers.verdicts()
    yield stability.scout_fit(scan)
    yield stability.precision(scan)
    yield from stability.drifts(scan)


def _keys(config: Config, delays_s: Array | None) -> Iterator[str]:
    yield f"[input]\nconjugate = {json.dumps(config.input.conjugate)}"
    if trajectory := config.trajectory:
        yield f"\n[trajectory]\naxes = {json.dumps(trajectory.axes)}"
        if delays_s is not None:
            yield f"delays_us = [{', '.join(f'{us:z.1f}' for us in trajectory.delays_us + 1e6 * delays_s)}]"

"""`knav check`: a scanner's axes, sign and gradient delays, from a phantom that was moved."""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import GradientDelays, Notice, PoseResult, ScoutResult
from knav_server.commands.check.moves import (
    MeasuredMove,
    StatedMove,
    matching_axes,
    measure_moves,
    parse_moves,
)
from knav_server.commands.options import ConfigOption, GroupOption, show
from knav_server.config.loading import load_config
from knav_server.config.tables import Config, axes_matrix
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.intake.geometry import readout_frame
from knav_server.pipeline.scan import Scan
from knav_server.stages.motion import MotionStage
from knav_server.system.progress import progress_bar
from knav_server.system.runtime import prepare

log = logging.getLogger("knav")
EXAMPLES = (
    "knav check phantom.dat --config knav.toml",
    "knav check phantom.h5 --config knav.toml --moves inferior:10,right:10,left:10,anterior:15",
)
_SIZE_TOLERANCE = 0.25


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="The raw data of the phantom scan.")],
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
) -> None:
    stated, given = parse_moves(moves), load_config(config)
    motion = (given.motion or MotionStage()).model_copy(update={"reference_file": None})
    given = Config(input=given.input, trajectory=given.trajectory, motion=motion)
    prepare()
    tracked = track(file, group, given)
    right = corrected(given, tracked.axes_for(stated), tracked.is_conjugate)
    if right != given:
        # The delays belong to physical axes, so they are measured once those are known.
        tracked = track(file, group, right)
        if not np.array_equal(tracked.axes_for(stated), np.eye(3)):
            raise InputError(f"{file}: the moves do not come out as stated with the axes that fit them best")
    for notice in (*tracked.notices, *_notices(stated, tracked)):
        log.info("notice: %s", notice)
    show(
        {f"{n}. {a.direction}": str(b) for n, (a, b) in enumerate(zip(stated, tracked.moves, strict=True), 1)}
    )
    verdict = "needs no other axes or sign" if right == given else "has the wrong axes or sign"
    print(f"\n{config} {verdict}. These keys, with the delays, go in place of any that it has:\n")
    print("\n".join(_keys(right, tracked.delays_s)))


@dataclass
class TrackedScan:
    """What one pass over the phantom scan found, with one choice of axes and sign."""

    geometry: Pose | None = None
    poses: list[PoseResult] = field(default_factory=list)
    moves: list[MeasuredMove] = field(default_factory=list)
    delays_s: Array | None = None
    is_conjugate: bool | None = None
    """Whether fat shows the signal to be the conjugate of what the configuration says. None without fat."""
    notices: list[str] = field(default_factory=list)

    def take(self, item: object) -> None:
        if isinstance(item, PoseResult):
            self.poses.append(item)
        elif isinstance(item, GradientDelays):
            self.delays_s = item.seconds
        elif isinstance(item, ScoutResult) and item.head.has_fat:
            self.is_conjugate = item.head.field_sign > 0
        elif isinstance(item, Notice):
            self.notices.append(item.text)

    def axes_for(self, stated: list[StatedMove]) -> Array:
        return matching_axes(stated, self.moves, (self.geometry or Pose()).rotation)


def track(path: Path, group: str | None, config: Config) -> TrackedScan:
    """Track the navigators of a raw file, and measure the phantom's moves."""
    tracked = TrackedScan()
    with open_raw(path, group) as file, progress_bar("Tracking", file.count) as advance:
        scan = Scan(config, parse_header(file.xml), [], monitor=tracked.take)
        for acquisition in file:
            scan.feed(acquisition)
            if not tracked.geometry and scan.was_navigator and isinstance(acquisition, Acquisition):
                tracked.geometry = readout_frame(acquisition.head)
            advance()
        scan.finish()
    # Wrong axes mirror the phantom about the centre of the field of view, so that point's moves are taken.
    tracked.moves = measure_moves(tracked.poses, (tracked.geometry or Pose()).translation_mm)
    return tracked


def corrected(config: Config, turn: Array, is_conjugate: bool | None) -> Config:
    """Return the configuration with the axes and the sign that undo `turn`.

    Conjugation reverses all three axes, and only fat tells it from reversed gradients.
    """
    conjugate = bool((turn.sum(axis=1) < 0).all()) if is_conjugate is None else is_conjugate
    if not config.trajectory:
        conjugate = bool(turn.trace() < 0)
    turn, trajectory = -turn if conjugate else turn, config.trajectory
    if not np.array_equal(turn, np.eye(3)):
        if not trajectory:
            raise InputError(
                f"the columns of the stream's own traj must become {json.dumps(_names(turn))}: correct the "
                "sequence, or give the trajectories in a [trajectory] table"
            )
        trajectory = trajectory.model_copy(update={"axes": _names(turn @ axes_matrix(trajectory.axes))})
    signal = config.input
    if conjugate:
        signal = signal.model_copy(update={"conjugate": not signal.conjugate})
    return config.model_copy(update={"input": signal, "trajectory": trajectory})


def _names(axes: Array) -> list[str]:
    return ["-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in axes]


def _notices(stated: list[StatedMove], tracked: TrackedScan) -> Iterator[str]:
    for said, found in zip(stated, tracked.moves, strict=True):
        size_mm = float(np.linalg.norm(found.shift_mm))
        if said.size_mm and abs(size_mm / said.size_mm - 1) > _SIZE_TOLERANCE:
            yield (
                f"the move of {said.size_mm:g} mm {said.direction} reads {size_mm:.1f} mm: check the "
                "trajectory's unit, and that this sequence was played"
            )
    if tracked.is_conjugate is None:
        yield (
            "no fat was seen, so input.conjugate cannot be told from reversing all three axes. Poses and ROI "
            "values are the same either way, but frequencies change sign; a bottle of oil would settle it"
        )
    if tracked.delays_s is None:
        yield "gradient delays are measured against a scout, and this scan has none"


def _keys(config: Config, delays_s: Array | None) -> Iterator[str]:
    yield f"[input]\nconjugate = {json.dumps(config.input.conjugate)}"
    if trajectory := config.trajectory:
        yield f"\n[trajectory]\naxes = {json.dumps(trajectory.axes)}"
        if delays_s is not None:
            yield f"delays_us = [{', '.join(f'{us:z.1f}' for us in trajectory.delays_us + 1e6 * delays_s)}]"

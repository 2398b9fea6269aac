"""`knav inspect`: what a raw file holds, and what knav would do with it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from knav.acquisition.space import LineSpace
from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import Header, Notice, Result
from knav_server.commands.options import GroupOption
from knav_server.config import Config
from knav_server.config.loading import load_config
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.lines import line_spaces
from knav_server.formats.raw import open_raw
from knav_server.intake.attaching import Attacher
from knav_server.intake.readouts import Intake
from knav_server.intake.roles import Kind
from knav_server.outlets import Outlet
from knav_server.sources.playback import Playback
from knav_server.system.notices import as_notice
from knav_server.system.runtime import prepare

_WITH_TRAJECTORY, _LINES = (Kind.IMAGING_2D, Kind.IMAGING_3D), (Kind.CARTESIAN_LINE, Kind.EPI_LINE)
_USES: dict[str, str] = {
    Kind.NAVIGATOR: "[motion] gives a pose for each navigator",
    Kind.SCOUT: "they give the head's model, the coil maps and the field map",
    **dict.fromkeys(
        _WITH_TRAJECTORY, "[roi] gives each region's value for each frame, and [images] its image"
    ),
    Kind.CARTESIAN_LINE: "they get their trajectory from the header, for [roi] and [images]",
    Kind.EPI_LINE: "they are regridded and their ghost is removed, for [roi] and [images]",
    Kind.PHASE_CORRECTION: "they measure EPI's ghost",
    Kind.CALIBRATION_LINE: "they give the coil maps that unfold accelerated frames",
    Kind.NOISE: "they whiten the coils",
}
_COUNTERS = [name for name, _ in ismrmrd.EncodingCounters._fields_ if name != "user"]
EXAMPLES = (
    "knav inspect scan.h5",
    "knav inspect meas.dat --config knav.toml",
)


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="ISMRMRD HDF5, an MRD stream, or a Siemens .dat.")],
    config: Annotated[
        str | None, Option(metavar="FILE_OR_PRESET", help="Also try this configuration on the file.")
    ] = None,
    group: GroupOption = None,
) -> None:
    print("\n".join(describe(file, group, load_config(config) if config else None)))


def describe(path: Path, group: str | None, config: Config | None) -> Iterator[str]:
    """Lines of text. Without a configuration, units are tried as `auto`."""
    images = bool(config and config.takes_images)
    with open_raw(path, group, images=images) as file:
        header = parse_header(file.xml)
        settings = config.input if config else InputSettings(trajectory_units="auto")
        acquisitions = iter(file)
        if config and config.trajectory:
            attacher = Attacher(header, config.trajectory, settings.tick_ms, lambda _: None)
            header, acquisitions = attacher.header, _attached(attacher, acquisitions)
        yield from _spaces(header)
        yield from _contents(header, settings, acquisitions)
    if config is None:
        yield "Add --config to try the gadgets on it."
        return
    prepare(is_live=False)
    notices = _Notices()
    with open_raw(path, group, images=images) as file:
        try:
            outcome = f"give {Playback(file, config, [notices]).run()}"
        except InputError as error:
            outcome = f"stop: {error}"
    yield f"With this configuration knav would {outcome}"
    yield from (f"  notice: {text}" for text in notices.texts)


def _attached(attacher: Attacher, acquisitions: Iterator[Acquisition]) -> Iterator[Acquisition]:
    """Attach trajectories until a readout does not fit. The trial of the gadgets will name that one."""
    for acquisition in acquisitions:
        try:
            yield from attacher.attach(acquisition)
        except InputError:
            yield acquisition
            yield from acquisitions
            return
    yield from attacher.finish()


def _spaces(header: Header) -> Iterator[str]:
    in_lines = line_spaces(header)
    for index, space in enumerate(header.encodings):
        fov, matrix = (
            " × ".join(f"{n:g}" for n in three or ()) or "unknown" for three in (space.fov_mm, space.matrix)
        )
        counts = {"encode steps": space.interleaves, "segments": space.segments, "slices": space.slices}
        others = ("partitions", "contrasts", "sets", "phases", "averages")
        counts |= {name: count for name in others if (count := getattr(space, name) or 1) > 1}
        counts |= {"multiband factor": space.multiband} if space.multiband > 1 else {}
        limits = "".join(f", {name} {count}" for name, count in counts.items() if count)
        yield f"Encoding space {index}: FOV {fov} mm, matrix {matrix}{limits}"
        if isinstance(lines := in_lines.get(index), LineSpace):
            yield f"  lines with no trajectory are read as {_sampling(lines)}"


def _sampling(space: LineSpace) -> str:
    (width, height, _), (columns, rows, _) = space.fov_mm, space.matrix
    parts = [
        f"{'3-D ' * space.is_volume}{'EPI' if space.is_epi else 'Cartesian'}",
        f"{columns} × {rows} over {width:g} × {height:g} mm",
    ]
    if ramps := space.ramps:
        parts.append(f"sampled on ramps of {ramps.up_us:g} µs beside a flat top of {ramps.flat_us:g} µs")
    if space.is_epi and space.echo_spacing_s:
        parts.append(f"echo spacing {1000 * space.echo_spacing_s:g} ms")
    if (factor := space.lines.acceleration * space.partitions.acceleration) > 1:
        parts.append(f"acceleration {factor}")
    return ", ".join(parts)


def _contents(header: Header, settings: InputSettings, acquisitions: Iterator[Acquisition]) -> Iterator[str]:
    said: dict[Notice | str, None] = {}
    settings = settings.model_copy(update={"multiband": 1})  # One line cannot show its group.
    intake = Intake(header, settings, {"navigator", "imaging"}, said.setdefault, lines=True)
    # This one settles no imaging units, so it can still name what the other refuses.
    lenient = Intake(header, InputSettings(trajectory_units="auto"), set(), lambda _: None)
    counts: Counter[str] = Counter()
    ranges: defaultdict[str, defaultdict[str, set[float]]] = defaultdict(lambda: defaultdict(set))
    flags: defaultdict[str, int] = defaultdict(int)
    places: defaultdict[str, dict[int, Pose]] = defaultdict(dict)
    times_s, refusal = [0.0], None
    for acquisition in acquisitions:
        head, kind = acquisition.head, "unreadable readouts"
        for reader in (intake, lenient):
            try:
                interpreted = reader.interpret(acquisition)
                times_s.append((readout := interpreted.readout).time_s)
                if interpreted.kind in _LINES and interpreted.kind not in counts:
                    tuple(reader.resolved(interpreted))  # for what it may say of the header
                    tuple(reader.finish())
                kind = interpreted.kind
                break
            except InputError as error:
                refusal = refusal or str(error)
        counts[kind] += 1
        reach = np.abs(acquisition.trajectory[:, : 3 if "navigator" in kind else 2]).max(initial=0)
        figures = {
            "coils": head.active_channels,
            "samples": head.number_of_samples,
            "dwell (µs)": head.sample_time_us,
        }
        figures |= {"traj columns": head.trajectory_dimensions, "traj reach": round(float(reach), 6)}
        figures |= {f"idx.{name}": getattr(head.idx, name) for name in _COUNTERS}
        flags[kind] |= head.flags
        if kind in (*_WITH_TRAJECTORY, *_LINES):
            places[kind].setdefault(head.idx.slice, readout.frame)
        for name, value in figures.items():
            ranges[kind][name].add(value)
    for kind, count in counts.items():
        yield f"{count} {kind}: {_USES.get(kind, 'not used')}"
        spans = {name: f"{name} {_span(values)}" for name, values in ranges[kind].items()}
        yield "  " + ", ".join(span for name, span in spans.items() if not name.startswith("idx."))
        labels = [spans[f"idx.{name}"] for name in _COUNTERS if any(ranges[kind][f"idx.{name}"])]
        labels += [f"flag {bit + 1}" for bit in range(64) if flags[kind] >> bit & 1]
        if labels:
            yield "  " + ", ".join(labels)
        if frames := [frame for _, frame in sorted(places[kind].items())]:
            ends = " to ".join(dict.fromkeys(_triple(frames[n].translation_mm, 1) for n in (0, -1)))
            normal = _triple(frames[0].rotation[:, 2], 2)
            yield f"  centre {ends} mm from the isocentre (LPS), normal {normal}"
    yield f"Duration: {max(times_s):g} s at {settings.tick_ms:g} ms a tick" if counts else "No readouts"
    yield from (f"Notice: {as_notice(each).text}" for each in said)
    if refusal:
        yield f"Problem: {refusal}"


def _triple(vector: Array, digits: int) -> str:
    return f"({', '.join(f'{each:z.{digits}f}' for each in vector)})"


def _span(values: set[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.5g}" for value in (min(values), max(values))))


class _Notices(Outlet):
    def __init__(self) -> None:
        self.texts: list[str] = []

    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            self.texts.append(result.text)

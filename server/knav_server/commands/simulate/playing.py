"""What `knav simulate` and `knav demo` do with the simulated scanner."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from threadpoolctl import threadpool_limits

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.cues import Cue
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.formats.mrd.writing import create_file
from knav_server.formats.raw import open_raw
from knav_server.intake.clock import Clock
from knav_server.system.progress import progress_bar
from knav_sim.link import Link
from knav_sim.play import Pace, play
from knav_sim.scanner import Scanner
from knav_sim.truth import Truth, summarise, write_truth

log = logging.getLogger("knav")
_LONGEST_PAUSE_S = 10.0


def run_scanner(
    scanner: Scanner,
    truth: Path,
    *,
    out: Path | None = None,
    connect: str | None = None,
    preset: str = "",
    paced: bool = True,
    delay: int | None = 1,
    delay_s: float | None = None,
    anatomy_to_scanner: Array | None = None,
    interlude: Callable[[], None] | None = None,
) -> dict[str, str]:
    """Play a simulated scan and save its truth, even if it is cut short. Returns a summary by title.

    `delay`, `delay_s` and `interlude` are those of `play`.
    """
    for path in (out, truth, truth.with_suffix(".json")):
        if path and path.exists():
            raise InputError(f"{path}: exists already")
    truths: list[Truth] = []
    pace = Pace() if connect and paced else None
    try:
        with ExitStack() as stack:
            stack.enter_context(threadpool_limits(1))
            link = (
                stack.enter_context(Link(connect, scanner.header_xml(), preset, _notice)) if connect else None
            )
            file = stack.enter_context(create_file(out, scanner.header_xml())) if out else None
            advance = stack.enter_context(progress_bar("Scanning", len(scanner.poses)))
            for each in play(
                scanner, link=link, file=file, pace=pace, delay=delay, delay_s=delay_s, interlude=interlude
            ):
                truths.append(each)
                advance()
    finally:
        if truths:
            write_truth(truth, truths, anatomy_to_scanner)
    if pace and pace.behind_s > 2 * scanner.protocol.tr_s:
        log.info("notice: the scan ended %.1f s behind real pace; fewer coils cost less", pace.behind_s)
    if not link:
        return {}
    summary = summarise(truths, link.poses, link.frames)
    if link.maps:
        summary["Diffusion maps"] = str(link.maps)
    return summary | (_timeliness(pace, link, scanner) if pace else {})


def _timeliness(pace: Pace, link: Link, scanner: Scanner) -> dict[str, str]:
    """Say whether the scanner kept to its clock, and the server to a repetition's length."""
    summary = {"Pace": f"ended {1000 * pace.behind_s:.0f} ms behind the scan's clock"}
    if trips_ms := [1000 * answer.round_trip_s for answer in (*link.poses, *link.frames)]:
        tr_ms = 1000 * scanner.protocol.tr_s
        late = sum(trip_ms > tr_ms for trip_ms in trips_ms)
        summary["Slowest answer"] = (
            f"{max(trips_ms):.1f} ms; {late} of {len(trips_ms)} were over a repetition's {tr_ms:.0f} ms"
        )
    return summary


def play_file(
    path: Path, connect: str, *, group: str | None, preset: str, paced: bool, tick_ms: float
) -> dict[str, str]:
    """Send a recorded file at the pace of its time stamps, with long pauses cut short."""
    clock, pace, last_s, time_s = Clock(tick_ms), Pace(), 0.0, 0.0
    with (
        open_raw(path, group, images=True) as file,
        Link(connect, file.xml, preset, _notice) as link,
        progress_bar("Playing", file.count) as advance,
    ):
        for acquisition in file.data():
            if isinstance(acquisition, Cue):
                link.send_text(acquisition.text())
                continue
            if isinstance(acquisition, RawWaveform):
                link.send_waveform(acquisition.pieces())
                continue
            stamp_s = clock.time_s(acquisition.head.acquisition_time_stamp)
            time_s, last_s = time_s + min(max(stamp_s - last_s, 0.0), _LONGEST_PAUSE_S), stamp_s
            if paced:
                pace.wait(time_s)
            if isinstance(acquisition, Acquisition):
                link.send(acquisition.head.scan_counter, acquisition.pieces())
            else:
                link.send_image(acquisition.pieces())
            advance()
    return summarise([], link.poses, link.frames)


def _notice(text: str) -> None:
    log.info("notice: %s", text)

"""The Pulseq file, its configuration and its plot."""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from knav.errors import InputError
from knav_server.commands.sequence.picture import draw
from knav_server.commands.sequence.safety import Safety, acoustics, within_limit
from knav_server.system.progress import progress_bar
from knav_server.system.together import written_together
from knav_sim.pulseq.acoustics import ResonanceError
from knav_sim.pulseq.blocks import Block
from knav_sim.pulseq.building import BuiltSequence, Request, build
from knav_sim.pulseq.sampling import DESIGN_TOLERANCE

if TYPE_CHECKING:
    from knav.roi import RoiSettings

log = logging.getLogger("knav")
_CONFIGURATION = """# For raw data from {name}, which need carry no trajectory and no flags.

[trajectory]
file = {quoted}
axes = ["x", "y", "z"]  # the sequence's axis along read, phase and slice; check the signs on a phantom
delays_us = [0.0, 0.0, 0.0]  # of the gradients along the patient's x, y and z
# impulse_response = ["GIRF_X.mat", "GIRF_Y.mat", "GIRF_Z.mat"]  # if yours has been measured

[motion]
"""
_EXAMPLE_REGION = """name = "visual"
center_mm = [0.0, 60.0, 5.0]  # patient coordinates (LPS): put it where the localiser shows your region
anywhere = true  # remove this then, so that a misplaced region is an error
radius_mm = {radius_mm}
"""


def write_sequence(
    request: Request,
    out: Path,
    *,
    format_141: bool = False,
    may_fall_back: bool = False,
    safety: Safety | None = None,
    roi: "RoiSettings | None" = None,
    quiet: bool = True,
) -> dict[str, str]:
    """Write the sequence, its configuration and its plot, and return a summary by title.

    With `may_fall_back`, a request that only the hemispheres can meet gets them, with a notice. `roi` is what
    the spiral was designed for. If `quiet`, there is no progress bar.
    """
    paths, notices = new_paths(out), list[str]()
    built = _built(replace(request, format_141=True) if format_141 else request, may_fall_back, notices)
    built, stimulation = within_limit(built, safety or Safety(), notices)
    notices += departures(built)
    resonances = acoustics(built, notices)
    for notice in notices:
        log.info("notice: %s", notice)
    with (
        progress_bar("Writing", len(built.program.order), hidden=quiet) as advance,
        written_together(paths) as (sequence, configuration, picture),
    ):
        built.program.write(sequence, format_141=built.request.format_141, advance=advance)
        configuration.write_text(_configuration(built, out.name, roi), encoding="utf-8")
        gradient, slew = draw(picture, built)
    return {
        **_timing(built),
        "Largest": f"{gradient:.1f} mT/m and {slew:.0f} T/m/s",
        **stimulation,
        **resonances,
        **_interpreter(built),
        "Files": f"{out}, {paths[1].name}, {paths[2].name}",
    }


def new_paths(out: Path) -> list[Path]:
    """Return the paths of the sequence, its configuration and its plot. Raises InputError if one exists."""
    if out.suffix != ".seq":
        raise InputError(f"{out}: must end in .seq")
    paths = [out, out.with_suffix(".toml"), out.with_suffix(".png")]
    # Raw data can be read only with the very sequence that was played.
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: exists already")
    return paths


def configuration_for(name: str) -> str:
    """Return the tables that give poses from bare raw data of the sequence of this name."""
    return _CONFIGURATION.format(name=name, quoted=json.dumps(name, ensure_ascii=False))


def _built(request: Request, may_fall_back: bool, notices: list[str]) -> BuiltSequence:
    try:
        return build(request)
    except InputError as reason:
        # The hemispheres avoid no resonance.
        if not may_fall_back or isinstance(reason, ResonanceError):
            raise
        try:
            built = build(replace(request, navigator="hemispheres"))
        except InputError:
            raise reason from None
        notices.append(
            f"{reason}. So the navigator is two hemispheres with no scout, which track a person poorly"
        )
        return built


def departures(built: BuiltSequence) -> list[str]:
    """Return a notice for each readout that is not what was asked for."""
    request, notices = built.request, []
    for name, wanted in (("navigator", request.navigator_samples), ("spiral", request.spiral_samples)):
        if wanted and name in built.readouts and (played := built.readouts[name][0].num_samples) != wanted:
            notices.append(
                f"the {name} has {played} samples, not {wanted}: the nearest number that the interpreter can "
                "play in its time, in equal segments of a multiple of 4 samples that end on the raster"
            )
    if request.spiral_s and built.slice:
        played_ms, designed_ms = _sampled_ms(built.readouts["spiral"]), 1000 * request.spiral_s
        if abs(played_ms / designed_ms - 1) > DESIGN_TOLERANCE + 1e-9:
            needed_ms = np.ceil(1000 * built.tr_s + designed_ms - played_ms + 1)
            cause = (
                f"that takes --tr-ms {needed_ms:g}, or a shorter TE"
                if played_ms < designed_ms
                else f"{request.limits} and its samples allow no less"
            )
            notices.append(
                f"the spiral lasts {played_ms:.1f} ms, but was designed for {designed_ms:.1f} ms: {cause}"
            )
    return notices


def _configuration(built: BuiltSequence, name: str, roi: "RoiSettings | None") -> str:
    request, text = built.request, configuration_for(name)
    if request.navigator_only:
        return text
    reach = request.matrix if request.spiral is None else np.abs(request.spiral).max() * request.fov_mm / 500
    table: dict[str, object] = {} if built.is_volume else {"matrix": max(64, 2 * int(reach / 2 + 1))}
    regions = [_EXAMPLE_REGION.format(radius_mm=10.0 if built.is_volume else 8.5)]
    if roi:
        table = {"matrix": roi.matrix, "max_noise_gain": roi.max_noise_gain}
        regions = [_keys(region.model_dump(exclude_none=True)) for region in roi.regions]
    table["start_ms"] = round(1000 * (built.start_s if built.is_volume else request.te_s), 6)
    return f"{text}\n[roi]\n{_keys(table)}" + "".join(f"\n[[roi.regions]]\n{region}" for region in regions)


def _keys(table: dict[str, object]) -> str:
    """Return a table's lines of TOML, in which numbers, text and lists of them are the same as in JSON."""
    return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())


def _timing(built: BuiltSequence) -> dict[str, str]:
    request, readouts, times = built.request, built.readouts, "2 × " * (len(built.navigator) - 1)
    scout = f"a scout of {built.scout_s:.1f} s, " * bool(built.scout)
    lines = {
        "Duration": f"{built.program.duration_s:.1f} s: noise, {scout}{built.dummies} dummies and "
        f"{request.repetitions} TRs of {1000 * built.tr_s:g} ms",
        "Navigator": f"{times}{readouts['navigator'][0].num_samples} samples in {times}"
        f"{_sampled_ms(readouts['navigator']):.2f} ms; "
        f"{1000 * built.navigator_s:.2f} ms with pulses and spoilers",
    }
    if spiral := readouts.get("spiral"):
        lines["Stack of spirals" if built.is_volume else "Spiral"] = (
            f"{spiral[0].num_samples} samples in {_sampled_ms(spiral):.1f} ms, "
            f"at a TE of {1000 * request.te_s:g} ms"
        )
    if any(positions_mm := request.positions_mm):
        order = "interleaved" if request.is_interleaved else "ascending"
        lines["Slices"] = f"{request.slices} of {request.thickness_mm:g} mm, at {positions_mm[0]:g}" + (
            f" to {positions_mm[-1]:g} mm, {order}" if request.slices > 1 else " mm"
        )
    if built.is_volume:
        lines["Volume"] = (
            f"a slab of {request.thickness_mm:g} mm at {request.fov_mm / request.matrix:.1f} mm resolution; "
            f"the pulse excites water only at {request.b0_t:g} T"
        )
    return lines


def _interpreter(built: BuiltSequence) -> dict[str, str]:
    version = (
        "Pulseq 1.4.1, for an interpreter of version 1.4.1 or later"
        if built.request.format_141
        else "Pulseq 1.5.0. Check your interpreter's version: 1.4 may load this file without an error and "
        "misread it, and needs --format-1.4.1"
    )
    vendor = (
        f"Siemens; ADC segments of up to {built.segment_length} samples"
        if built.request.vendor == "siemens"
        else "GE; a TRID for each segment. The interpreter adds about 117 µs to each TR"
    )
    return {"Format": version, "Vendor": vendor}


def _sampled_ms(readout: Block) -> float:
    return float(1000 * readout[0].num_samples * readout[0].dwell)

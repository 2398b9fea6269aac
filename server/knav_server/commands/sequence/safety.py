"""Keeping the sequence within a site's limits, and saying how near it comes."""

import re
from dataclasses import dataclass, replace

from pypulseq.utils.safe_pns_prediction import safe_example_hw

from knav.errors import InputError
from knav.pulseq.reading import Timeline
from knav_server.commands.sequence.asc import GradientHardware
from knav_sim.pulseq.acoustics import ResonanceBand, band_at, spectrum
from knav_sim.pulseq.blocks import gradients_t_per_m
from knav_sim.pulseq.building import BuiltSequence, build
from knav_sim.pulseq.hosting.costs import gradients_near_navigators
from knav_sim.pulseq.stimulation import Stimulation, stimulation

MOST_PERCENT = 85.0
_EXAMPLE = GradientHardware("PyPulseq's example hardware", {"Nerve": safe_example_hw()}, ())
_LEAST_SHARE, _STEP = 0.05, 0.03  # of the gradient limits


@dataclass(frozen=True)
class Safety:
    """The gradient hardware whose stimulation limit a sequence keeps to, and by how much."""

    hardware: GradientHardware | None = None
    most_percent: float | None = None
    """The default is `MOST_PERCENT` of the hardware's limit.

    Without hardware, stimulation is only reported.
    """


def parse_bands(texts: list[str]) -> tuple[ResonanceBand, ...]:
    """Parse the values of `--forbidden-hz`. Raises InputError."""
    bands = []
    for text in (part for each in texts for part in each.split(",")):
        found = re.fullmatch(r"\s*(\d+\.?\d*)\s*[-:]\s*(\d+\.?\d*)\s*", text)
        if not found or not 10 <= float(found[1]) < float(found[2]) <= 1e5:
            raise InputError(
                f"--forbidden-hz: {text!r:.40} must be LOW-HIGH in Hz, from 10 up, such as 540-640"
            )
        bands.append(ResonanceBand(float(found[1]), float(found[2])))
    return tuple(bands)


def within_limit(
    built: BuiltSequence, safety: Safety, notices: list[str]
) -> tuple[BuiltSequence, dict[str, str]]:
    """Return the sequence, with weaker gradients if it stimulates too much, and lines for the summary."""
    hardware, request = safety.hardware or _EXAMPLE, built.request
    most = safety.most_percent or (MOST_PERCENT if safety.hardware else float("inf"))
    peaks, share = _peaks(built, hardware), 1.0
    first = _worst(peaks)
    while (worst := _worst(peaks)) > most:
        # Stimulation falls more slowly than the limits do, so this step does not overshoot much.
        share *= min(1 - _STEP, (most / worst) ** 0.5)
        try:
            if share < _LEAST_SHARE:
                raise InputError("they are too weak")
            built = build(replace(request, limits=request.limits.scaled(share)))
        except InputError as reason:
            raise InputError(
                f"stimulation reaches {worst:.0f}% of the limit of {hardware.name} at best, and "
                f"--max-pns-percent is {most:g}. With lower gradient limits, {reason}"
            ) from None
        peaks = _peaks(built, hardware)
    if share < 1:
        notices.append(
            f"stimulation would reach {first:.0f}% of the limit of {hardware.name}, so the sequence keeps to "
            f"{built.request.limits}"
        )
    if worst >= 100:
        cure = "the scanner may refuse it" if safety.hardware else "check it for your scanner with --asc"
        notices.append(
            f"stimulation reaches {worst:.0f}%, which is over the limit of {hardware.name}: {cure}"
        )
    caveat = "" if safety.hardware else " (only an example: give --asc)"
    return built, {
        f"{name} stimulation": f"{peak.as_written:.0f}% of the limit of {hardware.name}{caveat}; "
        f"up to {peak.turned:.0f}% with the axes exchanged"
        for name, peak in peaks.items()
    }


def beside_host(navigated: Timeline, raster_s: float, safety: Safety, notices: list[str]) -> dict[str, str]:
    """Return the summary's line on stimulation by a navigator's and the host's gradients together."""
    hardware = safety.hardware or _EXAMPLE
    worst = max(
        stimulation(gradients, raster_s, model).turned
        for gradients in gradients_near_navigators(navigated, raster_s)
        for model in hardware.models.values()
    )
    if safety.hardware and worst > (safety.most_percent or MOST_PERCENT):
        notices.append(f"with the host's gradients around a navigator, stimulation reaches {worst:.0f}%")
    return {"With the host": f"up to {worst:.0f}% with its gradients around the navigators"}


def acoustics(built: BuiltSequence, notices: list[str]) -> dict[str, str]:
    """Return the summary's lines.

    The scout and the precessing navigator avoid the bands; other readouts sweep.
    """
    bands, system = built.request.forbidden, built.system
    peaks, shares = [], []
    for name, block in built.readouts.items():
        hz, share = spectrum(gradients_t_per_m([block], system), system.grad_raster_time, bands)
        peaks.append(f"{name} {hz:.0f} Hz")
        shares.append(f"{share:.0%} of the {name}'s")
        if band := band_at(bands, hz, margin=0):
            notices.append(
                f"the {name} is strongest at {hz:.0f} Hz, in the forbidden band of {band}, and has "
                f"{share:.0%} of its gradient energy in forbidden bands; other timing or limits move it"
            )
    held = f"{', '.join(map(str, bands))}: gradient energy in them is {', '.join(shares)}"
    return {
        "Strongest frequencies": ", ".join(peaks),
        "Forbidden bands": held if bands else "not checked: give --asc or --forbidden-hz",
    }


def _peaks(built: BuiltSequence, hardware: GradientHardware) -> dict[str, Stimulation]:
    gradients, raster_s = built.strongest_t_per_m(), built.system.grad_raster_time
    return {name: stimulation(gradients, raster_s, model) for name, model in hardware.models.items()}


def _worst(peaks: dict[str, Stimulation]) -> float:
    return max(peak.turned for peak in peaks.values())

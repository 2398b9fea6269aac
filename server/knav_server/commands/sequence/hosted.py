"""`knav sequence --into`: a lab's own sequence with navigators, its configuration and its plot."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from knav.errors import InputError
from knav.pulseq.parsing import parse
from knav.pulseq.reading import Timeline, checked_timeline
from knav_server.commands.sequence.picture import draw_places
from knav_server.commands.sequence.safety import Safety, acoustics, beside_host, within_limit
from knav_server.commands.sequence.writing import configuration_for, departures, new_paths
from knav_server.formats.pulseq import opened
from knav_server.system.together import written_together
from knav_sim.gradients import Limits
from knav_sim.pulseq.blocks import lasts_s
from knav_sim.pulseq.building import BuiltSequence, Request, build
from knav_sim.pulseq.hosting import costs
from knav_sim.pulseq.hosting.host import Host
from knav_sim.pulseq.hosting.insertion import FLIP_DEG, Insertion, InsertionPlan
from knav_sim.pulseq.hosting.preamble import PAUSE_S

log = logging.getLogger("knav")
_TIMED_DEFINITIONS = ("TR", "RepetitionTime", "SliceTiming")
_WEAKEST = Limits(12.0, 50.0)  # about the least with which a scout can be played
_GIVE_LIMITS = "give the scanner's limits with --max-gradient-mt-m and --max-slew-t-m-s"


def write_hosted(
    path: Path,
    out: Path,
    request: Request | None = None,
    *,
    max_gradient_mt_per_m: float | None = None,
    max_slew_t_per_m_s: float | None = None,
    interval_s: float | None = None,
    may_stretch: bool = False,
    safety: Safety | None = None,
) -> dict[str, str]:
    """Write the host at `path` again as `out`, and sum it up. `request` gives the navigator's own options.

    A gradient limit that is not given is the host's own peak, held between `_WEAKEST` and knav's default.
    """
    paths, notices, safety = new_paths(out), list[str](), safety or Safety()
    with opened(path) as content:
        host = Host(content)
        built = _built(host, request or Request(), max_gradient_mt_per_m, max_slew_t_per_m_s)
        built, stimulation = within_limit(built, safety, notices)
        insertion = Insertion(host, built, interval_s, may_stretch=may_stretch)
        written = insertion.content()
        navigated = checked_timeline(parse(written))
        _check_readouts(host.timeline, navigated)
    plan, why_no_images = insertion.plan, _why_no_images(host.timeline)
    notices += [*host.timeline.notices, *plan.notices, *departures(built), *_cautions(host, built, plan)]
    if (not max_gradient_mt_per_m and host.peaks.gradient_mt_per_m < _WEAKEST.gradient_mt_per_m) or (
        not max_slew_t_per_m_s and host.peaks.slew_t_per_m_s < _WEAKEST.slew_t_per_m_s
    ):
        notices.append(f"the host's gradients are too weak for a scout, so knav exceeds them; {_GIVE_LIMITS}")
    notices += [f"{paths[1].name} asks for no images, as {why_no_images}"] * bool(why_no_images)
    preamble_s = _duration_s(navigated) - _duration_s(host.timeline) - plan.stretch_s
    summary = {
        **_timing(host, plan, navigated, preamble_s),
        **_costs(host.timeline, navigated, preamble_s),
        "Gradients": f"knav's keep to {built.request.limits}; the host's reach "
        f"{host.peaks.gradient_mt_per_m:.3g} mT/m and {host.peaks.slew_t_per_m_s:.3g} T/m/s on one axis",
        **stimulation,
        **beside_host(navigated, built.system.grad_raster_time, safety, notices),
        **acoustics(built, notices),
        "Format": f"Pulseq {'.'.join(map(str, host.editor.tables.version))}, as the host's",
        "Files": f"{out}, {paths[1].name}, {paths[2].name}",
    }
    for notice in notices:
        log.info("notice: %s", notice)
    with written_together(paths) as (sequence, configuration, picture):
        sequence.write_bytes(written)
        text = configuration_for(out.name) + "\n[images]\n" * (not why_no_images)
        configuration.write_text(text, encoding="utf-8")
        draw_places(picture, navigated, preamble_s)
    return summary


def _built(host: Host, request: Request, gradient: float | None, slew: float | None) -> BuiltSequence:
    """Return the scout and the navigator, for the host's hardware."""
    usual, peaks = Limits(), host.peaks
    limits = Limits(
        gradient or min(max(peaks.gradient_mt_per_m, _WEAKEST.gradient_mt_per_m), usual.gradient_mt_per_m),
        slew or min(max(peaks.slew_t_per_m_s, _WEAKEST.slew_t_per_m_s), usual.slew_t_per_m_s),
    )
    request = replace(
        request,
        navigator_only=True,
        navigator_flip_deg=request.navigator_flip_deg or FLIP_DEG,
        timing_s=host.timing_s,
        limits=limits,
        tr_s=1.0,
    )
    try:
        return build(request)
    except InputError as reason:
        if gradient and slew:
            raise
        raise InputError(f"{reason}. knav keeps to the host's own peaks; {_GIVE_LIMITS}") from None


def _check_readouts(host: Timeline, navigated: Timeline) -> None:
    """Refuse a host whose readouts would be read differently with navigators.

    Older formats do not say what each pulse is for, and navigators may change how that is inferred.
    """
    for before, after in zip(
        (event for event in host.events if event.kind == "imaging"),
        [*(event for event in navigated.events if event.kind == "imaging"), None],
        strict=False,
    ):
        if not (after and abs(after.since_pulse_s - before.since_pulse_s) < 1e-7):
            raise InputError(
                f"with navigators, knav would no longer tell which pulse excites its readout at "
                f"{before.start_s:.4f} s; write it in format 1.5, with a use for each pulse"
            )


def _why_no_images(host: Timeline) -> str:
    if not any(event.kind == "imaging" for event in host.events):
        return "the host has no imaging readouts"
    return host.why_no_slices


def _cautions(host: Host, built: BuiltSequence, plan: InsertionPlan) -> list[str]:
    notices, definitions = [], host.editor.tables.definitions
    if "NAV" not in host.editor.labels:
        notices.append("the host's format has no labels, so knav will know its blocks by their shapes")
    if plan.stretch_s and (stale := [name for name in _TIMED_DEFINITIONS if name in definitions]):
        notices.append(f"the definition {' and '.join(stale)} is the host's, and leaves out the lengthening")
    counts = [block[0].num_samples for block in (*built.readouts.values(), built.noise[0])]
    if (length := host.number("MaxAdcSegmentLength")) and any(n > length and n % length for n in counts):
        notices.append(
            f"the host's MaxAdcSegmentLength of {length:g} does not divide knav's readouts, so Siemens' "
            f"interpreter will refuse them; write the host with {max(counts)} or more"
        )
    if host.is_unspoiled:
        notices.append(
            "the host has a short TR and no RF spoiling, so its steady state holds echoes of earlier pulses, "
            "which each navigator interrupts; look for ghosts on a phantom"
        )
    return notices


def _duration_s(timeline: Timeline) -> float:
    return timeline.shots[-1].start_s + timeline.shots[-1].duration_s


def _timing(host: Host, plan: InsertionPlan, navigated: Timeline, preamble_s: float) -> dict[str, str]:
    before_s, after_s = _duration_s(host.timeline), _duration_s(navigated)
    scout = [event.start_s for event in navigated.events if event.kind == "scout"]
    count = sum(len(place.offsets_s) for place in plan.places)
    every = f", one in {1000 * (before_s + plan.stretch_s) / count:.0f} ms" if count else ""
    return {
        "Duration": f"{after_s:.1f} s; the host took {before_s:.1f} s",
        "Time added": f"{preamble_s:.1f} s before the host: noise, a scout of "
        f"{scout[-1] - scout[0]:.1f} s, {PAUSE_S:g} s for the model, and the reference navigators",
        "Lengthening": plan.lengthening if plan.stretch_s else "none; the host keeps its timing",
        "Navigators": f"{count} in the host{every}, of {1000 * lasts_s(plan.navigator):.2f} ms each; no "
        f"readout comes over {1000 * plan.longest_wait_s:.0f} ms after one",
    }


def _costs(host: Timeline, navigated: Timeline, preamble_s: float) -> dict[str, str]:
    changes = costs.signal_changes(host, navigated)
    own, before = costs.rf_energy(host), costs.rf_energy(navigated, preamble_s)
    return {
        "Signal lost": f"{-changes.mean():z.1%} of grey matter's on average, from {-changes.max():z.1%} to "
        f"{-changes.min():z.1%} in single shots (T1 {costs.GREY_T1_S:g} s)",
        "RF energy added": f"{(costs.rf_energy(navigated) - before) / own - 1:z.2%} of the host's during it, "
        f"and {before / own:.1%} before it, where B1+ rms is {math.sqrt(before / preamble_s):.2f} µT against "
        f"the host's {math.sqrt(own / _duration_s(host)):.2f}",
    }

"""The plot beside the Pulseq file."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from knav.pulseq.reading import Timeline
from knav.pulseq.waveforms import Shot
from knav_sim.gradients import GAMMA_HZ_PER_T
from knav_sim.pulseq.blocks import gradients_t_per_m, lasts_s
from knav_sim.pulseq.building import BuiltSequence
from knav_sim.pulseq.hosting.costs import mean_gradients_t_per_m, played_around

_LONGEST_REST_S = 0.1
_SHOWN_NAVIGATORS, _AROUND_S = 12, 0.025
_ROWS = {"navigators": "C3", "scout": "C2", "host's readouts": "C0", "host's pulses": "C7"}


def draw(path: Path, built: BuiltSequence) -> tuple[float, float]:
    """Plot one TR. Return its largest gradient and slew rate, in mT/m and T/m/s."""
    raster_s, parts = built.system.grad_raster_time, built.parts
    gradients = np.vstack([gradients_t_per_m(part, built.system) for part in parts])
    slews = np.linalg.norm(np.diff(gradients, axis=0, prepend=0), axis=1) / raster_s
    edges_s = raster_s * np.arange(len(gradients) + 1)
    moments = GAMMA_HZ_PER_T * raster_s * np.cumsum(np.pad(gradients, ((1, 0), (0, 0))), axis=0)
    ms, figure = 1000 * edges_s[1:], Figure(figsize=(13, 6), layout="constrained")
    solid = "np" if built.is_volume else "n"
    panels = figure.subplot_mosaic("gggn;sssp", per_subplot_kw={solid: {"projection": "3d"}})
    shown_ms = (0, 1000 * min(built.tr_s, edges_s[-1] + _LONGEST_REST_S))
    panels["g"].plot(ms, 1000 * gradients, lw=0.7, label=list("xyz"))
    panels["g"].set(ylabel="gradient (mT/m)", title="One TR; readouts are shaded", xlim=shown_ms)
    panels["g"].legend(ncols=3)
    panels["s"].plot(ms, slews, "k", lw=0.7)
    panels["s"].axhline(built.request.limits.slew_t_per_m_s, color="r", linestyle="--")
    panels["s"].set(ylabel="slew rate of the vector (T/m/s)", xlabel="time (ms)", xlim=shown_ms)
    start_s = 0.0
    for part in parts:
        pulse, adc = part[0][0], part[-2][0]
        sampled_s = start_s + lasts_s(part[:-2]) + adc.delay + adc.dwell * np.arange(adc.num_samples)
        excited_s = start_s + pulse.delay + pulse.center
        k = [np.interp(sampled_s, edges_s, m) - np.interp(excited_s, edges_s, m) for m in moments.T]
        panels["g"].axvspan(*(1000 * sampled_s[[0, -1]]), color="#eee", zorder=0)
        name = "n" if any(part is each for each in built.navigator) else "p"
        panels[name].plot(*(k if name in solid else k[:2]), lw=0.5)
        start_s += lasts_s(part)
    panels["n"].set(title="Navigator (cycles/m)", box_aspect=(1, 1, 1))
    panels["p"].set(title="Spiral (cycles/m)", aspect="equal", visible=bool(built.slice))
    figure.savefig(path, dpi=100)
    return 1000 * np.linalg.norm(gradients, axis=1).max(), slews.max()


def draw_places(path: Path, timeline: Timeline, host_start_s: float) -> None:
    """Plot where the navigators are in a host, at three scales of time."""
    shots, events = timeline.shots, timeline.events
    navigators = [event.shot for event in events if event.kind == "navigator" and event.shot]
    pulses_s = {
        shot.start_s + start_s for shot in shots for start_s, block in shot.timed() if block.pulse
    } - {shot.start_s for shot in navigators}
    times_s = [
        np.array([shot.start_s for shot in navigators]),
        np.array([event.start_s for event in events if event.kind == "scout"]),
        np.array([event.start_s for event in events if event.kind in ("imaging", "other")]),
        np.array([time_s for time_s in pulses_s if time_s > host_start_s - 1e-6]),
    ]
    hosted = [shot for shot in navigators if shot.start_s > host_start_s] or navigators[-1:]
    shown = hosted[max(0, (len(hosted) - _SHOWN_NAVIGATORS) // 2) :][:_SHOWN_NAVIGATORS]
    figure = Figure(figsize=(13, 8), layout="constrained")
    whole, part, close = figure.subplots(3)
    _draw_events(whole, times_s, (0, shots[-1].start_s + shots[-1].duration_s), "The whole scan")
    span_s = (shown[0].start_s - 8 * _AROUND_S, shown[-1].start_s + 8 * _AROUND_S)
    _draw_events(part, times_s, span_s, "The middle of the host")
    _draw_gradients(close, shots, shown[len(shown) // 2])
    figure.savefig(path, dpi=100)


def _draw_events(axes: Axes, times_s: list[np.ndarray], span_s: tuple[float, float], title: str) -> None:
    step_s = (span_s[1] - span_s[0]) / 3000  # finer than a pixel
    visible = [np.unique(t[(t >= span_s[0]) & (t <= span_s[1])] // step_s) * step_s for t in times_s]
    axes.eventplot(visible, colors=list(_ROWS.values()), linelengths=0.8, linewidths=1)
    axes.set(title=title, xlabel="time (s)", xlim=span_s, ylim=(len(_ROWS) - 0.5, -0.5))
    axes.set_yticks(range(len(_ROWS)), list(_ROWS))


def _draw_gradients(axes: Axes, shots: list[Shot], navigator: Shot) -> None:
    span_s = (-_AROUND_S, 2 * _AROUND_S)
    around, times_s = played_around(shots, navigator, span_s), np.linspace(*span_s, 7501)
    gradients = mean_gradients_t_per_m(around, times_s)
    axes.plot(1000 * times_s[1:], 1000 * gradients, lw=0.7, label=list("xyz"))
    for start_s, block in around.timed():
        start_ms = 1000 * (around.start_s + start_s)
        if window := block.window:
            axes.axvspan(
                start_ms + 1000 * window.delay_s, start_ms + 1000 * window.end_s, color="#eee", zorder=0
            )
        if pulse := block.pulse:
            axes.axvline(start_ms + 1000 * pulse.centre_s, color="k", linestyle=":", lw=1)
    axes.set(title="Around one navigator; readouts are shaded, and pulses dotted", ylabel="gradient (mT/m)")
    axes.set(xlabel="time from the navigator (ms)", xlim=1000 * times_s[[0, -1]])
    axes.legend(ncols=3, loc="upper right")

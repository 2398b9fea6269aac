"""`knav sequence`: the Pulseq file, its configuration and its plot."""

import json
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from knav.errors import InputError
from knav_server.files import make_folder, writing
from knav_sim.gradients import GAMMA_HZ_PER_T
from knav_sim.pulseq.building import Built, Request, build

_CONFIGURATION = """# For raw data from {name}, which need carry no trajectory and no flags.

[trajectory]
file = {quoted}
axes = ["x", "y", "z"]  # the sequence's axis along read, phase and slice; check the signs on a phantom
delays_us = [0.0, 0.0, 0.0]  # of the gradients along the patient's x, y and z

[motion]

[roi]
matrix = {matrix}
start_ms = {te_ms:g}

[[roi.regions]]
name = "visual"
center_mm = [0.0, 60.0, 5.0]  # patient coordinates (LPS): put it where the localiser shows your region
radius_mm = 8.5
"""


def load_spiral(path: Path) -> np.ndarray:
    try:
        k = np.load(path)
        if (
            k.ndim == 2
            and k.shape[1] == 2
            and len(k) > 15
            and np.abs(k[0]).max() < 0.5
            and 0 < np.abs(np.diff(k, axis=0)).sum(axis=1).min() <= np.abs(k).max() < 1e4
        ):
            return np.asarray(k, float)
    except (OSError, ValueError, EOFError, AttributeError, TypeError) as error:
        raise InputError(f"{path}: cannot be read as a NumPy array ({error})") from None
    raise InputError(f"{path}: must be a curve from the centre of k-space, (samples, 2) in cycles/m")


def write_sequence(request: Request, out: Path, *, format_141: bool = False) -> dict[str, str]:
    configuration, picture = out.with_suffix(".toml"), out.with_suffix(".png")
    if out.suffix != ".seq":
        raise InputError(f"{out}: must end in .seq")
    # Raw data can be read only with the very sequence that was played.
    if taken := [path for path in (out, configuration, picture) if path.exists()]:
        raise InputError(f"{taken[0]}: exists already")
    built = build(request)
    is_timed, faults = built.sequence.check_timing()
    if not is_timed:
        raise RuntimeError(f"the sequence fails PyPulseq's timing check: {faults[0]}")
    reach = request.matrix if request.spiral is None else np.abs(request.spiral).max() * request.fov_mm / 500
    text = _CONFIGURATION.format(
        name=out.name,
        quoted=json.dumps(out.name, ensure_ascii=False),
        matrix=max(64, 2 * int(reach / 2 + 1)),
        te_ms=1000 * request.te_s,
    )
    make_folder(out.parent)
    with writing(out), warnings.catch_warnings(action="ignore"):
        built.sequence.write(str(out), check_timing=False, v141_compat=format_141)
        configuration.write_text(text, encoding="utf-8")
        gradient, slew = _draw(picture, built, request)
    return {
        "Duration": f"{sum(built.sequence.block_durations.values()):.1f} s: noise, {request.dummies} "
        f"dummies and {request.repetitions} TRs of {1000 * request.tr_s:g} ms",
        "Navigator": f"2 × {request.navigator_samples} samples in 2 × {1000 * built.hemisphere_s:.1f} ms; "
        f"{1000 * built.navigator_s:.1f} ms with pulses and spoilers",
        "Spiral": f"{request.spiral_samples} samples in {1000 * built.spiral_s:.1f} ms, at a TE of "
        f"{1000 * request.te_s:g} ms",
        "Largest": f"{gradient:.1f} mT/m and {slew:.0f} T/m/s",
        "Files": f"{out}, {configuration.name}, {picture.name}",
    }


def _draw(path: Path, built: Built, request: Request) -> tuple[float, float]:
    """One TR. Gives its largest gradient and slew rate."""
    span = [built.first_s + 1e-6, built.first_s + request.tr_s - 1e-6]
    times_s = np.arange(span[0], span[1], 5e-6)
    waves = built.sequence.waveforms(time_range=span)
    gradients = (
        np.column_stack([np.interp(times_s, at_s, wave, 0, 0) for at_s, wave in waves]) / GAMMA_HZ_PER_T
    )
    slews = np.linalg.norm(np.gradient(gradients, 5e-6, axis=0), axis=1)
    ms, figure = 1000 * (times_s - built.first_s), Figure(figsize=(13, 6), layout="constrained")
    panels = figure.subplot_mosaic("gggn;sssp", per_subplot_kw={"n": {"projection": "3d"}})
    panels["g"].plot(ms, 1000 * gradients, lw=0.7, label=list("xyz"))
    panels["g"].set(ylabel="gradient (mT/m)", title="One TR; readouts are shaded")
    panels["g"].legend(ncols=3)
    panels["s"].plot(ms, slews, "k", lw=0.7)
    panels["s"].axhline(request.limits.slew_t_per_m_s, color="r", linestyle="--")
    panels["s"].set(ylabel="slew rate of the vector (T/m/s)", xlabel="time (ms)")
    sampled_s = built.sequence.adc_times(span)[0]
    pulses_s = built.sequence.rf_times(span)[0]
    moments = np.cumsum(gradients, axis=0) * 5e-6 * GAMMA_HZ_PER_T
    for index, part in enumerate(
        np.split(sampled_s, [request.navigator_samples, 2 * request.navigator_samples])
    ):
        panels["g"].axvspan(*(1000 * (part[[0, -1]] - built.first_s)), color="#eee", zorder=0)
        k = [
            np.interp(part, times_s, along) - np.interp(pulses_s[index], times_s, along)
            for along in moments.T
        ]
        panels["n" if index < 2 else "p"].plot(*k[: 3 if index < 2 else 2], lw=0.5)
    panels["n"].set(title="Navigator (cycles/m)", box_aspect=(1, 1, 1))
    panels["p"].set(title="Spiral (cycles/m)", aspect=1)
    figure.savefig(path, dpi=100)
    return 1000 * np.linalg.norm(gradients, axis=1).max(), slews.max()

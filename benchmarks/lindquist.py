"""Lindquist's experiment, simulated: `python benchmarks/lindquist.py [SEED] [PICTURE]`.

Six flashes 30 s apart at TR 60 ms; the motor response follows the visual one by 300 ms. About two minutes.
"""

import sys
from dataclasses import replace

import finufft
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.stats import gamma

from knav import PoseResult, RoiResult
from knav.roi.pswf.solver import PswfSolver
from knav_server.config import PRESETS, load_config
from knav_server.system.runtime import prepare
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.scanner import Protocol, Scanner
from knav_sim.trajectories import spiral
from trials import heads, run

TR_S, FRAMES, CYCLES, ONSET_S = 0.06, 500, 6, 0.5
EFFECTS = replace(TYPICAL, breathing_hz=1.0, drift_hz_per_min=0.5, pulse=0.003)
NAMES = ("visual", "motor")


def response(times_s: np.ndarray) -> np.ndarray:
    """SPM's canonical response, which is not quite the simulator's."""
    return gamma.pdf(times_s, 6) - gamma.pdf(times_s, 16) / 6


def fit(values: np.ndarray) -> tuple[float, float, float]:
    """The lag of the response (s), its height (%), and the temporal SNR about the fit."""
    times_s = np.arange(len(values)) * TR_S

    def solve(lag_s: float) -> tuple[np.ndarray, float]:
        task = response((times_s - ONSET_S - lag_s) % (FRAMES * TR_S)) / response(5.0)
        design = np.column_stack([np.ones_like(times_s), task, times_s - times_s.mean()])
        return np.linalg.lstsq(design, values)[:2]

    lag_s = minimize_scalar(lambda lag: solve(lag)[1][0], bounds=(-2, 2)).x
    (level, height, _), (squares,) = solve(lag_s)
    return lag_s, 100 * height / level, level / np.sqrt(squares / len(values))


def experiment(head, seed: int = 0, cycles: int = CYCLES, coils: int = 8) -> dict[str, np.ndarray]:
    """By method, (2, frames). Gridding sums the magnitude image over the same pixels."""
    protocol = Protocol(coils=coils, tr_s=TR_S, effects=EFFECTS, seed=seed)
    scanner, frames = Scanner(protocol, head, head_motion("still", cycles * FRAMES, TR_S)), []

    def keep(_: int, shot: list) -> list:
        frames.append(shot[-1].data)
        return shot

    results = run(scanner, (PRESETS / "demo.toml").read_text(encoding="utf-8"), tamper=keep)
    k, disc = spiral(), np.argwhere(np.hypot(*(np.indices((5, 5)) - 2)) <= 8.5 / 3.75) - 2
    centres = [
        np.linalg.solve(protocol.slice_geometry, [*r.center_mm, 1])[:2]
        for r in load_config("demo").roi.regions
    ]
    pixels_mm = np.concatenate([centre + 3.75 * disc for centre in centres])
    plan = finufft.Plan(3, 2, coils, eps=1e-5, isign=1, nthreads=1)
    plan.setpts(*(2e-3 * np.pi * k).T.copy(), None, *pixels_mm.T.copy())
    areas, times_s = PswfSolver(k * 0.24, 64).areas, np.arange(len(k)) * protocol.dwell_s

    def gridded(offsets_hz: list[float]) -> np.ndarray:
        images = (
            plan.execute(frame * areas * np.exp(-2j * np.pi * hz * times_s))
            for frame, hz in zip(frames, offsets_hz, strict=True)
        )
        return np.array([np.linalg.norm(image, axis=0).reshape(2, -1).sum(axis=1) for image in images]).T

    return {
        "Prolate filters": np.array(
            [[r.values[n] for r in results if isinstance(r, RoiResult)] for n in NAMES]
        ),
        "Gridding, with the navigator's frequency": gridded(
            [r.offset_hz for r in results if isinstance(r, PoseResult)]
        ),
        "Gridding alone": gridded([0.0] * len(frames)),
    }


def delay_ms(pair: np.ndarray) -> float:
    return 1000 * (fit(pair[1])[0] - fit(pair[0])[0])


def spread_ms(pair: np.ndarray, share: float, draws: int = 100) -> float:
    """The RMS change of the delay when each region also fluctuates by itself, with a memory of 5 s."""
    random, count = np.random.default_rng(0), pair.shape[1]
    shape = 1 / (1 + 2j * np.pi * np.fft.rfftfreq(count, TR_S) * 5)
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=(draws, 2, count))) * shape, count)
    delays = [delay_ms(pair * (1 + share * each / noise.std())) for each in noise]
    return float(np.sqrt(np.mean((np.array(delays) - delay_ms(pair)) ** 2)))


def main(seed: int, picture: str) -> None:
    prepare()
    found = experiment(heads().get("real") or builtin_head(), seed)
    print("| Method | Delay (ms) | By cycle, SD (ms) | Response (%) | Temporal SNR |\n|---|---|---|---|---|")
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for (name, pair), axes in zip(found.items(), figure.subplots(1, 3, sharey=True), strict=True):
        by_cycle = np.std([delay_ms(cycle) for cycle in np.split(pair, CYCLES, axis=1)], ddof=1)
        (_, first, first_snr), (_, second, second_snr) = map(fit, pair)
        print(
            f"| {name} | {delay_ms(pair):.0f} | {by_cycle:.0f} | "
            f"{first:.2f}, {second:.2f} | {first_snr:.0f}, {second_snr:.0f} |"
        )
        means = pair.reshape(2, CYCLES, FRAMES).mean(axis=1)[:, :310]
        axes.plot(
            np.arange(310) * TR_S - ONSET_S,
            100 * (means / means[:, :20].mean(axis=1)[:, None] - 1).T,
            label=NAMES,
            lw=1,
        )
        axes.set(title=name, xlabel="time from the flash (s)")
    figure.axes[0].set(ylabel="change (%)")
    figure.axes[0].legend()
    figure.savefig(picture, dpi=100)
    for share in (0.001, 0.003):
        print(
            f"Slow fluctuations of {share:.1%} in each region add "
            f"{spread_ms(found['Prolate filters'], share):.0f} ms RMS"
        )
    print(f"Picture: {picture}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0, sys.argv[2] if sys.argv[2:] else "lindquist.png")

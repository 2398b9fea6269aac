"""Radial DSI: `python benchmarks/diffusion.py [PART ...]`, with the parts of `PARTS`; all by default.

`crossings` draws the resolved share against the angle into crossings.png. `speed` runs DIPY beside knav.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from knav import Image, Pose, PoseResult
from knav.diffusion import DiffusionGadget, DiffusionSettings, OdfModel, OdfSettings, QTable, radial_table
from knav.warm import warm_up_diffusion
from knav_sim.diffusion import fibre

SHAPE = (96, 96, 60)


def cartesian_table(most_square: int, b_max: float) -> QTable:
    """Half of the lattice points within a radius, and the centre."""
    points = np.indices((15, 15, 15)).reshape(3, -1).T - 7
    points = points[(np.sum(points**2, axis=1) <= most_square) & (points @ [1e4, 1e2, 1] >= 0)]
    return QTable(b_max * np.sum(points**2, axis=1) / most_square, points)


def crossing(
    table: QTable, degrees: float, count: int, snr: float = 30, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Two equal fibres in random orientations, (count, 2, 3), and their signals with Rician noise."""
    random, angle = np.random.default_rng(seed), np.radians(degrees)
    fibres = (
        np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]) @ Rotation.random(count, random).as_matrix()
    )
    signals = fibre(table.bvals, fibres @ table.bvecs.T).mean(axis=1)
    real, imaginary = random.normal(size=(2, *signals.shape)) / snr
    return fibres, np.hypot(signals + real, imaginary)


def misses_deg(fibres: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Of the worse fibre, with the two strongest peaks paired to them in the better way."""
    cosines = np.abs(fibres @ peaks[..., :2, :].swapaxes(-1, -2))
    best = np.maximum(
        np.minimum(cosines[..., 0, 0], cosines[..., 1, 1]), np.minimum(cosines[..., 0, 1], cosines[..., 1, 0])
    )
    return np.degrees(np.arccos(np.minimum(best, 1)))


def resolved(table: QTable, degrees: float, count: int = 2000, **settings) -> float:
    fibres, signals = crossing(table, degrees, count)
    return float(
        np.mean(misses_deg(fibres, OdfModel(table, OdfSettings(**settings)).maps(signals).peaks) < 12)
    )


def crossings() -> None:
    paper = radial_table(92, 4, 7000, 92), cartesian_table(25, 7000)
    pairs = {
        "Equal b max": paper,
        "Equal b max and count": (radial_table(64, 4, 7000, 64), paper[1]),
        "Equal count, at the radial's": (paper[0], cartesian_table(31, 7000)),
    }
    angles, shown = np.arange(30, 91, 2.5), (40, 45, 50, 55, 60, 90)
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    print(f"| Table | Volumes | {' | '.join(f'{angle}°' for angle in shown)} |\n{'|---' * (2 + len(shown))}|")
    shares = {}
    for (title, tables), axes in zip(pairs.items(), figure.subplots(1, 3, sharey=True), strict=True):
        for table in tables:
            if table not in shares:
                shares[table] = {angle: resolved(table, angle, sampling_length=1.3) for angle in angles}
                print(
                    f"| {table.kind} | {len(table)} | "
                    f"{' | '.join(f'{shares[table][a]:.0%}' for a in shown)} |"
                )
            axes.plot(
                angles,
                100 * np.array(list(shares[table].values())),
                label=f"{table.kind}, {len(table)} volumes",
            )
        axes.set(title=title, xlabel="angle between the fibres (°)")
        axes.legend()
    figure.axes[0].set_ylabel("both found within 12° (%)")
    figure.savefig("crossings.png", dpi=100)
    print("\nPicture: crossings.png\n")


def _timed(method: str) -> tuple[float, float]:
    """In a process of its own, on one thread: seconds, and MiB at the peak beyond the input."""
    threadpool_limits(1)
    warm_up_diffusion()
    table = radial_table(60, 4, 4000, 6)
    signals = np.empty((*SHAPE, len(table)), np.float32, order="F")
    signals[:] = crossing(table, 60, SHAPE[0] * SHAPE[1])[1].reshape(*SHAPE[:2], 1, -1)
    Path("/proc/self/clear_refs").write_text("5")
    before, begun = _resident("VmRSS"), time.perf_counter()
    if method == "knav":
        OdfModel(table).maps(signals)
    elif method == "DIPY":
        from dipy.core.gradients import gradient_table
        from dipy.core.sphere import HemiSphere
        from dipy.direction import peaks_from_model
        from dipy.reconst.gqi import GeneralizedQSamplingModel

        model = GeneralizedQSamplingModel(gradient_table(table.bvals, bvecs=table.bvecs), method="gqi2")
        sphere, begun = HemiSphere(xyz=OdfModel(table).directions), time.perf_counter()
        peaks_from_model(model, signals, sphere, 0.5, 25, return_sh=False, npeaks=3)
    else:
        return _live(table, signals, int(method))
    return time.perf_counter() - begun, _resident("VmHWM") - before


def _live(table: QTable, signals: np.ndarray, maps_every: int) -> tuple[float, float]:
    """The time to realign and add a volume, and make any maps: the mean, and that of the last eight."""
    gadget, times_s = DiffusionGadget(table, DiffusionSettings(slices=SHAPE[2], maps_every=maps_every)), []
    for row in range(len(table) - 1):
        turned = Pose(Rotation.from_rotvec([0, 0.01, 0.02]).as_matrix(), np.array([0.5, 0.3, 0.2]))
        gadget.on_result(PoseResult(scan_counter=0, time_s=0, status="ok", pose=turned))
        begun = time.perf_counter()
        for z in range(SHAPE[2]):
            frame = Pose(np.eye(3), np.array([0, 0, 2.0 * z]))
            list(
                gadget.on_image(
                    Image(data=signals[:, :, z : z + 1, row], frame=frame, fov_mm=(192, 192, 2), slice=z)
                )
            )
        times_s.append(time.perf_counter() - begun)
    return np.mean(times_s), np.mean(times_s[-8:])


def _resident(name: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


def speed() -> None:
    found = {}
    for method in ("knav", "DIPY", "8", "1"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found[method] = pool.submit(_timed, method).result()
    for method in ("knav", "DIPY"):
        print(
            f"{method}: ODFs and peaks in {found[method][0]:.1f} s, {found[method][1]:.0f} MiB beyond the "
            "input"
        )
    print(f"Ratio: {found['DIPY'][0] / found['knav'][0]:.1f}")
    for every in ("8", "1"):
        mean_s, late_s = found[every]
        print(f"Live, maps every {every}: {mean_s:.3f} s a volume; {late_s:.3f} s for the last eight")


PARTS = {part.__name__: part for part in (crossings, speed)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

"""Structural images of a moving head, beside BART: `python benchmarks/structural.py [--keep DIR] [PART ...]`.

The parts are those of `PARTS`; all by default, which takes half an hour, 14 GB of memory and 9 GB of disk.
It needs `bart`, and Colin27 under KNAV_TEST_DATA. Run it on a quiet machine. CPU times and memory are those
of whole commands, with their child processes. `--keep` reuses the simulated scans of an earlier run.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import psutil
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion
from scipy.spatial.transform import Rotation

import hosts
import wandering
from knav_server.formats.raw import open_raw
from knav_sim.motion import wander
from slice_to_volume import epi_summary
from trials import DATA
from wandering import Layout

HEAD = DATA / "head/ch2.nii.gz"
KNAV = sys.executable, "-m", "knav_server"
USUAL, LARGE = Layout(), Layout((256, 256, 192), 32)
SEED = 7
"""That of the motion. The solver's constants were set on another, and at 2 mm."""
NOISE_DEG, NOISE_MM, BIAS = 0.04, 0.04, 0.03
"""A navigator's errors in a lab's sequence: at random along each axis, and as a share of the motion."""


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    memory_gb: float

    def __str__(self) -> str:
        return f"{self.cpu_s:.0f} | {self.wall_s:.0f} | {self.memory_gb:.1f}"


def run(folder: Path, *words: object) -> Cost:
    before, start_s, most = sum(os.times()[2:4]), time.perf_counter(), 0
    with (folder / "log").open("w") as log:
        process = psutil.Popen([*map(str, words)], cwd=folder, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                most = max(most, sum(each.memory_info().rss for each in (process, *process.children(True))))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit((folder / "log").read_text())
    return Cost(sum(os.times()[2:4]) - before, time.perf_counter() - start_s, most / 1e9)


def nrmse(image: np.ndarray, true: np.ndarray, within: np.ndarray) -> float:
    """After the best common scale."""
    image, true = image[within].astype(float), true[within].astype(float)
    return float(np.linalg.norm(image * (image @ true) / (image @ image) - true) / np.linalg.norm(true))


def in_head(image: np.ndarray) -> np.ndarray:
    return image > 0.1 * np.quantile(image, 0.99)


def poses_of(layout: Layout, name: str) -> np.ndarray:
    count = len(layout.lines)
    return (
        np.tile(np.eye(4), (count, 1, 1))
        if name == "still"
        else wander(count, 3.0, np.random.default_rng(SEED))
    )


def simulated(folder: Path, layout: Layout, name: str) -> tuple[Path, np.ndarray]:
    """The raw file of a `still` or a `moving` head, and the true image."""
    raw, true = folder / f"{name}-{layout.coils}.h5", folder / f"truth-{layout.coils}.npy"
    if not (raw.exists() and true.exists()):
        head = wandering.head_on_grid(np.asarray(nibabel.load(HEAD).dataobj, np.float32), layout)
        np.save(true, image := wandering.truth(head, series := wandering.coil_series(layout)))
        samples = wandering.signal(head, series, layout, poses_of(layout, name))
        wandering.add_noise(samples, image, SEED)
        wandering.write_raw(raw, samples, layout)
    return raw, np.load(true)


def replayed(folder: Path, raw: Path, toml: str, name: str) -> tuple[Cost, np.ndarray, np.ndarray | None]:
    """The cost, the image, and the uncorrected one if there is one."""
    (folder / "scan.toml").write_text(toml, encoding="utf-8")
    shutil.rmtree(out := folder / f"out-{name}", ignore_errors=True)
    cost = run(folder, *KNAV, "replay", raw, "--config", "scan.toml", "--out", out)
    paths = out / "images.nii.gz", out / "images_uncorrected.nii.gz"
    image, before = (
        np.asarray(nibabel.load(path).dataobj).squeeze() if path.exists() else None for path in paths
    )
    return cost, image, before


def row(folder: Path, layout: Layout, name: str, poses: np.ndarray | None, label: str) -> None:
    (raw, true), toml = simulated(folder, layout, name), "[images]\n"
    if poses is not None:
        wandering.write_poses(folder / "poses.tsv", poses, layout)
        toml += 'poses_file = "poses.tsv"\n'
    cost, image, before = replayed(folder, raw, toml, label.replace(" ", "-"))
    uncorrected = "" if before is None else f"{nrmse(before, true, in_head(true)):.3f}"
    print(f"| {label} | {uncorrected} | {nrmse(image, true, in_head(true)):.4f} | {cost} |", flush=True)


def as_navigated(poses: np.ndarray) -> np.ndarray:
    random, found = np.random.default_rng(SEED), poses.copy()
    turns = (1 + BIAS) * Rotation.from_matrix(poses[:, :3, :3]).as_rotvec(degrees=True)
    found[:, :3, :3] = Rotation.from_rotvec(random.normal(turns, NOISE_DEG), degrees=True).as_matrix()
    found[:, :3, 3] = random.normal((1 + BIAS) * poses[:, :3, 3], NOISE_MM)
    return found


def bart(folder: Path) -> None:
    raw, true = simulated(folder, USUAL, "still")
    k_space = np.zeros((*USUAL.shape, USUAL.coils), np.complex64, order="F")
    with open_raw(raw) as file:
        for item in file:
            k_space[:, item.head.idx.kspace_encode_step_1, item.head.idx.kspace_encode_step_2] = item.data.T
    (folder / "k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, k_space.shape))}\n", encoding="utf-8")
    k_space.T.tofile(folder / "k.cfl")
    del k_space
    cost = run(folder, "sh", "-ec", "bart caldir 24 k maps; bart pics -S -l2 -r 0.001 -i 15 k maps image")
    image = np.abs(np.fromfile(folder / "image.cfl", np.complex64).reshape(USUAL.shape, order="F"))
    for path in folder.glob("*.cfl"):
        path.unlink()
    print(f"| BART, still | | {nrmse(image, true, in_head(true)):.4f} | {cost} |", flush=True)


def still(folder: Path) -> None:
    row(folder, USUAL, "still", None, "Still")


def moving(folder: Path) -> None:
    row(folder, USUAL, "moving", poses_of(USUAL, "moving"), "Wandering")


def noisy(folder: Path) -> None:
    row(folder, USUAL, "moving", as_navigated(poses_of(USUAL, "moving")), "Wandering with pose errors")
    row(folder, USUAL, "still", as_navigated(poses_of(USUAL, "still")), "Still with pose errors")


def large(folder: Path) -> None:
    row(folder, LARGE, "still", None, "Large and still")
    row(folder, LARGE, "moving", poses_of(LARGE, "moving"), "Large and wandering")


def bloch(folder: Path) -> None:
    """The errors are within the brain and scalp, from the image of a still head."""
    matrix = 48, 48, 32
    for name, blocks in (("gradient-echo", hosts.gradient_echo), ("mprage", hosts.mprage)):
        images = {}
        if not (folder / f"{name}.seq").exists():
            hosts.save(blocks(matrix), folder / "host.seq")
            run(folder, *KNAV, "sequence", "--into", "host.seq", "--out", f"{name}.seq")
        for motion in ("still", "wander"):
            if not (raw := folder / f"{name}-{motion}.h5").exists():
                options = f"--sequence {name}.seq --bare --bloch --coils 16 --snr 100 --motion {motion}"
                run(folder, *KNAV, "simulate", *options.split(), "--head", HEAD, "--seed", SEED, "--out", raw)
            images[motion] = replayed(folder, raw, (folder / f"{name}.toml").read_text(), raw.stem)
        (_, true, _), (cost, image, before) = images["still"], images["wander"]
        within = binary_erosion(true > 0.25 * np.quantile(true, 0.95))
        errors = f"{nrmse(before, true, within):.3f} | {nrmse(image, true, within):.4f}"
        print(f"| Bloch {name} | {errors} | {cost} |", flush=True)


def epi(folder: Path) -> None:
    print(f"\n{epi_summary(HEAD, folder)}", flush=True)


def pictures(folder: Path) -> None:
    """That of the manual, from the results of `moving`."""
    pair = {"Uncorrected": "images_uncorrected", "Corrected": "images"}
    figure = Figure((7.2, 4.4), layout="constrained")
    for axes, (title, name) in zip(figure.subplots(1, 2), pair.items(), strict=True):
        image = np.asarray(nibabel.load(folder / f"out-Wandering/{name}.nii.gz").dataobj).squeeze()
        plane = image[..., round(0.55 * image.shape[2])].T
        axes.imshow(plane, "gray", vmin=0, vmax=np.quantile(plane, 0.97), interpolation="lanczos")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(Path(__file__).parents[1] / "docs/structural.png", dpi=100)


PARTS = {part.__name__: part for part in (bart, still, moving, noisy, large, bloch, epi, pictures)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--keep", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (place := (arguments.keep or Path(scratch)).absolute()).mkdir(exist_ok=True)
        print(
            "| Case | NRMSE, uncorrected | NRMSE | CPU (s) | Wall (s) | Memory (GB) |",
            "|---" * 6 + "|",
            sep="\n",
        )
        for part in arguments.parts or PARTS:
            PARTS[part](place)

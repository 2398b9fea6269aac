"""Poses and regions from the scanner's own images: `KNAV_TEST_DATA=FOLDER python benchmarks/from_images.py`.

Each volume is the Fourier series of a finely sampled head in its pose, cut to the matrix in the plane and
averaged over each slice, with Rician noise. Shading is the root sum of squares of 32 coils that stay put.
"""

import os
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
import pandas
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from knav_server.config.loading import validate
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.pipeline.scan import Scan
from knav_server.sources.replay import replay
from knav_server.system.runtime import prepare
from knav_sim.coils import CoilArray
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import Head, load_head

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
STACK = make_geometry((-12, 3, 2), (2, 5, 22))
CENTRES_MM = {"motor": (36, 8, 52), "visual": (8, 62, 5), "deep": (-14, 0, 10), "frontal": (-25, -45, 30)}
REGIONS = [
    {"name": name, "center_mm": list(map(float, mm)), "radius_mm": 10} for name, mm in CENTRES_MM.items()
]


def poses(count: int, degrees: float, seed: int) -> list[np.ndarray]:
    """The reference pose, and then rotations by this angle about random axes, with shifts of about 2 mm."""
    axes, shifts_mm = np.random.default_rng(seed).normal(size=(2, count - 1, 3))
    turns = degrees * axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return [np.eye(4), *map(make_geometry, turns, 1.2 * shifts_mm)]


def series(head: Head, heads, shape=(64, 64, 36), voxel_mm=3.5, *, snr=100.0, is_shaded=False):
    """The volumes of a head in these poses, (x, y, z, time), and their affine to patient coordinates."""
    affine = STACK @ np.diag([voxel_mm] * 3 + [1])
    affine[:3, 3] = transform(affine, (1 - np.array(shape)) / 2)
    finer, fine = np.diag([1 / 3] * 3 + [1]), tuple(3 * n for n in shape)
    finer[2, 3], volumes = -1 / 3, []
    for pose in heads:
        matrix = np.linalg.inv(pose @ head.affine) @ affine @ finer
        slices = (
            affine_transform(head.density, matrix, 0, fine, order=1).reshape(*fine[:2], -1, 3).mean(axis=3)
        )
        spectrum = np.fft.fft2(slices, axes=(0, 1))
        kept = np.ix_(*(np.fft.fftfreq(n, 1 / n).astype(int) for n in shape[:2]))
        volumes.append(np.fft.ifft2(spectrum[kept], axes=(0, 1)))
    data = np.stack(volumes, axis=-1)
    if is_shaded:
        points_mm = transform(affine, np.indices(shape).reshape(3, -1).T)
        data *= np.linalg.norm(CoilArray(32).sensitivities(points_mm), axis=0).reshape(*shape, 1)
    data *= 1000 / np.median(np.abs(data)[np.abs(data) > np.abs(data).mean()])
    noise = np.random.default_rng(0).normal(size=(*data.shape, 2)) @ [1, 1j]
    return np.abs(data + 1000 / snr * noise).astype(np.float32), affine


def save(path: Path, data: np.ndarray, affine: np.ndarray, tr_s: float = 1.0) -> Path:
    image = nibabel.Nifti1Image(data, LPS_TO_RAS @ affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = tr_s
    nibabel.save(image, path)
    return path


def errors(motion: pandas.DataFrame, heads) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's error in degrees, and in mm at the isocentre."""
    found = Rotation.from_rotvec(np.array(motion[["rot_x", "rot_y", "rot_z"]]))
    degrees = np.degrees((found.inv() * Rotation.from_matrix(np.array(heads)[:, :3, :3])).magnitude())
    return degrees, np.linalg.norm(
        motion[["trans_x", "trans_y", "trans_z"]] - np.array(heads)[:, :3, 3], axis=1
    )


def change_percent(table: pandas.DataFrame) -> float:
    """The largest change of any region from its first value."""
    values = table[list(CENTRES_MM)].to_numpy()
    return float(100 * np.abs(values / values[0] - 1).max())


def row(name: str, head: Head, degrees: float, **settings) -> None:
    heads = poses(12, degrees, seed=7)
    with tempfile.TemporaryDirectory() as folder:
        path, tables = (
            save(Path(folder, "bold.nii"), *series(head, heads, **settings)),
            {"roi": {"regions": REGIONS}},
        )
        replay(path, validate(tables, None), Path(folder, "plain"), quiet=True)
        replay(path, config := validate(tables | {"motion": {}}, None), Path(folder, "out"), quiet=True)
        motion, roi, plain = (
            pandas.read_csv(Path(folder, each), sep="\t")
            for each in ("out/motion.tsv", "out/roi.tsv", "plain/roi.tsv")
        )
        with open_raw(path, images=True) as file:
            scan, took_ms = Scan(config, parse_header(file.xml), []), []
            for image in list(file.data()):
                start_s = time.perf_counter()
                scan.feed(image)
                took_ms.append(1000 * (time.perf_counter() - start_s))
    worst_deg, worst_mm = (each.max() for each in errors(motion, heads))
    print(
        f"| {name} | {worst_deg:.3f} | {worst_mm:.3f} | {change_percent(roi):.2f} "
        f"| {change_percent(plain):.2f} | {np.median(took_ms):.0f} | {max(took_ms):.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    prepare(is_live=False)
    colin = load_head(Path(os.environ["KNAV_TEST_DATA"], "head/ch2.nii.gz"))
    print(
        "| Series | Error (°) | Error (mm) | Change (%) | Without `[motion]` (%) | Time (ms) | Slowest (ms) |"
    )
    print("|---" * 7 + "|")
    row("64 × 64 × 36, 3°", colin, 3)
    row("The same with shading", colin, 3, is_shaded=True)
    row("The same at 10°", colin, 10)
    row("104 × 104 × 72, 3°", colin, 3, shape=(104, 104, 72), voxel_mm=2.0, snr=50)

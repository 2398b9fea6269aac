"""False positives of `knav activation`, beside nilearn's AR(1): python benchmarks/activation.py"""

import os
from pathlib import Path

import nibabel
import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy.ndimage import gaussian_filter1d

from knav.activation import glm
from knav.clean import Event


def blocks(times_s, period_s, start_s=5.0):
    onsets_s = np.arange(start_s, times_s[-1], period_s)
    return glm.response([Event(onset=onset, duration=period_s / 2) for onset in onsets_s], times_s)


def null_noise(times_s, voxels, random):
    """In percent: white, 1/f up to 0.5 Hz, breathing and pulse. Their sizes and phases differ by voxel."""
    hz, tr_s = np.fft.rfftfreq(4 * len(times_s), times_s[1]), times_s[1]
    gain = np.where((hz > 0) & (hz < 0.5), np.maximum(hz, 1e-9) ** -0.5, 0)[:, None]
    slow = np.fft.irfft(gain * (random.normal(size=(len(hz), voxels, 2)) @ [1, 1j]), axis=0)[: len(times_s)]
    noise = random.normal(size=slow.shape) + 0.5 * random.uniform(0.5, 1.5, voxels) * slow / slow.std()
    for rate_hz in (0.28, 1.1):
        wander = gaussian_filter1d(random.normal(size=len(times_s)), 5 / tr_s)
        phase = 2 * np.pi * tr_s * np.cumsum(rate_hz * (1 + 0.08 * wander / wander.std()))
        noise += random.uniform(0, 1, voxels) * np.sin(phase[:, None] + random.uniform(0, 7, voxels))
    return noise


def knav_z(data, task, tr_s, mask, voxel_mm):
    band = glm.CosineBand.of(len(data), tr_s, 128)
    design = glm.Design.of(band, task[:, None], np.ones(1), np.empty((len(data), 0)))
    return glm.fit(design, band.coefficients(data), mask, np.array(voxel_mm))[0]


def nilearn_z(data, task, tr_s):
    times_s = tr_s * np.arange(len(data))
    matrix = make_first_level_design_matrix(
        times_s, add_regs=np.column_stack([task, times_s / times_s[-1]]), high_pass=1 / 128
    ).to_numpy()
    return compute_contrast(*run_glm(data, matrix, "ar1"), np.eye(matrix.shape[1])[0]).z_score()


def haxby(folder):
    """Twelve runs, (volumes, voxels) each; their tasks, predicted; the mask; and the voxel's size."""
    image = nibabel.load(folder / "bold/haxby_bold.nii.gz")
    mask = nibabel.load(folder / "bold/haxby_mask.nii.gz").get_fdata() > 0
    active = np.loadtxt(folder / "bold/haxby_attributes_literal.txt", str)[:, 0].reshape(12, -1) != "rest"
    times_s = 2.5 * np.arange(active.shape[1])
    tasks = [glm.response([Event(onset=t, duration=2.5) for t in times_s[run]], times_s) for run in active]
    return np.split(image.get_fdata()[mask].T, 12), tasks, mask, image.header.get_zooms()[:3]


def main():
    print("| TR (s) | Run (s) | knav: z > 1.64 | z > 3.09 | nilearn AR(1): z > 1.64 | z > 3.09 |")
    random, mask = np.random.default_rng(7), np.ones((32, 32, 1), bool)
    for tr_s, length_s in ((0.06, 30), (0.06, 60), (0.06, 240), (2, 240)):
        times_s, found = np.arange(0, length_s, tr_s), []
        task = blocks(times_s, 30)
        for _ in range(10):
            data = null_noise(times_s, mask.size, random)
            found.append([knav_z(data, task, tr_s, mask, (6, 6, 6)), nilearn_z(data, task, tr_s)])
        shares = [f"{(z > level).mean():.2%}" for z in np.swapaxes(found, 0, 1) for level in (1.645, 3.09)]
        print(f"| {tr_s} | {length_s} | {' | '.join(shares)} |")
    if folder := os.environ.get("KNAV_TEST_DATA"):
        runs, tasks, mask, voxel_mm = haxby(Path(folder))
        own = [knav_z(run, task, 2.5, mask, voxel_mm) for run, task in zip(runs, tasks, strict=True)]
        other = [nilearn_z(run, task, 2.5) for run, task in zip(runs, tasks, strict=True)]
        alike = [np.corrcoef(a, b)[0, 1] for a, b in zip(own, other, strict=True)]
        print(f"Haxby: r with nilearn {min(alike):.3f} to {max(alike):.3f}")
        print(f"median peak z {np.median(np.max(own, 1)):.1f}, nilearn's {np.median(np.max(other, 1)):.1f}")


if __name__ == "__main__":
    main()

"""Seeded scans that several tests share. Each is simulated once in a run, by the first worker that needs it.

A scan's folder holds `raw.h5` and `scan.toml`. Tests only read these folders.
"""

import fcntl
import functools
import os
import shutil
from pathlib import Path

import numpy as np

from knav_sim.trajectories import hemispheres, spiral
from support import OBLIQUE, acquisition, blobs, header_xml, knav, pose, signal, write_raw

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def once(make):
    """Turn `make(folder, *words)` into a function of the words that gives the filled folder."""

    @functools.wraps(make)
    def folder_of(*words):
        folder = Path(os.environ["KNAV_TEST_SCANS"], "-".join([make.__name__, *map(str, words)]))
        with Path(f"{folder}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                folder.mkdir()
                try:
                    make(folder, *words)
                except BaseException:
                    shutil.rmtree(folder)
                    raise
        return folder

    return folder_of


def run(folder, command):
    done = knav(*command.split(), cwd=folder)
    assert done.returncode == 0, f"knav {command}\n{done.stderr}"
    return done


def region(name, center_mm, radius_mm):
    return f'[[roi.regions]]\nname = "{name}"\ncenter_mm = {list(center_mm)}\nradius_mm = {radius_mm}\n'


def configure(folder, toml):
    """Write the sequence's own configuration, with `toml` in the place of its example region."""
    own = (folder / "knav.toml").read_text(encoding="utf-8").partition("[[roi.regions]]")[0]
    (folder / "scan.toml").write_text(own + toml, encoding="utf-8")


@once
def scouted(folder):
    """The default sequence, without trajectories or flags. The head drifts, jumps, and drifts on."""
    shares = np.concatenate([[0, 0], np.linspace(0, 0.2, 10), np.linspace(1, 0.9, 8)])
    np.savetxt(folder / "rp_moves.txt", np.outer(shares, [2, -3, 1.5, 0.05, -0.02, 0.04]))
    run(folder, f"sequence --out knav.seq --repetitions {len(shares)} --spiral-samples 1200")
    effects = "--effect typical --effect delay_x_us=1 --effect delay_z_us=-0.5"
    run(folder, f"simulate --sequence knav.seq --bare --snr 100 --motion rp_moves.txt {effects} --out raw.h5")
    regions = region("visual", (0, 60, 5), 8.5) + region("motor", (38, 10, 55), 12)
    configure(folder, f"{regions}[images]\n")


@once
def volume(folder):
    """The stack of spirals in open loop, with a region at the edge of the brain. The head moves by 3°."""
    np.savetxt(folder / "rp_moves.txt", np.outer([0, 0, 0, 0.5, 1, 1], [3, -2, 3, 0.04, 0.02, -0.03]))
    run(folder, "sequence --out knav.seq --readout volume --matrix 18 --repetitions 6")
    run(folder, "simulate --sequence knav.seq --bare --coils 12 --snr 400 --motion rp_moves.txt --out raw.h5")
    configure(folder, region("edge", (52, 20, 45), 15) + "[images]\n")


@once
def epi(folder):
    """A vendor's EPI, accelerated twofold, with navigators. The head moves in the last of four volumes."""
    np.savetxt(folder / "rp_moves.txt", np.outer([0, 0, 0, 1], [2, -1, 0.5, 0.01, 0.005, 0.03]))
    options = "--epi --epi-slices 6 --epi-matrix 32 --epi-acceleration 2 --motion rp_moves.txt"
    run(folder, f"simulate {options} --out raw.h5")
    regions = region("a", (10, 30, 20), 12) + region("b", (-30, 0, 22), 9)
    (folder / "scan.toml").write_text(f"[motion]\n[images]\n{regions}", encoding="utf-8")


@once
def golden_angle(folder):
    """A spiral that turns by the golden angle, for long enough to fill the table of filters.

    The object has closed-form k-space, and two uniform coils. Every tenth frame has hemispherical navigators.
    """
    random, made = np.random.default_rng(1), []

    def add(k_per_m, head, flags=(), **idx):
        data = signal(blobs, k_per_m, head, OBLIQUE) * [[0.6], [0.8j]]
        data += 20 * random.normal(size=(*data.shape, 2)) @ [1, 1j]
        clock = {"scan_counter": len(made) + 1, "acquisition_time_stamp": 1000 + 8 * len(made)}
        made.append(acquisition(data, k_per_m, OBLIQUE, flags, idx, sample_time_us=8, **clock))

    arm = spiral(240, 16, 700) @ [1, 1j]
    for frame in range(90):
        head = pose(np.multiply([1, -0.5, 2], frame // 10 / 8), np.multiply([1, 2, -0.5], frame // 10 / 8))
        if frame % 10 == 0:
            for segment, k_per_m in enumerate(hemispheres(30, 700)):
                add(k_per_m, head, (23,), segment=segment, repetition=frame)
        turned = arm * np.exp(1j * GOLDEN_ANGLE * frame)
        add(np.column_stack([turned.real, turned.imag]), head, repetition=frame)
    write_raw(folder / "raw.h5", header_xml(matrix=(16, 16, 1)), made)
    centres_mm = OBLIQUE.apply(np.array([[31.0, -43, 0], [-20, 10, 0]])).round(1).tolist()
    regions = region("a", centres_mm[0], 14) + region("b", centres_mm[1], 20)
    (folder / "scan.toml").write_text(f"[motion]\n[roi]\nmatrix = 32\n{regions}", encoding="utf-8")


SCANS = {scan.__name__: scan for scan in (scouted, volume, epi, golden_angle)}


@once
def replayed(folder, name):
    """The results of one of `SCANS` with its own configuration, and in `log.txt` what the command said."""
    done = run(SCANS[name](), f"replay raw.h5 --config scan.toml --out {folder} --verbose")
    (folder / "log.txt").write_text(done.stderr + done.stdout.partition("; results in")[0], encoding="utf-8")

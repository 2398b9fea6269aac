"""Results folders made by the real outlets from given numbers, and the BIDS validator."""

import json
import os
import subprocess
import tempfile
from contextlib import closing
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

from knav import Header
from knav.images.results import MotionCorrection, SeriesLayout, SeriesVolume
from knav_server.commands import make_app
from knav_server.config import parse_config
from knav_server.outlets.tables import Tables
from knav_server.stages.images.files import ImageFiles
from support import OBLIQUE, PATIENCE_S, STILL

GRID = OBLIQUE.matrix @ np.array([[6.0, 0, 0, -40], [0, 5, 0, -25], [0, 0, 8, -10], [0, 0, 0, 1]])
"""Voxel indices to LPS."""
_ALWAYS = '[motion]\n[images]\n[[roi.regions]]\nname = "v1"\ncenter_mm = [0, 0, 0]\nradius_mm = 9\n'


def bids_errors(dataset):
    """The errors that the official validator finds. It is given no network."""
    deno = pytest.importorskip("deno", reason="bids-validator-deno is not installed").find_deno_bin()
    script = files("bids_validator_deno") / "bids-validator.js"
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [deno, "run", "--no-prompt", "--allow-read", "--allow-env", script, dataset, "--format", "json"],
            env=os.environ | {"DENO_DIR": cache, "DENO_NO_UPDATE_CHECK": "1"},
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
            check=False,
        )
    assert done.stdout, done.stderr
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def invoke(*words):
    """A command in this process. Bad input raises InputError."""
    make_app(words[0])(list(map(str, words)), standalone_mode=False)


def export(out, *words, subject="01", task="t"):
    invoke("bids", *words, "--out", out, "--subject", subject, "--task", task)
    return out


def correction(uncorrected, *, is_applied=True):
    """Every second of 16 × 8 lines. Those with steps from (4, 0) up moved by 2 mm, and one has no weight."""
    steps = np.mgrid[-8:8:2, -4:4].reshape(2, -1).T
    return MotionCorrection(
        uncorrected=uncorrected.astype(np.float32),
        is_applied=is_applied,
        steps=steps,
        displacement_mm=2.0 * (steps >= (4, 0)).all(axis=1),
        weights=np.minimum(np.arange(len(steps)), 1.0),
    )


def slab(data, corrected=None, *, number=0, repetition=0, affine=GRID):
    """The volume of a 3-D scan, with a `MotionCorrection` or none."""
    layout = SeriesLayout(
        number=number,
        shape=data.shape,
        affine=affine,
        axes=STILL,
        thickness_mm=8.0,
        slices=[0],
        counters={"contrast": number},
    )
    volume = SeriesVolume.of(layout, data.astype(np.float32), np.array([1.0 + repetition]), repetition)
    return replace(volume, correction=corrected)


def written(folder, volumes, xml=""):
    """Write these volumes, and return their `ImageFiles`."""
    folder.mkdir(parents=True, exist_ok=True)
    images = ImageFiles(folder, Header(xml=xml), {})
    for volume in volumes:
        images.add(volume)
    images.finish(None)
    return images


def results(
    folder,
    toml="",
    *,
    images=(),
    tr_s=2.0,
    start_s=0.0,
    ticks=None,
    items=(),
    affine=GRID,
    table_mm=(0, 0, 0),
):
    """`images`: series, each (x, y, z, frames), with slices spread over half a TR. `items`: other results.

    `ticks` are the frames' times in TRs, by default 0, 1, 2 and so on.
    """
    folder.mkdir(parents=True)
    config, header = parse_config(f"{_ALWAYS}{toml}", folder.parent), Header(table_mm=tuple(table_mm))
    with closing(Tables(folder, config, header)) as tables:
        for item in items:
            tables.put(item)
    series = ImageFiles(folder, header, config.in_force())
    for number, data in enumerate(images):
        depth = data.shape[2]
        layout = SeriesLayout(
            number=number,
            shape=data.shape[:3],
            affine=affine,
            axes=STILL,
            thickness_mm=8.0,
            slices=list(range(depth)),
            counters={"contrast": number},
        )
        for frame, tick in enumerate(ticks or range(data.shape[3])):
            times_s = start_s + tr_s * (tick + np.arange(depth) / depth / 2)
            volume = data[..., frame].astype(np.float32)
            series.add(SeriesVolume.of(layout, volume, times_s, frame))
    series.finish(None)
    return folder

"""Record what the installed knav makes of the scans in `scans.py`, in a folder for each beside this file.

    PYTHONPATH=tests python -m golden.record [FOLDER]

Record again only for a change that is meant to alter the results, and say in the commit why they are better.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import nibabel
import numpy as np

import scans

TABLES = ("motion.tsv", "roi.tsv", "roi_confounds.tsv")
PROJECTIONS = 8


def digest(array):
    """The shape, the count of NaNs, the norm, and projections onto fixed chirps of unit variance.

    A change of any pattern moves each projection by about its own norm, so few numbers stand for an image.
    """
    values = np.nan_to_num(np.asarray(array, float)).ravel()
    phases = np.arange(len(values), dtype=np.int64) ** 2 % 1_000_003 * (2 * np.pi / 1_000_003)
    chirps = (np.sqrt(2) * np.cos(phases * 7919 * (n + 1) + n) for n in range(PROJECTIONS))
    return {
        "shape": list(array.shape),
        "nans": int(np.isnan(array).sum()),
        "norm": float(np.linalg.norm(values)),
        "projections": [float(chirp @ values) for chirp in chirps],
    }


def raw_digest(name):
    with h5py.File(scans.SCANS[name]() / "raw.h5") as file:
        return digest(np.concatenate(file["dataset/data"].fields("data")[:]))


def image_digests(name):
    images = {path.name: nibabel.load(path) for path in sorted(scans.replayed(name).glob("*.nii.gz"))}
    return {
        file: digest(image.get_fdata()) | {"affine": image.affine[:3].ravel().tolist()}
        for file, image in images.items()
    }


def notices(name):
    """The notices and the summary, without lines of progress, which depend on the machine's speed."""
    *lines, summary = (scans.replayed(name) / "log.txt").read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line.startswith("notice: ")] + [summary]


def record(name, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for file in TABLES:
        shutil.copy(scans.replayed(name) / file, folder)
    (folder / "notices.txt").write_text("\n".join(notices(name)) + "\n", encoding="utf-8")
    digests = {"raw.h5": raw_digest(name), **image_digests(name)}
    rows = ",\n".join(f"{json.dumps(file)}: {json.dumps(each)}" for file, each in digests.items())
    (folder / "digests.json").write_text(f"{{\n{rows}\n}}\n", encoding="utf-8")


def main():
    root = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["KNAV_TEST_SCANS"] = os.environ["KNAV_CACHE"] = scratch
        for name in scans.SCANS:
            record(name, root / name)


if __name__ == "__main__":
    main()

"""Four simulated scans still give the results that `record.py` recorded, up to rounding."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import scans
from golden import record
from support import table

GOLDEN = Path(__file__).parent
# Each is at least four times the largest difference between the kernels of OpenBLAS, NumPy and numba for
# SSE, AVX, AVX2 and AVX-512. A scout's model is in single precision, so those scans round more coarsely.
TOLERANCES = {
    # what it applies to: (with a scout, without one)
    "^(scan_counter|time_s|slice|receiver_fault)$|_(rejected|through_plane)$": (0, 0),
    "^trans_|_through_plane_mm$|^uncertainty_": (2e-4, 1e-5),  # mm or degrees
    "^rot_": (5e-6, 2e-7),  # radians
    "^framewise_displacement$": (6e-4, 2e-5),  # mm
    "^offset_hz$": (0.2, 1e-4),
    "^shim_": (2e-3, 0),  # µT/m
    "^quality$": (2e-5, 2e-7),
    "^region$": (5e-4, 2e-5),  # relative to the value
    r"^(raw\.h5|scout\.nii\.gz)$": (3e-6, 3e-6),  # relative to the norm, as are the next two
    r"^scout_field\.nii\.gz$": (5e-3, 0),
    "^images": (1.5e-3, 5e-5),
}


def tolerance(scan, quantity):
    (pair,) = [pair for pattern, pair in TOLERANCES.items() if re.search(pattern, quantity)]
    return pair[0] if (GOLDEN / scan / "digests.json").read_text().count("scout.nii") else pair[1]


def assert_same_table(scan, file, found):
    golden = table(GOLDEN / scan / file)
    assert list(found) == list(golden)
    for name, column in golden.items():
        if name == "status":
            assert found[name].tolist() == column.tolist()
        elif file == "roi.tsv" and name not in ("scan_counter", "time_s", "slice"):
            np.testing.assert_allclose(found[name], column, tolerance(scan, "region"), err_msg=name)
        else:
            np.testing.assert_allclose(found[name], column, 0, tolerance(scan, name), err_msg=name)


def assert_same_digest(scan, file, found):
    golden = golden_digests(scan)[file]
    assert (found["shape"], found["nans"]) == (golden["shape"], golden["nans"]), file
    np.testing.assert_allclose(found.get("affine", 0), golden.get("affine", 0), 0, 1e-3, err_msg=file)
    for key in ("norm", "projections"):
        most = tolerance(scan, file) * golden["norm"]
        np.testing.assert_allclose(found[key], golden[key], 0, most, err_msg=f"{file}: {key}")


def golden_digests(scan):
    return json.loads((GOLDEN / scan / "digests.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("scan", scans.SCANS)
class TestGolden:
    def test_the_raw_data(self, scan):
        """If this fails, the simulator has changed, and the failures below say nothing of the server."""
        assert_same_digest(scan, "raw.h5", record.raw_digest(scan))

    @pytest.mark.parametrize("file", record.TABLES)
    def test_the_tables(self, scan, file):
        assert_same_table(scan, file, table(scans.replayed(scan) / file))

    def test_the_notices(self, scan):
        golden = (GOLDEN / scan / "notices.txt").read_text(encoding="utf-8").splitlines()
        assert record.notices(scan) == golden

    def test_the_images(self, scan):
        found = record.image_digests(scan)
        assert {"raw.h5", *found} == set(golden_digests(scan))
        for file, digest in found.items():
            assert_same_digest(scan, file, digest)


@pytest.mark.parametrize(
    ("file", "column", "change"),
    [("motion.tsv", "trans_y", 1e-3), ("motion.tsv", "rot_z", 2e-5), ("roi.tsv", "visual", 6.0)],
)
def test_a_micrometre_a_millidegree_or_a_thousandth_in_one_row_would_fail(file, column, change):
    rows = table(GOLDEN / "scouted" / file)
    assert_same_table("scouted", file, rows)
    rows[column][-1] += change
    with pytest.raises(AssertionError, match=column):
        assert_same_table("scouted", file, rows)


def test_a_digest_shows_what_keeps_the_norm():
    image = np.random.default_rng(0).random((32, 32, 6, 4))
    swapped = image.copy()
    swapped[[3, 4], 5, 2, 1] = image[[4, 3], 5, 2, 1]
    for other in (swapped, image[::-1], image.transpose(1, 0, 2, 3), image[..., ::-1]):
        change = np.subtract(record.digest(other)["projections"], record.digest(image)["projections"])
        assert 0.3 < np.abs(change).max() / np.linalg.norm(other - image) < 5

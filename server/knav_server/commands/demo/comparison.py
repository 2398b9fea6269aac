"""The demo's two scans beside the truth, read from their result files."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav_server.commands.demo.experiment import VISUAL
from knav_server.formats import nifti
from knav_server.results.files import read_columns
from knav_server.stages.motion import MOTION_COLUMNS
from knav_sim.motion import RESTLESS_AFTER_S


class Outcome(NamedTuple):
    """What one scan gave."""

    image: Array
    """The mean of its images, (read, phase)."""
    raw_percent: Array
    """The visual region's value in each frame, as a change from its mean while the head was still."""
    clean_percent: Array
    """The same after `[clean]`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The repetitions that were scanned both with and without correction."""

    time_s: Array
    true_poses: Array
    """The shift in mm and the rotation vector in degrees, (repetitions, 6)."""
    measured_poses: Array
    response_percent: Array
    """The response that was simulated in the visual region."""
    corrected: Outcome
    uncorrected: Outcome
    still_image: Array
    """The mean of the uncorrected images from before the head moved."""
    affine_lps_mm: Array
    """The map from the images' voxels to patient coordinates."""

    @classmethod
    def read(cls, corrected: Path, uncorrected: Path) -> "Comparison":
        """Read the two result folders, of which the first also holds the truth."""
        series = nifti.open_image(uncorrected / "images.nii.gz")
        count = series.shape[3]
        truth, motion = (read_columns(corrected / name) for name in ("truth.tsv", "motion.tsv"))
        is_still = truth["time_s"][:count] < RESTLESS_AFTER_S
        return cls(
            time_s=truth["time_s"][:count],
            true_poses=_poses(truth)[:count],
            measured_poses=_poses(motion)[:count],
            response_percent=100 * truth[VISUAL.name][:count],
            corrected=_outcome(corrected, is_still),
            uncorrected=_outcome(uncorrected, is_still),
            still_image=_images(uncorrected, count)[..., is_still].mean(axis=-1),
            affine_lps_mm=nifti.LPS_TO_RAS @ series.affine,
        )

    def pose_error(self) -> tuple[float, float]:
        """Return the RMS error of the measured rotation in degrees, and of the shift in mm."""
        squares = np.mean((self.measured_poses - self.true_poses) ** 2, axis=0)
        return float(np.sqrt(squares[3:].sum())), float(np.sqrt(squares[:3].sum()))

    def image_error_percent(self, outcome: Outcome) -> float:
        """Return the RMS difference of a mean image from the still head's, relative to the RMS of that."""
        return float(
            100 * np.linalg.norm(outcome.image - self.still_image) / np.linalg.norm(self.still_image)
        )

    def signal_error_percent(self, outcome: Outcome) -> float:
        """Return the RMS difference of a cleaned signal from the response, in percent of the baseline."""
        return float(np.sqrt(np.nanmean((outcome.clean_percent - self.response_percent) ** 2)))

    def summary(self) -> dict[str, str]:
        """Return the errors with and without correction in words, by title."""
        image, signal = self.image_error_percent, self.signal_error_percent
        return {
            "Mean image error": (
                f"{image(self.corrected):.1f}% with correction, {image(self.uncorrected):.1f}% without "
                "(simulated)"
            ),
            "Cleaned ROI error": (
                f"{signal(self.corrected):.2f}% with correction, {signal(self.uncorrected):.2f}% without, "
                f"for a response of {100 * VISUAL.peak:g}% (simulated)"
            ),
        }


def _poses(table: dict[str, Array]) -> Array:
    parameters = np.column_stack([table[name] for name in MOTION_COLUMNS])
    return np.hstack([parameters[:, :3], np.degrees(parameters[:, 3:])])


def _images(folder: Path, count: int) -> Array:
    """Return the first images of a scan, (read, phase, count)."""
    return np.asarray(nifti.open_image(folder / "images.nii.gz").dataobj[:, :, 0, :count])


def _outcome(folder: Path, is_still: Array) -> Outcome:
    count = len(is_still)
    raw = read_columns(folder / "roi.tsv")[VISUAL.name][:count]
    clean_percent = read_columns(folder / "roi_clean.tsv")[f"{VISUAL.name}_percent"][:count]
    return Outcome(
        _images(folder, count).mean(axis=-1), 100 * (raw / raw[is_still].mean() - 1), clean_percent
    )

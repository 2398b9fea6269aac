"""Replay a raw file, and plot the head's motion, the regions' signals and an image.

knav simulate --out scan.h5
python plot_replay.py scan.h5 scan.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from knav_server import replay

raw_file, picture_file = sys.argv[1:]
config = {
    "input": {"trajectory_units": "cycles_per_m"},
    "motion": {},
    "roi": {"regions": [{"name": "visual", "center_mm": [0, 60, 5], "radius_mm": 8.5}]},
    "clean": {"events": [{"onset": 0.5, "duration": 0.1, "trial_type": "flash"}]},
    "images": {},
}
results = replay(raw_file, config)
for notice in results.notices:
    if not notice.is_routine:
        print(notice.text)

figure, axes = plt.subplot_mosaic(
    [["translation", "image"], ["rotation", "image"], ["signal", "image"]],
    figsize=(10, 5),
    width_ratios=(3, 2),
    layout="constrained",
)

poses = results.poses
axes["translation"].plot(poses.time_s, poses.translation_mm, label=["left", "posterior", "superior"])
axes["translation"].set_ylabel("translation (mm)")
axes["translation"].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
axes["rotation"].plot(poses.time_s, np.degrees(poses.rotation_rad))
axes["rotation"].set_ylabel("rotation (°)")

raw = results.roi.values["visual"]
axes["signal"].plot(results.roi.time_s, 100 * (raw / raw[0] - 1), color="0.7", label="raw")
axes["signal"].plot(results.roi_clean.time_s, results.roi_clean.values["visual"], "k", label="cleaned")
axes["signal"].set(xlabel="time (s)", ylabel="signal change (%)")
axes["signal"].legend(ncols=2)

mean = np.nanmean(results.images[0].data, axis=3)
axes["image"].imshow(mean[:, :, mean.shape[2] // 2].T, cmap="gray")
axes["image"].set(title="mean image", xlabel="read", ylabel="phase")

figure.savefig(picture_file)

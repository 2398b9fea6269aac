"""Aligning a T1 from another day: `python benchmarks/anatomy.py [T1.nii.gz ...]`. Run it on a quiet machine.

Each head is scanned as a Bloch-simulated person, whose scout has little of the T1's contrast, and by EPI.
The constants were set on Colin27 and the built-in head. Any heads named here are held out.
"""

import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt

from knav.anatomy.alignment import align
from knav.anatomy.model import head_model
from knav.volume import Volume
from knav_server.commands import make_app
from knav_server.formats import nifti
from knav_server.system.child import child_server, knav_arguments
from knav_server.system.runtime import prepare
from knav_sim.epi import EpiProtocol
from knav_sim.geometry import make_geometry
from knav_sim.heads import load_head
from knav_sim.link import Link
from knav_sim.play import Pace, play
from knav_sim.scanner import Protocol, Scanner
from trials import DATA

TRIALS = 8


def knav(*words: object) -> None:
    make_app(str(words[0]))(list(map(str, words)), standalone_mode=False)


def cortex_mm(head: Volume) -> np.ndarray:
    """Points 14 to 20 mm below the scalp, in the top 100 mm of the head."""
    solid = np.stack([binary_fill_holes(plane) for plane in (head.data > 0.08 * head.data.max()).T]).T
    depth_mm = distance_transform_edt(solid, head.voxel_mm)
    points_mm = head.positions_mm(np.argwhere((depth_mm > 14) & (depth_mm < 20)))
    return points_mm[points_mm[:, 2] > points_mm[:, 2].max() - 86][::50]


def another_day(random: np.random.Generator) -> np.ndarray:
    axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
    return make_geometry(20 * axis, 40 * direction)


def scans(path: Path, folder: Path) -> dict[str, Volume]:
    """The scout and the first EPI volume, as knav reconstructs them."""
    knav("sequence", "--out", folder / "s.seq", "--repetitions", 2, "--dummies", 1)
    (folder / "epi.toml").write_text("[images]")
    shared = ["--head", path, "--coils", 16, "--layout", "rings", "--motion", "still", "--repetitions", 1]
    knav("simulate", *shared, "--sequence", folder / "s.seq", "--bloch", "--bare", "--out", folder / "s.h5")
    knav("simulate", *shared, "--epi", "--out", folder / "epi.h5")
    found = {}
    for name, image in (("s", "scout"), ("epi", "images_mean")):
        knav("replay", folder / f"{name}.h5", "--config", folder / f"{name}.toml", "--out", folder / name)
        made = folder / name / f"{image}.nii.gz"
        found["scout" if name == "s" else "EPI"] = nifti.read_volume(made, nibabel.load(made))
    return found


def pose_delays_ms(path: Path, folder: Path, table: str) -> np.ndarray:
    """EPI with a navigator every 0.7 s, so that poses are due while the T1 is aligned."""
    (config := folder / "live.toml").write_text(f"[motion]\n{table}")
    still = np.tile(np.eye(4), (9, 1, 1))
    scanner = Scanner(
        Protocol(coils=4, tr_s=0.7, epi=EpiProtocol(slices=14, thickness_mm=7)), load_head(path), still
    )
    with (
        child_server(*knav_arguments(str(config)), folder=folder) as server,
        Link(server.address(), scanner.header_xml()) as link,
    ):
        list(play(scanner, link=link, pace=Pace(), delay=None))
    return 1000 * np.array([answer.round_trip_s for answer in link.poses[1:]])


def main(paths: list[Path]) -> None:
    prepare()
    random, rows, seen, models = np.random.default_rng(3), [], {}, {}
    for path in paths:
        with tempfile.TemporaryDirectory() as folder:
            seen[path] = scans(path, Path(folder))
        head = load_head(path)
        points = np.insert(cortex_mm(Volume(head.density, head.affine)), 3, 1, axis=1).T
        found = {name: [] for name in seen[path]}
        for _ in range(TRIALS):
            moved, start_s = another_day(random), time.perf_counter()
            models[path] = head_model(Volume(head.density, moved @ head.affine))
            model_s = time.perf_counter() - start_s
            for name, image in seen[path].items():
                start_s, result = time.perf_counter(), align(models[path], image)
                errors_mm = np.linalg.norm(result.to_image @ moved @ points - points, axis=0)
                took_s = time.perf_counter() - start_s
                found[name].append((errors_mm.mean(), errors_mm.max(), result.match, model_s, took_s))
        rows += [(path, name, np.array(each)) for name, each in found.items()]
    print(
        "| Head | Aligned to | Mean (mm) | Worst (mm) | Match | Another head's | Model (s) | Alignment (s) |"
    )
    for path, name, found in rows:
        others = [align(model, seen[path][name]).match for other, model in models.items() if other != path]
        _, worst_mm, _, model_s, took_s = found.max(axis=0)
        print(
            f"| {path.name} | {name} | {found[:, 0].mean():.2f} | {worst_mm:.2f} | {found[:, 2].min():.2f} | "
            f"{max(others, default=np.nan):.2f} | {model_s:.1f} | {took_s:.1f} |"
        )
    for title, table in (("without", ""), ("with", f"[anatomy]\nimage = '{paths[0].resolve()}'")):
        with tempfile.TemporaryDirectory() as folder:
            print(f"poses {title} [anatomy] (ms):", pose_delays_ms(paths[0], Path(folder), table).round(1))


if __name__ == "__main__":
    main([DATA / "head/ch2.nii.gz", *map(Path, sys.argv[1:])])

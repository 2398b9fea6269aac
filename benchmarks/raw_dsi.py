"""Radial DSI from raw EPI, with the head moving: `python benchmarks/raw_dsi.py`.

The simulator plays a navigator and a volume for each row of the table. Its head has two bundles that cross
at 70°, and each shot has a random phase and phase slope. It has no eddy currents, distortion or dropout.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from diffusion import misses_deg
from knav.diffusion import QTable, radial_table
from knav_server.config.loading import validate
from knav_server.sources.replay import replay
from knav_server.system.runtime import prepare
from knav_sim.diffusion import BUNDLES, CROSSING_MM, DiffusionProtocol
from knav_sim.epi import EpiProtocol
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import builtin_head
from knav_sim.latency.script import message
from knav_sim.link import greeting
from knav_sim.motion import head_motion
from knav_sim.protocol import Protocol
from knav_sim.scanner import Scanner

STACK = EpiProtocol(
    matrix=48, slices=12, fov_mm=208, thickness_mm=5, stack=make_geometry((-14, 4, 6), (2, 3, 14))
)
TR_S, LPS_TO_RAS = 0.5, np.array([-1, -1, 1])


def simulated(table: QTable, epi: EpiProtocol, motion: str, *, follows: bool = False, **settings):
    """The header and the acquisitions. A scanner that `follows` plays the true pose one volume late."""
    protocol = Protocol(epi=epi, diffusion=DiffusionProtocol(table.bvals, table.bvecs), tr_s=TR_S, **settings)
    scanner = Scanner(protocol, builtin_head(), head_motion(motion, len(table), TR_S))
    played = list(scanner.preamble)
    for row, pose in enumerate(scanner.poses):
        played += [*scanner.navigator(row), *scanner.imaging(row)]
        scanner.followed = pose if follows else scanner.followed
    return scanner.header_xml(), played


def crossing_errors_deg(out: Path) -> np.ndarray:
    """For each voxel within 12 mm of the crossing, the error of the worse of its two strongest peaks."""
    image = nibabel.load(out / "peaks_world.nii.gz")
    points_mm = transform(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1)) * LPS_TO_RAS
    peaks = image.get_fdata()[np.linalg.norm(points_mm - CROSSING_MM, axis=-1) < 12].reshape(-1, 3, 3)
    return misses_deg(BUNDLES * LPS_TO_RAS, peaks / (np.linalg.norm(peaks, axis=-1, keepdims=True) + 1e-30))


def replayed(folder: Path, xml: str, played: list, **tables) -> Path:
    """Replay a scan with `[images]`, `[diffusion]` and these tables, and return the folder of its results."""
    raw, out = folder / "scan.mrd", Path(tempfile.mkdtemp(dir=folder))
    raw.write_bytes(greeting(xml, "") + b"".join(map(message, played)) + b"\4\0")
    replay(raw, validate({"images": {}, "diffusion": {}} | tables, None), out, quiet=True)
    return out


if __name__ == "__main__":
    prepare(is_live=False)
    print(f"| Scan | Median error (°) | Worst (°) | Median without `[motion]` (°) |\n{'|---' * 4}|")
    for name, (epi, motion, follows) in {
        "Still": (STACK, "still", False),
        "A turn of 10°": (STACK, "turn", False),
        "The same, followed by the scanner": (STACK, "turn", True),
        "Wandering, multiband 2": (replace(STACK, multiband=2), "wander", False),
    }.items():
        scan = simulated(radial_table(), epi, motion, follows=follows, coils=16, layout="rings", snr=12)
        with tempfile.TemporaryDirectory() as name_of_folder:
            folder = Path(name_of_folder)
            found, plain = (
                crossing_errors_deg(replayed(folder, *scan, **each)) for each in ({"motion": {}}, {})
            )
        print(f"| {name} | {np.median(found):.1f} | {found.max():.1f} | {np.median(plain):.1f} |", flush=True)

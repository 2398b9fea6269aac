"""The experiments of Yen (rotation) and Skare (translation)."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Readout
from knav.geometry import angle_between
from knav.motion import MotionGadget
from knav.motion.navigator import join
from knav.motion.self_referenced.reference import build_reference
from knav.motion.self_referenced.search import ReferenceSearch, match_magnitudes
from knav_sim.trajectories import hemispheres
from support import STILL, answers, miss, navigator, pose, run, slab_and_sphere

THETA, PHI = np.meshgrid((np.arange(64) + 0.5) * np.pi / 64, np.arange(64) * np.pi / 32, indexing="ij")
GRID = 40 * np.stack([np.sin(THETA) * np.cos(PHI), np.sin(THETA) * np.sin(PHI), np.cos(THETA)], -1).reshape(
    -1, 3
)
TURNS = [pose((0, 30, 0)), pose((0, 0, 30))]


def yen(head, missing_rings=0):
    (readout,) = navigator(head, STILL, [GRID], slab_and_sphere)
    ring = np.arange(64 * 64) // 64
    return replace(readout, data=readout.data * (np.minimum(ring, 63 - ring) >= missing_rings // 2))


@pytest.mark.parametrize("missing_rings", [0, 22])
def test_yen_by_magnitudes_alone(missing_rings):
    search = ReferenceSearch(reference := build_reference(join([yen(STILL)]), np.eye(1)))
    for head in TURNS:
        shot = join([yen(head, missing_rings)])
        found = match_magnitudes(reference, shot, next(search.rotations(shot, np.eye(3))), steps=6)
        assert np.degrees(angle_between(found, head.rotation)) < 0.1


@pytest.mark.parametrize(("in_reference", "in_shot"), [(0, 0), (0, 22), (22, 22)])
def test_yen_through_the_gadget(in_reference, in_shot):
    results = answers(
        run(MotionGadget(), [yen(STILL, in_reference), *(yen(head, in_shot) for head in TURNS)])
    )
    for result, head in zip(results[1:], TURNS, strict=True):
        assert result.status == "ok"
        assert max(miss(result.pose, head)) < 0.1


def test_skare_shifts_in_image_space_come_back_exactly():
    """Voxels are moved by ±5 places as in his demonstration; 20 mm is past the wrap of the phase."""
    image = np.zeros((32, 32, 32))
    image[8:24, 10:22, 9:21] = np.random.default_rng(0).random((16, 12, 12))
    k, x = np.vstack(hemispheres(40, 700)), 4.0 * (np.arange(32) - 16)
    waves = [np.exp(-2j * np.pi * np.outer(k[:, axis], x) / 1000) for axis in range(3)]
    shifts = [(0, 0, 0), *((dx, dy, dx * dy // 5) for dx in (-5, 0, 5) for dy in (-5, 0, 5))]
    readouts = []
    for shift in shifts:
        along_x = np.tensordot(waves[0], np.roll(image, shift, (0, 1, 2)), 1)
        data = np.einsum("kyz,ky,kz->k", along_x, *waves[1:])
        readouts.append(Readout(role="navigator", data=data[None].astype(np.complex64), k_per_m=k))
    for result, shift in zip(answers(run(MotionGadget(), readouts)), shifts, strict=True):
        assert max(miss(result.pose, pose(mm=4 * np.array(shift)))) < 1e-4

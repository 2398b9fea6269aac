"""Slice-to-volume correction of an EPI: `python benchmarks/slice_to_volume.py [--raw DIR] [T1.nii.gz]`.

A lab's EPI goes through `knav sequence --into`, is played by the Bloch equations under 16 fixed coils, and is
tracked by knav. The peer is the same data with `realign = false`, registered and resampled volume by volume.
Smoothing in space or time would lower the SD too, so each is also given a known activation to keep.
"""

import argparse
import contextlib
import pickle
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import hosts
from hosted import first_free
from knav import Gadget, Header, PoseResult, Readout, Result, Volume
from knav.chain import END, feed
from knav.images.gadget import ImagesGadget
from knav.images.settings import ImagesSettings
from knav.images.stacking import SliceImage, SliceStacker
from knav_server.commands.sequence.hosted import write_hosted
from knav_server.config import load_config
from knav_server.formats.girf import load_spectrum
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.pipeline.scan import Scan
from knav_server.stages.images import ImagesStage
from knav_server.system.runtime import prepare
from knav_sim.bloch.anatomy import VOXEL_MM, Tissue, anatomy_of
from knav_sim.geometry import make_geometry
from knav_sim.heads import load_head
from knav_sim.models.bloch import BlochModel
from knav_sim.motion import matrices, wander
from knav_sim.pulseq.hosting.insertion import FLIP_DEG as HOSTED_FLIP_DEG
from knav_sim.pulseq.navigator import FLIP_DEG
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from person import COLIN, EFFECTS, RESPONSE, again, person
from trials import Collect, received, rms

VOLUMES, UNSETTLED, SLICES = 16, 2, 20
"""The first volumes are not in the steady state. The head is still during them, and they are not scored."""
_CORTEX_MM = 20.0
"""Grey matter counts as cortex down to this depth in the brain."""
_BLOCK, _ACTIVATION, _PATCH_MM = 4, 0.02, 5.0
"""The activation is on and off for this many volumes, of this size, and in patches of this Gaussian SD."""


@dataclass(frozen=True)
class Case:
    name: str
    degrees: float = 3.0
    seed: int = 0
    is_closed: bool = False


STILL = Case("still", 0.0)
TUNED, HELD_OUT = Case("3°, the motion that set the constants", seed=11), Case("3°", seed=12)
CLOSED = Case("3°, closed loop", seed=12, is_closed=True)
_NO_FIELD = {"off_resonance": False}


class Tape(Gadget):
    """Stands in for the images gadget, and keeps all that it would be shown."""

    def __init__(self) -> None:
        self.items: list[Readout | Result] = []
        self.moves: list[np.ndarray] = []
        """The true map from the reference head to where each slice saw it, in the order of play."""

    def on_header(self, header: Header) -> Iterable[Result]:
        self.header = header
        return ()

    def on_readout(self, item: Readout | Result) -> Iterable[Result]:
        self.items.append(item)
        return ()

    on_result = on_readout


@cache
def scouted(head_path: Path, folder: Path) -> Scanner:
    """The scanner at the end of its scout, which all cases share."""
    if not (path := folder / "epi.seq").exists():
        write_hosted(hosts.save(hosts.epi(VOLUMES, SLICES), folder / "epi.host.seq"), path)
    schedule, geometry = from_timeline(read_sequence(path)), make_geometry((-14, 4, -3), (2, 8, 12))
    protocol = Protocol(
        coils=16,
        layout="rings",
        sequence=schedule,
        bare=True,
        navigator_geometry=geometry,
        slice_geometry=geometry,
        effects=EFFECTS,
        snr=20 * HOSTED_FLIP_DEG / FLIP_DEG,
        seed=3,
    )
    model = BlochModel(protocol, person(head_path, 3.0), list(map(load_spectrum, RESPONSE)))
    return Scanner(protocol, model, np.tile(np.eye(4), (len(schedule.repetitions), 1, 1)))


def simulated(case: Case, head_path: Path, folder: Path) -> Tape:
    """Play a case through the server. The head takes a new pose for each navigator and each slice."""
    first = scouted(head_path, folder)
    scanner, tape, outlet = again(first, first.poses.copy()), Tape(), Collect()
    slices_s = [time_s for n in range(len(first.poses)) for time_s in first.excitations_s(n)]
    path = wander(2001, case.degrees, np.random.default_rng(case.seed))

    def pose(time_s: float) -> np.ndarray:
        return path[round(np.interp(time_s, [slices_s[UNSETTLED * SLICES], slices_s[-1]], [0, 2000]))]

    with mock.patch.object(ImagesStage, "start", return_value=tape):
        scan = Scan(load_config(str(folder / "epi.toml")), parse_header(scanner.header_xml()), [outlet])
        for played in scanner.preamble:
            scan.feed(received(played))
        for n in range(len(scanner.poses)):
            scanner.poses[n] = pose(scanner.start_s(n))
            for played in scanner.navigator(n):
                scan.feed(received(played))
            if case.is_closed and n >= first_free(scanner.protocol.schedule):
                scanner.followed = [r for r in outlet.results if isinstance(r, PoseResult)][-1].sent.matrix
            for time_s in scanner.excitations_s(n):
                scanner.poses[n] = pose(time_s)
                tape.moves.append(np.linalg.inv(scanner.followed) @ scanner.poses[n])
                for played in scanner.imaging(n, (time_s, time_s)):
                    scan.feed(received(played))
        scan.finish()
    return tape


def kept(case: Case, head_path: Path, folder: Path) -> Tape:
    """The folder's own recording of a case, which is made if it has none."""
    path = folder / f"{head_path.name.partition('.')[0]}, {case.name}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(vars(simulated(case, head_path, folder))))
    vars(tape := Tape()).update(pickle.loads(path.read_bytes()))
    return tape


def slices_of(tape: Tape, settings: ImagesSettings) -> list[SliceImage]:
    """The images that the gadget gives its stacker, in the order of play."""
    gadget = ImagesGadget(settings)
    with mock.patch.object(SliceStacker, "add", return_value=()) as add:
        for item in (tape.header, *tape.items, END):
            list(feed(gadget, item))
    return [call.args[0] for call in add.call_args_list]


def stacked(slices: list[SliceImage]) -> list[Volume]:
    """The volumes that are scored."""
    stacker = SliceStacker(SLICES, {}, lambda layout, _: layout)
    return [each.volume for image in slices for each in stacker.add(image)][UNSETTLED:]


def centres_mm(volume: Volume) -> np.ndarray:
    return volume.positions_mm(np.moveaxis(np.indices(volume.data.shape), 0, -1))


def moved(points_mm: np.ndarray, move: np.ndarray) -> np.ndarray:
    return points_mm @ move[:3, :3].T + move[:3, 3]


def sampled(volume: Volume, points_mm: np.ndarray, order: int = 3) -> np.ndarray:
    at = np.clip(volume.indices(points_mm), 0, np.array(volume.data.shape) - 1)
    return ndimage.map_coordinates(volume.data, np.moveaxis(at, -1, 0), order=order, mode="reflect")


def registered(volumes: list[Volume], mask: np.ndarray) -> list[np.ndarray]:
    """Each volume's move from the first, by least squares with a free gain on smoothed images, as in SPM."""
    smooth = [Volume(ndimage.gaussian_filter(each.data, 0.8), each.affine) for each in volumes]
    points_mm, first = centres_mm(smooth[0])[mask], smooth[0].data[mask]
    slopes = [sampled(smooth[0], points_mm + h) - sampled(smooth[0], points_mm - h) for h in np.eye(3) / 2]
    slopes = np.transpose(slopes)
    inverse, moves = np.linalg.pinv(np.c_[np.cross(points_mm, slopes), slopes, first]), [np.eye(4)]
    for volume in smooth[1:]:
        move = moves[-1]
        for _ in range(8):
            step = inverse @ (first - sampled(volume, moved(points_mm, move)))
            move = move @ matrices(Rotation.from_rotvec([step[:3]]), [step[3:6]])[0]
        moves.append(move)
    return moves


def mean_moves(tape: Tape) -> np.ndarray:
    by_volume = np.reshape(tape.moves, (VOLUMES, SLICES, 4, 4))[UNSETTLED:]
    turns = Rotation.concatenate([Rotation.from_matrix(each[:, :3, :3]).mean() for each in by_volume])
    return matrices(turns, by_volume[..., :3, 3].mean(axis=1))


@cache
def tissues(head_path: Path) -> tuple[Volume, Volume, Volume]:
    """The shares of cortex and of brain within 6 mm, and the activation's pattern."""
    body, affine = anatomy_of(load_head(head_path)), np.diag([VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = [axis.min() for axis in body.axes_mm()]
    cortex = (body.tissues == Tissue.GREY) & (
        VOXEL_MM * ndimage.distance_transform_edt(body.brain) < _CORTEX_MM
    )
    shares = [ndimage.uniform_filter(each.astype(np.float32), 3) for each in (cortex, body.brain)]
    noise = np.random.default_rng(0).standard_normal(cortex.shape, np.float32)
    pattern = ndimage.gaussian_filter(noise, _PATCH_MM / VOXEL_MM)
    return tuple(Volume(each, affine) for each in (*shares, pattern / pattern.std()))


def activation_kept(
    slices: list[SliceImage],
    tape: Tape,
    correct: Callable[[list[Volume]], np.ndarray],
    pattern: Volume,
    mask: np.ndarray,
) -> float:
    """The share of a block design's effect that stays in the mask, over all the design's phases."""
    volumes, shares = stacked(slices), []
    plain, expected = correct(volumes)[:, mask], sampled(pattern, centres_mm(volumes[0])[mask], 1)
    seen = [
        sampled(pattern, moved(centres_mm(replace(image, placement=None).in_head), np.linalg.inv(move)), 1)
        for image, move in zip(slices, tape.moves, strict=True)
    ]
    for phase in range(_BLOCK):
        design = _ACTIVATION * ((np.arange(VOLUMES) + phase) // _BLOCK % 2 - 0.5)
        pairs = zip(slices, seen, strict=True)
        active = [replace(s, data=s.data * (1 + float(design[s.repetition]) * x)) for s, x in pairs]
        true = design[UNSETTLED:, None] * expected * plain.mean(axis=0)
        true -= true.mean(axis=0)
        shares.append(np.sum((correct(stacked(active))[:, mask] - plain) * true) / np.sum(true**2))
    return float(np.mean(shares))


def temporal_sd(series: np.ndarray, mask: np.ndarray) -> float:
    """The voxels' mean SD, in percent of their mean signal."""
    return float(100 * series.std(axis=0, ddof=1)[mask].mean() / series[:, mask].mean())


def detail(series: np.ndarray, mask: np.ndarray) -> float:
    """The RMS difference between neighbouring voxels in single volumes, which any blur lowers."""
    return rms([np.diff(series, axis=axis, append=0)[:, mask] for axis in (1, 2, 3)])


def as_they_are(volumes: list[Volume]) -> np.ndarray:
    return np.array([each.data for each in volumes])


def realigned_by(moves: Iterable[np.ndarray]) -> Callable[[list[Volume]], np.ndarray]:
    return lambda volumes: np.array(
        [sampled(each, moved(centres_mm(each), move)) for each, move in zip(volumes, moves, strict=True)]
    )


def measured(case: Case, head_path: Path, folder: Path, **settings) -> dict[str, tuple[float, float, float]]:
    """For each method the temporal SD, the detail over the still head's, and the activation that it keeps."""
    tape, (cortex, brain, pattern) = kept(case, head_path, folder), tissues(head_path)
    still = stacked(slices_of(kept(STILL, head_path, folder), ImagesSettings(realign=False, **settings)))
    own = slices_of(tape, ImagesSettings(**settings))
    plain = slices_of(tape, ImagesSettings(realign=False, **settings))
    points_mm = centres_mm(still[0])
    planes = np.array([still[0].indices(moved(points_mm, move))[..., 2] for move in tape.moves])
    stays = (planes.min(axis=0) >= 0.5) & (planes.max(axis=0) <= SLICES - 1.5)
    mask = stays & (sampled(cortex, points_mm, 1) > 0.5)
    head = stays & ndimage.binary_dilation(sampled(brain, points_mm, 1) > 0.5, iterations=2)
    methods = {
        "not realigned": (plain, as_they_are),
        "volumes, registered": (plain, realigned_by(registered(stacked(plain), head))),
        "volumes, true mean poses": (plain, realigned_by(mean_moves(tape))),
        "knav": (own, as_they_are),
    }
    floor = as_they_are(still)
    figures = {"still head": (temporal_sd(floor, mask), 1.0, 1.0)}
    for name, (slices, correct) in methods.items():
        series, share = correct(stacked(slices)), activation_kept(slices, tape, correct, pattern, mask)
        figures[name] = temporal_sd(series, mask), detail(series, mask) / detail(floor, mask), share
    return figures


def epi_summary(head_path: Path, folder: Path) -> str:
    """The held-out motion's result, beside its peers."""
    figures = measured(HELD_OUT, head_path, folder)
    own, peer, true, still = (
        figures[name] for name in ("knav", "volumes, registered", "volumes, true mean poses", "still head")
    )
    return (
        f"Bloch EPI, 3°: the temporal SD in the cortex is {own[0]:.2f}%, which is {own[0] / peer[0]:.2f} of "
        f"the registered volumes' {peer[0]:.2f}%. Their true poses give {true[0]:.2f}%, and a still head "
        f"{still[0]:.2f}%. The activation kept is {own[2]:.2f} against {peer[2]:.2f}."
    )


def main(head_path: Path, folder: Path) -> None:
    prepare()
    print(f"| Case | Method | Temporal SD (%) | Detail | Activation kept |\n{'|---' * 5}|")
    for case, settings in ((STILL, {}), (TUNED, {}), (HELD_OUT, {}), (CLOSED, {}), (HELD_OUT, _NO_FIELD)):
        name = case.name + ", no field map" * bool(settings)
        for method, figures in measured(case, head_path, folder, **settings).items():
            print(f"| {name} | {method} | {' | '.join(f'{each:.2f}' for each in figures)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("head", nargs="?", type=Path, default=COLIN)
    parser.add_argument("--raw", type=Path, help="keep the simulated scans here, and use those that are")
    arguments = parser.parse_args()
    with contextlib.nullcontext(arguments.raw) if arguments.raw else tempfile.TemporaryDirectory() as raw:
        Path(raw).mkdir(exist_ok=True)
        main(arguments.head, Path(raw).resolve())

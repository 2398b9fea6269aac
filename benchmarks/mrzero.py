"""knav's default sequence, played by MRzero on a head with fat, and tracked from bare raw data.

MRzero is a phase-graph simulator that shares no code with knav. It is AGPL, and no dependency of knav:

    pip install mrzerocore  # best into an environment of its own, beside knav
    KNAV_TEST_DATA=FOLDER python benchmarks/mrzero.py [OUT]

FOLDER holds Colin27 as head/ch2.nii.gz. OUT is a new folder that keeps the sequence, raw data and results.

MRzero imports the Pulseq file, and gives k-space, timing, flip angles, RF and receiver phases, spoiling,
relaxation and all signs. For each pose it plays the sequence anew from the first dummy, so every pose is
settled, and computes the navigators whole. Two things are done here:

- MRzero's pulses are instantaneous and select nothing. The slice's profile is the small-tip-angle transform
  of the file's pulse, and goes to MRzero as a transmit map.
- The scout's sum over spins is a matrix product of MRzero's magnetisations, checked against MRzero's own sum.

Left out: the susceptibility field, breathing, an uneven transmit field, gradient errors, diffusion, all
peaks of fat but one, the shoulders, the saturation that the scout leaves to the dummies, and the spiral's
samples, which are noise. The neck moves with the head.
"""

import json
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import MRzeroCore as mr0
import numpy as np
import pypulseq
import torch
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from knav import PoseResult, Result
from knav.arrays import Array
from knav.stream import Notice
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import load_config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.writing import create_file
from knav_server.formats.raw import open_raw
from knav_server.outlets.tables import Tables
from knav_server.pipeline.scan import Scan
from knav_server.system.runtime import prepare
from knav_sim import mrd
from knav_sim.bloch.anatomy import T1_S, T2_STAR_S, Anatomy, Tissue, anatomy_of
from knav_sim.coils import CoilArray
from knav_sim.heads import load_head
from knav_sim.pulseq.building import Request
from knav_sim.truth import pose_errors
from trials import DATA, Collect, rms

# Rotation vector (degrees) about the isocentre, and shift (mm), in patient coordinates.
MOVES = {
    "still": ((0, 0, 0), (0, 0, 0)),
    "pitch 5°": ((5, 0, 0), (0, 0, 0)),
    "roll 5°": ((0, 5, 0), (0, 0, 0)),
    "yaw 5°": ((0, 0, 5), (0, 0, 0)),
    "2 mm along x": ((0, 0, 0), (2, 0, 0)),
    "5 mm along z": ((0, 0, 0), (0, 0, 5)),
    "mixed, 5° and 5 mm": ((-3, 2.4, -3.2), (2.4, -3.2, -3)),
}
SHOTS, COILS, SNR = 2, 16, 20.0
CELL_MM = 7.0  # the time goes with the number of spins: at 5 mm it is over ten minutes
# MRzero's phase is exp(-2πi (k·x + B0 t)), so its B0 is γΔB, and fat, at a lower field, has a negative one.
FAT_HZ = -3.4 * 127.732
T2_S = np.array([0.05, 0.035, 0.07, 0.005, 2.0, 0.09, 0.07])  # by tissue, at 3 T
NYQUIST_PER_M = 500 / CELL_MM
WEAKEST_STATE = 1e-2  # MRzero's default, which keeps 30 to 45 states


@dataclass(frozen=True, eq=False)
class Spins:
    positions_mm: Array
    density: Array
    tissues: Array


def spins_of(anatomy: Anatomy) -> Spins:
    """One for each tissue in each cell, at its centroid.

    The cells are oblique, so that they line up with neither the scout's voxels nor the slice.
    """
    axes_mm = np.broadcast_arrays(*anatomy.axes_mm())
    density = anatomy.density * np.clip((axes_mm[2] + 160) / 40, 0, 1)  # the neck fades out
    inside = density > 0
    points_mm, density = np.column_stack([axis[inside] for axis in axes_mm]), density[inside]
    cells = np.floor(Rotation.from_rotvec([0.4, 0.3, 0.5]).apply(points_mm) / CELL_MM).astype(int)
    keys, spin = np.unique(np.column_stack([cells, anatomy.tissues[inside]]), axis=0, return_inverse=True)
    total = np.bincount(spin, density)
    centroids_mm = np.column_stack([np.bincount(spin, density * axis) / total for axis in points_mm.T])
    return Spins(centroids_mm, total, keys[:, 3])


def slice_profile(file: pypulseq.Sequence, z_mm: Array, field_hz: Array) -> Array:
    """The flip angle's share of its nominal value. Fat's slice is displaced by its chemical shift."""
    blocks = map(file.get_block, reversed(file.block_events))
    block = next(block for block in blocks if block.rf is not None and block.gz is not None)
    grid_hz = np.linspace(-1e4, 1e4, 2001)
    response = np.abs(np.exp(2j * np.pi * np.outer(grid_hz, block.rf.t)) @ block.rf.signal)
    offset_hz = block.gz.amplitude * z_mm / 1000 + field_hz - block.rf.freq_offset
    return np.interp(offset_hz, grid_hz, response / abs(block.rf.signal.sum()), left=0, right=0)


def phantom(spins: Spins, pose: Array, file: pypulseq.Sequence) -> mr0.SimData:
    """The head in a pose. The coils and the slice, which is the second transmit channel, stay in place."""
    positions_mm = spins.positions_mm @ pose[:3, :3].T + pose[:3, 3]
    field_hz = FAT_HZ * (spins.tissues == Tissue.FAT)
    profile = slice_profile(file, positions_mm[:, 2], field_hz)

    def real(values: Array) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float32)

    return mr0.SimData(
        PD=real(spins.density),
        T1=real(T1_S[spins.tissues]),
        T2=real(T2_S[spins.tissues]),
        T2dash=real(1 / (1 / T2_STAR_S - 1 / T2_S)[spins.tissues]),
        D=torch.zeros(len(profile)),
        B0=real(field_hz),
        B1=real(np.stack([np.ones_like(profile), profile])).to(torch.cfloat),
        coil_sens=torch.from_numpy(CoilArray(COILS).sensitivities(positions_mm)),
        size=real(np.ptp(positions_mm, axis=0) / 1000),
        affine=torch.eye(4),
        voxel_pos=real(positions_mm / 1000),
        nyquist=torch.full((3,), NYQUIST_PER_M),
        # Points would give signal however far a spoiler has dephased them.
        dephasing_func=lambda k, nyquist: (k.abs() < nyquist).all(dim=1).float(),
    )


class Player:
    """A Pulseq file in MRzero, whose repetitions go from one pulse to the next."""

    def __init__(self, path: Path) -> None:
        self.sequence = mr0.Sequence.import_file(str(path))
        self.samples = [torch.nonzero(repetition.adc_usage)[:, 0] for repetition in self.sequence]
        self.slices = {n for n, repetition in enumerate(self.sequence) if repetition.pulse.grad.any()}
        read = [n for n, samples in enumerate(self.samples) if len(samples) and n not in self.slices]
        self.scout = [n for n in read if n < min(self.slices)]
        self.navigators = read[len(self.scout) :]
        self._scout_part = self._part(range(self.scout[-1] + 1))
        self._imaging_part = self._part(range(self.scout[-1] + 1, len(self.sequence)))

    def _part(self, numbers: range) -> tuple[range, mr0.Graph]:
        """Repetitions that start from equilibrium, with the phase graph of CSF, whose echoes last longest."""
        sequence = mr0.Sequence([self.sequence[n] for n in numbers], normalized_grads=False)
        t1_s, t2_s, t2_star_s = (float(times[Tissue.CSF]) for times in (T1_S, T2_S, T2_STAR_S))
        nyquist = (NYQUIST_PER_M,) * 3
        return numbers, mr0.compute_graph_ext(sequence, t1_s, t2_s, t2_star_s, 0.0, nyquist=nyquist)

    def play_navigators(self, data: mr0.SimData, numbers: list[int]) -> dict[int, Array]:
        """(coils, samples) by repetition."""
        signal = self._execute(self._imaging_part, data, {n: self.samples[n] for n in numbers})
        return {n: shot.T.numpy() for n, shot in zip(numbers, signal.chunk(len(numbers)), strict=True)}

    def play_scout(self, data: mr0.SimData) -> tuple[dict[int, Array], float]:
        """(coils, samples) by repetition, and the largest relative difference from MRzero's own sum.

        Every line has the same readout gradient, so a spin's magnetisation is that at the line's first sample
        times a course that all lines share. MRzero gives both, and sums three lines itself.
        """
        whole = [self.scout[0], self.scout[len(self.scout) // 2], self.scout[-3]]
        wanted = {n: self.samples[n][: None if n in whole else 1] for n in self.scout}
        own, states = self._execute(self._scout_part, data, wanted, return_mag_adc=True)
        own = dict(zip(wanted, own.split([len(samples) for samples in wanted.values()]), strict=True))
        course = sum(states[whole[0]])
        course /= course[0].clone()
        lines = {}
        for batch in np.array_split(self.scout, len(self.scout) // 16):
            weighted = torch.cat([data.coil_sens * sum(state[0] for state in states[n]) for n in batch])
            lines.update(zip(batch.tolist(), (weighted @ course.T).split(COILS), strict=True))
        difference = max(float((lines[n] - own[n].T).norm() / own[n].norm()) for n in whole)
        return {n: line.numpy() for n, line in lines.items()}, difference

    def _execute(
        self,
        part: tuple[range, mr0.Graph],
        data: mr0.SimData,
        wanted: dict[int, torch.Tensor],
        **options: bool,
    ) -> torch.Tensor:
        """From the part's first pulse on, with the events between the wanted samples merged."""
        sequence = mr0.Sequence(normalized_grads=False)
        numbers, graph = part
        for number in range(numbers.start, max(wanted) + 1):
            full = self.sequence[number]
            kept = wanted.get(number, torch.zeros(0, dtype=torch.long))
            merged = sequence.new_rep(len(kept) + 1)
            into = torch.searchsorted(kept, torch.arange(full.event_count))
            for name in ("gradm", "event_time"):
                target = getattr(merged, name)
                target[:] = target.double().index_add(0, into, getattr(full, name).double())
            merged.adc_usage[:-1], merged.adc_phase[:-1] = 1, full.adc_phase[kept]
            merged.pulse.angle, merged.pulse.phase = full.pulse.angle, full.pulse.phase
            is_slice = number in self.slices
            merged.pulse.shim_array = torch.tensor([[not is_slice, 0.0], [is_slice, 0.0]])
        return mr0.execute_graph(
            graph, sequence, data, WEAKEST_STATE, WEAKEST_STATE, print_progress=False, **options
        )


def write_raw(path: Path, file: pypulseq.Sequence, signals: dict[int, Array], sigma: float) -> None:
    """With no trajectory, flags, counters or time stamps. A readout without a signal is noise alone."""
    encoding = mrd.encoding((240.0, 240.0, 10.3), (24, 24, 1), "other", 1)
    with create_file(path, mrd.to_xml(mrd.header([encoding], COILS, 0.06, 3.0))) as dataset:
        random, repetition, counter = np.random.default_rng(0), -1, 0
        for block in map(file.get_block, file.block_events):
            repetition += block.rf is not None
            if block.adc is None:
                continue
            noise = (
                random.normal(size=(COILS, 2 * int(block.adc.num_samples))).view(complex) * sigma / np.sqrt(2)
            )
            counter += 1
            acquisition = mrd.ismrmrd.Acquisition.from_array(
                (signals.get(repetition, 0) + noise).astype(np.complex64),
                scan_counter=counter,
                sample_time_us=1e6 * block.adc.dwell,
            )
            acquisition.read_dir[0] = acquisition.phase_dir[1] = acquisition.slice_dir[2] = 1
            dataset.append_acquisition(acquisition)


def simulate(folder: Path, poses: Array) -> None:
    write_sequence(Request(repetitions=SHOTS * len(poses)), folder / "knav.seq")
    file = pypulseq.Sequence()
    file.read(str(folder / "knav.seq"))
    player, spins = Player(folder / "knav.seq"), spins_of(anatomy_of(load_head(DATA / "head/ch2.nii.gz")))
    fat = spins.density[spins.tissues == Tissue.FAT].sum() / spins.density.sum()
    print(f"{len(spins.density)} spins, {fat:.0%} fat by proton density; {COILS} coils", flush=True)
    signals, difference = player.play_scout(phantom(spins, poses[0], file))
    print(f"{len(signals)} scout lines, within {difference:.0e} of MRzero's own sum", flush=True)
    if not difference < 1e-3:
        raise SystemExit("the scout's lines do not share one readout, so they cannot be summed this way")
    for index, pose in enumerate(poses):
        numbers = player.navigators[SHOTS * index : SHOTS * (index + 1)]
        signals |= player.play_navigators(phantom(spins, pose, file), numbers)
    write_raw(folder / "raw.h5", file, signals, rms(np.abs(signals[player.navigators[0]])) / SNR)


def track(folder: Path) -> list[Result]:
    config, collected = load_config(str(folder / "knav.toml")), Collect()
    prepare()
    with open_raw(folder / "raw.h5", None) as raw:
        header = parse_header(raw.xml)
        tables = Tables(folder, config, header)
        scan = Scan(config, header, [tables, collected])
        for acquisition in raw:
            scan.feed(acquisition)
        scan.finish()
        tables.close()
    return collected.results


def report(folder: Path, poses: Array, results: list[Result]) -> None:
    answers = [result for result in results if isinstance(result, PoseResult)]
    errors = pose_errors(np.array([answer.pose.matrix for answer in answers]), poses.repeat(SHOTS, axis=0))
    figures = np.column_stack([*errors, [(each.uncertainty_deg, each.uncertainty_mm) for each in answers]])
    rows = {name: slice(SHOTS * index, SHOTS * (index + 1)) for index, name in enumerate(MOVES)}
    print(f"\n| Move (RMS of {SHOTS} shots) | Error | Uncertainty | Status |\n|---|---|---|---|")
    for name, shots in (rows | {"all moves": slice(SHOTS, None)}).items():
        cells = "{:.3f}°, {:.3f} mm | {:.3f}°, {:.3f} mm".format(*map(rms, figures[shots].T))
        statuses = [answer.status for answer in answers[shots]]
        counts = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
        print(f"| {name} | {cells} | {counts} |")
    notices = [result.text for result in results if isinstance(result, Notice)]
    print("\nNotices:", *(notices or ["none"]), sep="\n  ")
    if (sidecar := folder / "scout.json").exists():
        scout = json.loads(sidecar.read_text(encoding="utf-8"))
        print(f"scout.json: field_sign {scout['field_sign']} (MRzero's is -1), has_fat {scout['has_fat']}")


def main() -> None:
    if not (DATA / "head/ch2.nii.gz").exists():
        raise SystemExit("set KNAV_TEST_DATA to a folder that holds head/ch2.nii.gz")
    started_s = time.perf_counter()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # decayed states would slow the arithmetic
    turns_deg, shifts_mm = zip(*MOVES.values(), strict=True)
    poses = np.tile(np.eye(4), (len(MOVES), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_rotvec(turns_deg, degrees=True).as_matrix(), shifts_mm
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary)
        simulate(folder, poses)
        report(folder, poses, track(folder))
    print(f"{time.perf_counter() - started_s:.0f} s on one core")


if __name__ == "__main__":
    main()

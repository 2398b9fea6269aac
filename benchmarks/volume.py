"""Regions on the volume readout, on a whole person: `python benchmarks/volume.py [T1.nii.gz ...]`.

The Bloch simulation has everything on, and the scanner does not follow the head. knav gets bare raw data and
the sequence's knav.toml. Its constants were set on Colin27 and the built-in head, in other wanders.
`speed` in place of the heads times the filters' design and a frame's round trip, and wants a quiet machine.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from knav import Readout, RoiResult
from knav.roi import RoiGadget
from knav_server.commands.latency.measuring import FLOOR
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import parse_config
from knav_server.formats.girf import load_spectrum
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.pipeline.scan import Scan
from knav_server.system.runtime import prepare
from knav_sim.bloch import kernels
from knav_sim.bloch.person import SPACING_MM
from knav_sim.effects import TYPICAL
from knav_sim.geometry import make_geometry
from knav_sim.heads import builtin_head, load_head
from knav_sim.latency.probe import probe
from knav_sim.latency.script import circling, make_script
from knav_sim.models.bloch import BlochModel
from knav_sim.motion import wander
from knav_sim.pulseq.request import Request
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from latency import REPETITIONS, TR_S, against, compare, knav, say
from person import COLIN, EFFECTS, RESPONSE, person
from trials import Collect, received

GEOMETRY = make_geometry((-14, 4, -3), (2, 8, 14))
RADIUS_MM, CHANGE = 10.0, 0.03
CORTEX = {
    "occipital": (8, 66, 0),
    "motor": (-38, 10, 55),
    "temporal": (48, -5, 22),
    "frontal": (-20, -52, 40),
}
REGIONS = CORTEX | {"thalamus": (12, 5, 5)}


def regions_toml(regions: dict[str, tuple[float, ...]]) -> str:
    return "".join(
        f'[[roi.regions]]\nname = "{name}"\ncenter_mm = {list(centre)}\nradius_mm = {RADIUS_MM}\n'
        for name, centre in regions.items()
    )


def written(request: Request, folder: str, regions: dict[str, tuple[float, ...]]) -> tuple[Path, str]:
    write_sequence(request, path := Path(folder, "knav.seq"))
    toml = path.with_suffix(".toml").read_text().replace('"knav.seq"', f"'{path}'")
    return path, toml.partition("[[roi.regions]]")[0] + regions_toml(regions)


class Watched(BlochModel):
    """Keeps what the latest imaging readout saw, to work out what it would have given otherwise."""

    def imaging(self, events, conditions):
        player = self._player
        alone = player._alone

        def watch(sampled):
            self.sampled, self.spins, self.weights = sampled, player._spins, player._weights
            return alone(sampled)

        player._alone = watch
        (self.signal,) = super().imaging(events, conditions)
        del player._alone
        self.event = events[0]
        return [self.signal]

    def of_ball(self, centre_mm) -> np.ndarray:
        """The share of the signal that comes from a ball of the head, as `Response` takes it."""
        depth_mm = RADIUS_MM - np.linalg.norm(self.person.positions_mm - centre_mm, axis=1)
        inside, seen = np.flatnonzero(depth_mm > -SPACING_MM / 2), self.sampled
        amounts = seen.magnetisation[inside] * np.minimum(0.5 + depth_mm[inside] / SPACING_MM, 1)
        return seen.receiver * kernels.signal(
            self.spins[inside], self.weights[inside], amounts.astype(np.complex64), seen.k_per_m, seen.since_s
        )

    def concentration(self, weights: np.ndarray, centre_mm) -> float:
        """Of a filter's true response, over the tissue in the slab. Near the region the grid is finer."""
        places_mm = 1000 * self.spins[:, :3] + GEOMETRY[:3, 3]
        is_tissue = (np.abs((places_mm - GEOMETRY[:3, 3]) @ GEOMETRY[:3, 2]) < 85) & ~self.person.is_fat
        places_mm, field_hz = places_mm[is_tissue], self.spins[is_tissue, 3]
        near = 2.5 * np.indices((16, 16, 16)).reshape(3, -1).T - 18.75
        near = near[np.linalg.norm(near, axis=1) < 20] + centre_mm
        far = np.flatnonzero(np.linalg.norm(places_mm - centre_mm, axis=1) >= 20)[::7]
        points = np.vstack([near, places_mm[far]])
        hz = np.r_[field_hz[KDTree(places_mm).query(near, 3)[1]].mean(axis=1), field_hz[far]]
        spins = np.column_stack([(points - GEOMETRY[:3, 3]) / 1000, hz, 0 * hz])
        by_coil = kernels.evolution(spins, self.sampled.k_per_m, self.sampled.since_s) @ weights.T
        energy = np.abs(np.sum(by_coil * self.coils.sensitivities(points).T, axis=1)) ** 2
        energy *= np.r_[np.full(len(near), 2.5**3), np.full(len(far), 7 * SPACING_MM**3)]
        return energy[np.linalg.norm(points - centre_mm, axis=1) <= RADIUS_MM].sum() / energy.sum()


class Session:
    def __init__(self, head: Path | None, request: Request, regions: dict, layout: str, shots: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path, toml = written(replace(request, repetitions=shots + 1), folder, regions)
            protocol = Protocol(
                coils=32,
                layout=layout,
                sequence=from_timeline(read_sequence(path)),
                navigator_geometry=GEOMETRY,
                slice_geometry=GEOMETRY,
                bare=True,
                effects=EFFECTS,
                responses=(),
                seed=3,
            )
            poses = wander(max(shots, 8), 3.0, np.random.default_rng(5))
            self.model = Watched(protocol, person(head, 3.0), list(map(load_spectrum, RESPONSE)))
            self.scanner = Scanner(protocol, self.model, poses)
            self.outlet = Collect()
            self.scan = Scan(
                parse_config(toml, Path()), parse_header(self.scanner.header_xml()), [self.outlet]
            )
        gadgets = self.scan._signals._gadgets
        self.gadget = next(each for each in gadgets if isinstance(each, RoiGadget))
        for played in self.scanner.preamble:
            self.scan.feed(received(played))

    def play(self, repetition: int) -> RoiResult:
        for played in (*self.scanner.navigator(repetition), *self.scanner.imaging(repetition)):
            self.scan.feed(received(played))
        return next(result for result in reversed(self.outlet.results) if isinstance(result, RoiResult))

    @property
    def last_readout(self) -> Readout:
        (reported,) = self.gadget._checks._slices.values()
        return reported.last

    def values(self, data: np.ndarray) -> np.ndarray:
        """What the latest frame would have given with other data."""
        readout = replace(self.last_readout, data=data.astype(np.complex64))
        results = self.gadget.on_readout(replace(readout, repetition=readout.repetition + 1))
        return np.array(list(next(r for r in list(results) if isinstance(r, RoiResult)).values.values()))

    def thermal_snr(self) -> np.ndarray:
        model, random = self.model, np.random.default_rng(0)
        mixing = model.noise_mixing(model.event, self.scanner._noise_mixing)
        noises = (mixing @ (random.normal(size=(*model.signal.shape, 2)) @ [1, 1j]) for _ in range(200))
        values = np.array([self.values(model.signal + noise) for noise in noises])
        return values.mean(axis=0) / values.std(axis=0)


def rms_percent(values: list) -> np.ndarray:
    """From the value at rest, which the first four frames have."""
    return 100 * np.sqrt(np.mean((values / np.mean(values[:4], axis=0) - 1) ** 2, axis=0))


def rows(head: Path | None, layout: str, shots: int = 24) -> None:
    session = Session(head, Request.volume(), REGIONS, layout, shots)
    frames, model = [session.play(0)], session.model
    (runtime,) = session.gadget._runtimes.values()
    filters, weights, snrs = runtime._moved.filters, runtime._moved.weights.copy(), session.thermal_snr()
    true = [
        model.concentration(w * model.sampled.receiver, c)
        for w, c in zip(weights, REGIONS.values(), strict=True)
    ]
    fixed = []
    for shot in range(shots):
        frames += [session.play(shot)] if shot else []
        fixed.append(np.abs(np.tensordot(weights, session.last_readout.data, 2)))
    changes, unfollowed = map(rms_percent, ([list(each.values.values()) for each in frames], fixed))
    rest = session.values(model.signal)
    motion = runtime._moved.displacement.stretches[-1].motion
    moved_mm = np.linalg.norm(filters.among_coils(motion)[:, :3], axis=1)
    stated = filters.quality.concentrations
    name = f"{head.name.partition('.')[0] if head else 'built-in'}, {layout}"
    for n, (region, centre) in enumerate(REGIONS.items()):
        response = 100 * (session.values(model.signal + CHANGE * model.of_ball(centre))[n] / rest[n] - 1)
        flagged = sum(region in each.through_plane or each.near_rejected for each in frames)
        print(
            f"| {name} | {region} | {true[n]:.2f} ({stated[n]:.2f}) | {snrs[n]:.0f} "
            f"| {response:.2f} | {moved_mm[n]:.1f} | {changes[n]:.2f} ({unfollowed[n]:.1f}) | {flagged} |",
            flush=True,
        )


def on_a_slice(head: Path | None) -> None:
    session = Session(
        head, Request(), {name: REGIONS[name] for name in ("occipital", "thalamus")}, "rings", 1
    )
    session.play(0)
    print(f"\ntSNR of the same radius on the slice, occipital and thalamus: {session.thermal_snr().round()}")


def speed() -> None:
    ten = {f"r{n}": (30 * np.cos(n).item(), 40 * np.sin(n).item(), 20.0 + n) for n in range(10)}
    with tempfile.TemporaryDirectory() as folder:
        path, toml = written(Request.volume(repetitions=2), folder, ten)
        sequence = from_timeline(read_sequence(path))
        protocol = Protocol(
            coils=32,
            sequence=sequence,
            bare=True,
            effects=replace(TYPICAL, fat=1.0),
            navigator_geometry=GEOMETRY,
            slice_geometry=GEOMETRY,
        )
        scanner = Scanner(protocol, load_head(COLIN) if COLIN.exists() else builtin_head(), circling()[:2])
        scan = Scan(parse_config(toml, Path()), parse_header(scanner.header_xml()), [])
        *others, last = map(received, scanner.preamble)
        for acquisition in others:
            scan.feed(acquisition)
        begun = time.perf_counter()
        scan.feed(last)
        dummies_s = sequence.repetitions[0][0].start_s - sequence.scout[-1].start_s
        say(
            "The scout's model and 10 regions' filters",
            1000 * (time.perf_counter() - begun),
            1000 * dummies_s,
            "dummies",
        )

        # With its trajectories in the stream, the filters are made at the first frame, which is not timed.
        script = make_script(32, circling(), follow=False, sequence=sequence)
        floor = against(FLOOR, script)
        for count in (2, 10):
            Path(folder, "k.toml").write_text("[motion]\n" + regions_toml(dict(list(ten.items())[:count])))
            with knav(str(Path(folder, "k.toml"))) as server:
                ours = probe(server.address(), script, 2 * REPETITIONS, TR_S)
            ours.roi, ours.pose = ours.roi[REPETITIONS:], ours.pose[REPETITIONS:]
            compare(f"Volume frame, {count} regions", "roi", ours, floor)
            compare("Pose beside it", "pose", ours, floor)


if __name__ == "__main__":
    prepare()
    if sys.argv[1:] == ["speed"]:
        speed()
    else:
        titles = (
            "Head | Region | Concentration (stated) | tSNR | 3% reads | Moved (mm) | RMS % (fixed) | Flagged"
        )
        print(f"| {titles} |\n{'|---' * 8}|")
        heads = list(map(Path, sys.argv[1:])) or [COLIN if COLIN.exists() else None]
        for head in heads:
            rows(head, "rings")
        rows(None, "even")
        on_a_slice(heads[0])

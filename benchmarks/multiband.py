"""How well knav separates simultaneous slices: `KNAV_TEST_DATA=FOLDER python benchmarks/multiband.py`.

A ball responds by 3% in the second of two volumes, which have the same noise. Its value is read in its own
region, and in all regions in the head that alias onto it. The images are compared with those of a
single-band scan without noise. `benchmarks/epi.py` has the speed.
"""

import logging
import os
import re
import tempfile
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import nibabel
import numpy as np
import pandas
from scipy.ndimage import map_coordinates

from knav.flags import PARALLEL_CALIBRATION
from knav_server.config.loading import validate
from knav_server.formats.pulseq import read_sequence
from knav_server.sources.replay import replay
from knav_server.system.runtime import prepare
from knav_sim.bloch.person import Person
from knav_sim.converter import Played
from knav_sim.epi import EDDY_GHOST_PER_MM, EpiProtocol
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import Head, load_head
from knav_sim.latency.script import message
from knav_sim.link import greeting
from knav_sim.models.bloch import BlochModel
from knav_sim.mrd import encoding, header, ismrmrd, set_geometry, to_xml
from knav_sim.protocol import Protocol
from knav_sim.scanner import Scanner
from knav_sim.schedule import from_timeline
from knav_sim.task import Response

TR_S, RADIUS_MM = 2.0, 10.0
STACK = EpiProtocol(matrix=64, rows=72, fov_mm=208, ghost_per_mm=EDDY_GHOST_PER_MM)
PLACES_MM = {"occipital": (8, 62, -20), "motor": (36, 8, 36), "deep": (-12, 2, -8)}
"""Along the stack's read, phase and slice axes."""


class Step(Response):
    """A response that is there from the second volume on."""

    def change(self, time_s):
        return self.peak * (time_s > 0.9 * TR_S)


@dataclass(frozen=True)
class Outcome:
    """What a replay gave."""

    percent: dict[str, float]
    image: np.ndarray
    notices: list[str]


def aliases_mm(epi: EpiProtocol, place_mm, head: Head) -> list[np.ndarray]:
    """The centres of the balls within the head that the encoding puts onto this one."""
    band = (place_mm[2] / epi.thickness_mm + epi.slices / 2) // epi.groups
    found = []
    for other, fold in np.ndindex(epi.multiband, epi.acceleration):
        cycles = ((band - other) / epi.caipi + fold) / epi.acceleration
        y = (place_mm[1] + (cycles + 0.5) * epi.phase_fov_mm) % epi.phase_fov_mm - epi.phase_fov_mm / 2
        centre = transform(epi.stack, np.array([place_mm[0], y, place_mm[2] + (other - band) * epi.gap_mm]))
        around = transform(
            np.linalg.inv(head.affine), centre + 0.7 * RADIUS_MM * np.r_[np.eye(3), -np.eye(3)]
        )
        is_in_head = np.median(map_coordinates(head.density, around.T, order=1)) > head.density.mean()
        if (other != band or fold) and is_in_head:
            found.append(centre)
    return found


def acquisitions(scanner: Scanner) -> list:
    """The reference scan and two volumes, whose noise is the same."""
    played = list(scanner.preamble)
    for volume in range(2):
        scanner._random = np.random.default_rng(1)
        played += scanner.imaging(volume)
    return played


def replayed(xml: str, played: list, centres_mm: dict, radius_mm: float = RADIUS_MM, **tables) -> Outcome:
    """Replay a scan with a ball at each centre, and give the change from its first volume to its last."""
    regions = [
        {"name": name, "center_mm": np.asarray(centre, float).tolist(), "radius_mm": radius_mm}
        for name, centre in centres_mm.items()
    ]
    roi = {"regions": regions, "sum_slices": True}
    notices, log = [], logging.getLogger("knav")
    handler = logging.Handler()
    handler.emit = lambda record: notices.append(record.getMessage())
    log.addHandler(handler), log.setLevel(logging.DEBUG)
    with tempfile.TemporaryDirectory() as name:
        raw, out = Path(name, "scan.mrd"), Path(name, "out")
        raw.write_bytes(greeting(xml, "") + b"".join(map(message, played)) + b"\4\0")
        try:
            replay(raw, validate({"roi": roi, "images": {}} | tables, None), out, quiet=True)
        finally:
            log.removeHandler(handler)
        table = pandas.read_csv(out / "roi.tsv", sep="\t")
        image = np.asarray(nibabel.load(out / "images.nii.gz").dataobj)[..., -1]
    values = {name: table[name].dropna().to_numpy() for name in centres_mm}
    return Outcome({name: 100 * (v[-1] / v[0] - 1) for name, v in values.items()}, image, notices)


def scanned(epi: EpiProtocol, head: Head, place_mm, **settings) -> Outcome:
    """Simulate and replay a response at a place in the stack. Its region is `own`."""
    centre = transform(epi.stack, np.array(place_mm, float))
    response = Step("own", tuple(centre), RADIUS_MM + 1)
    settings = {"coils": 32, "layout": "rings"} | settings
    protocol = Protocol(navigator=[], epi=epi, tr_s=TR_S, responses=[response], **settings)
    scanner = Scanner(protocol, head, np.tile(np.eye(4), (2, 1, 1)))
    others = {f"alias{n}": each for n, each in enumerate(aliases_mm(epi, place_mm, head))}
    return replayed(scanner.header_xml(), acquisitions(scanner), {"own": centre} | others)


def correlation(image: np.ndarray, single_band: np.ndarray) -> float:
    return float(np.corrcoef(image.ravel(), single_band.ravel())[0, 1])


def measured(data: Path, factor: int) -> Outcome:
    """The middle of the measured 12-coil volume as Cartesian slices, summed with a shift of a quarter."""
    volume = np.fromfile(data / "navigator/vNav_Initial.dat", np.complex64).reshape(12, 32, 32, 32)[..., 6:26]
    places_mm = 8 * (np.moveaxis(np.indices((32, 32, 20)), 0, -1) - [16, 16, 10])
    centre_mm, groups, played = np.array([8, 24, 40]), 20 // factor, []
    responding = volume * (1 + 0.03 * (np.linalg.norm(places_mm - centre_mm, axis=-1) < 25))
    rest, active = (
        np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(each, (1, 2)), axes=(1, 2)), (1, 2))
        for each in (volume, responding)
    )

    def play(k_space: np.ndarray, index: int, repetition: int, flags: int = 0) -> None:
        for line in range(32):
            made = ismrmrd.Acquisition.from_array(
                k_space[..., line].astype("c8"), center_sample=16, flags=flags
            )
            made.idx.kspace_encode_step_1, made.idx.slice, made.idx.repetition = line, index, repetition
            set_geometry(made, make_geometry((0, 0, 0), (0, 0, 8 * (index - 10))))
            played.append(Played(made, 0.0))

    for index in range(20 * (factor > 1)):
        play(rest[..., index], index, 0, PARALLEL_CALIBRATION)
    for repetition, index in np.ndindex(2, groups):
        slices = (rest, active)[repetition][..., index::groups]
        play((slices * 1j ** np.outer(np.arange(32) - 16, range(factor))).sum(axis=-1), index, repetition)
    space = encoding((256, 256, 8), (32, 32, 1), "cartesian", 1)
    space.encodingLimits.kspace_encoding_step_1 = ismrmrd.xsd.limitType(minimum=0, maximum=31, center=16)
    space.encodingLimits.slice = ismrmrd.xsd.limitType(minimum=0, maximum=19, center=0)
    centres = {"own": centre_mm, "alias": centre_mm - [0, 64, 80], "below": centre_mm - [0, 0, 80]}
    return replayed(
        to_xml(header([space], 12, TR_S, 3.0)), played, centres, 20.0, input={"multiband": factor}
    )


class OneBand(BlochModel):
    """A person of whom only one of the simultaneous slices gives a signal."""

    band = 0

    def imaging(self, events, conditions):
        along_m = transform(np.linalg.inv(conditions.geometry), self.person.positions_mm)[:, 2] / 1000
        for _, (first, *others) in groupby(events, lambda event: id(event.shot)):
            is_near = np.abs((along_m - first.slab.offset_m) / first.slab.gap_m - self.band) < 0.5
            yield from self._repetition([first, *others], conditions, is_near)


def bloch(data: Path, head: Head) -> None:
    """pypulseqpp's multiband 3 on a whole person, against the Fourier sums of each slice's own signal."""
    files = [str(data / f"pulseq/pypulseqpp_sms3_epi_{n}.seq") for n in range(3)]
    person, geometry = Person(head, thinnest_mm=3), make_geometry((0, 0, 0), (3, 8, 20))

    def scanner(kind: type, *names: str) -> Scanner:
        schedule = from_timeline(read_sequence(*map(Path, names)))
        protocol = Protocol(sequence=schedule, coils=16, layout="rings", snr=np.inf, bare=True, responses=())
        protocol = replace(protocol, slice_geometry=geometry, navigator_geometry=geometry)
        return Scanner(protocol, kind(protocol, person), np.tile(np.eye(4), (2, 1, 1)))

    pixels_m, images = (np.arange(64) - 32) * 0.22 / 64, np.zeros((16, 64, 64, 36), complex)
    for band in range(3):
        alone = scanner(OneBand, files[2])
        alone.model.band = band
        for event, each in zip(alone.protocol.schedule.events(0), alone.imaging(0), strict=True):
            kx, ky, kz = event.shot.k_per_m(event.shot.excitation.centre_s + event.times_s).T
            samples = each.acquisition.data * np.abs(np.gradient(kx)) * (event.kind == "imaging")
            samples = samples * np.exp(2j * np.pi * kz * (event.slab.offset_m + band * event.slab.gap_m))
            profiles = samples @ np.exp(2j * np.pi * np.outer(kx, pixels_m))
            images[..., event.slice + 12 * band] += profiles[..., None] * np.exp(
                2j * np.pi * ky[32] * pixels_m
            )
    whole = scanner(BlochModel, *files)
    played = [each for n in range(2) for each in whole.imaging(n)]
    found = replayed(whole.header_xml(), played, {"own": (0, 0, 20)}, trajectory={"file": files})
    print(f"pypulseqpp's multiband 3: r = {correlation(found.image, np.linalg.norm(images, axis=0)):.4f}")


def row(name: str, region: str, single: Outcome, found: Outcome) -> None:
    own, *others = found.percent.values()
    stated = next(filter(None, (re.search(r"'own'.* (\S+), .* (\S+)%", text) for text in found.notices)))
    print(
        f"| {name} | {region} | {single.percent['own']:.2f} | {own:.2f} | {np.abs(others).max():.3f} "
        f"| {stated[1]} | {stated[2]} | {correlation(found.image, single.image):.4f} |",
        flush=True,
    )


def main() -> None:
    data = Path(os.environ["KNAV_TEST_DATA"])
    head = load_head(data / "head/ch2.nii.gz")
    print("| Scan | Region | Single-band (%) | Own (%) | Worst alias (%) | g | Leakage (%) | Image r |")
    print("|---" * 8 + "|")
    for name, epi in {
        "multiband 4": replace(STACK, multiband=4),
        "multiband 4, shifted references": replace(STACK, multiband=4, has_shifted_references=True),
        "multiband 4, in-plane 2": replace(STACK, multiband=4, acceleration=2),
        "multiband 8": replace(STACK, multiband=8, slices=40),
    }.items():
        for region, place_mm in PLACES_MM.items():
            single = scanned(replace(epi, multiband=1, acceleration=1), head, place_mm, snr=np.inf)
            row(name, region, single, scanned(epi, head, place_mm))
    row("measured, multiband 2", "off-centre", measured(data, 1), measured(data, 2))
    bloch(data, head)


if __name__ == "__main__":
    prepare(is_live=False)
    main()

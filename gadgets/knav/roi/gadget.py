"""The ROI gadget: imaging readouts in, one value per region and frame out."""

import math
from collections.abc import Generator, Iterable, Iterator

import numpy as np
from pydantic import Field, field_validator

from knav.chain import Gadget
from knav.errors import InputError
from knav.geometry import Pose
from knav.noise import NoiseModel
from knav.roi.frames import Frame, FrameCollector
from knav.roi.regions import Region
from knav.roi.slices import Bank, SliceFilters
from knav.settings import Settings
from knav.stream import Header, Notice, PoseResult, Readout, Result, RoiResult


class RoiSettings(Settings):
    """The `[roi]` table."""

    regions: list[Region] = Field(min_length=1)
    matrix: int = Field(default=64, ge=4, le=1024)
    interleaves: int | None = Field(default=None, ge=1)
    max_noise_gain: float = Field(default=1.15, ge=1)

    @field_validator("regions")
    @classmethod
    def _named_apart(cls, regions: list[Region]) -> list[Region]:
        names = [region.name for region in regions]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"holds two regions named {name!r}")
        return regions


class RoiGadget(Gadget):
    """Answers every frame with a `RoiResult`."""

    def __init__(self, settings: RoiSettings) -> None:
        self._settings = settings
        self._header = Header()
        self._frames = FrameCollector()
        self._noise = NoiseModel()
        self._pose = Pose()
        self._blank = {region.name: math.nan for region in settings.regions}
        self._slices: dict[tuple[int, int], SliceFilters] = {}
        self._latest: dict[tuple[int, int], Readout] = {}
        self._fullest: dict[tuple[int, int], int] = {}

    def on_header(self, header: Header) -> Iterable[Result]:
        self._header = header
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        if isinstance(result, PoseResult):
            self._pose = result.pose
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        if readout.role == "noise":
            self._noise.add(readout.data)
        elif readout.role == "imaging" and readout.k_per_m.shape[1] == 2:
            count = self._settings.interleaves or self._header.encoding(readout.encoding).interleaves or 1
            for frame in self._frames.add(readout, count, each_once=not self._settings.interleaves):
                yield from self._answer(frame)

    def on_close(self) -> Iterator[Result]:
        for frame in self._frames.flush():
            yield from self._answer(frame)
        seen = {index for _, index in self._slices}
        for region in self._settings.regions:
            if seen and region.slice not in {None, *seen}:
                yield Notice(f"region {region.name!r} has no value: the scan had no slice {region.slice}")

    def _answer(self, frame: Frame) -> Iterator[Result]:
        last = frame.readouts[-1]
        key = (last.encoding, last.slice)
        if key not in self._slices:
            self._slices[key] = yield from self._place(frame.readouts[0])
        filters = self._slices[key]
        designed, restarted = bool(filters.banks), filters.restarted
        if len(frame.readouts) > self._fullest.get(key, 0):
            filters.forget_coil_weights()
            designed = False
        fullest = self._fullest[key] = max(self._fullest.get(key, 0), len(frame.readouts))

        values = self._blank.copy()
        if len(frame.readouts) == fullest and filters.names:
            readouts = sorted(frame.readouts, key=lambda readout: readout.interleaf)
            values.update(zip(filters.names, filters.values(readouts, self._noise), strict=True))
        yield RoiResult(
            scan_counter=last.scan_counter,
            time_s=last.time_s,
            values=values,
            repetition=last.repetition,
            slice=last.slice,
        )

        if filters.restarted and not restarted:
            yield Notice(
                f"slice {last.slice} began with a short or empty frame: its values before readout "
                f"{last.scan_counter} are not to be trusted, and its coil weights were set again"
            )
        before, self._latest[key] = self._latest.get(key), last
        if before and before.repetition == last.repetition and before.interleaf < frame.readouts[0].interleaf:
            yield Notice(
                "encode steps go on past the end of a frame; if they belong to it, set roi.interleaves"
            )
        if fullest > 1 and not all(readout.data[0, 0] or readout.data.any() for readout in frame.readouts):
            yield Notice("a frame holds a readout that is all zero, so its values are too low")
        if len(frame.readouts) < fullest:
            yield Notice(f"a frame came with {len(frame.readouts)} of {fullest} readouts; its values are NaN")
        elif any(math.isnan(values[name]) for name in filters.names):
            yield Notice("a frame holds NaN or infinity; its values are NaN")
        elif frame.ended_late:
            yield Notice(
                f"a frame had {fullest} readouts where {frame.expected} were expected, so its answer waited "
                f"for what came next; if {fullest} is right, set roi.interleaves = {fullest}"
            )
        if filters.banks and not designed:
            yield _describe(filters.banks[0], last.slice)

    def _place(self, first: Readout) -> Generator[Result, None, SliceFilters]:
        """Put the regions where the head is at a slice's first frame."""
        encoding = self._header.encoding(first.encoding)
        if encoding.fov_mm is None:
            raise InputError(
                f"the header gives no field of view for encoding space {first.encoding}; set input.fov_mm"
            )
        regions = [region for region in self._settings.regions if region.slice in (None, first.slice)]
        centres = np.reshape([region.center_mm for region in regions], (-1, 3))
        centres = (first.frame.inverse() @ self._pose).apply(centres)
        fov_mm, settings = np.array(encoding.fov_mm[:2]), self._settings
        filters = SliceFilters(regions, centres[:, :2], fov_mm, settings.matrix, settings.max_noise_gain)
        for region, distance in zip(regions, np.abs(centres[:, 2]), strict=True):
            if distance > region.radius_mm + encoding.fov_mm[2] / 2:
                yield Notice(
                    f"region {region.name!r} is {distance:.0f} mm off slice {first.slice}: projected"
                )
        return filters


def _describe(bank: Bank, index: int) -> Notice:
    concentrations, noise_gain = bank.concentrations, bank.noise_gains.max()
    unused = np.mean(bank.weights[0] == 0)
    return Notice(
        f"filters for slice {index}: concentration {min(concentrations):.3f} to {max(concentrations):.3f}, "
        f"noise up to {noise_gain:.2f} times gridding's"
        + (f"; {unused:.0%} of the samples lie beyond roi.matrix and are not used" if unused > 0.01 else "")
    )

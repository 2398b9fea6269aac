"""The diffusion gadget: diffusion-weighted images in; GFA and colour maps out, as the scan goes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.diffusion.incremental import IncrementalOdfs
from knav.diffusion.qspace import QTable
from knav.diffusion.settings import DiffusionSettings
from knav.diffusion.stacking import VolumeCollector
from knav.geometry import Pose
from knav.stream import DiffusionResult, EndedEarly, Header, Image, Notice, Record, Result
from knav.volumes.realignment import PosedImagesGadget, Realigner, VolumeMotion
from knav.volumes.stacking import CollectedVolume

_MIN_VOLUMES = 30
"""A scan that ends with fewer, and with under half of its table, has no usable peaks. This is heuristic."""
_CLEARLY_WEIGHTED_B, _MAX_WEIGHTED_LEVEL = 500, 0.98
"""From this b (s/mm²) on, a volume above this share of the signal at b = 0 is in the wrong row. This is
heuristic."""
_MISMATCH = "the volumes may not match the table's rows; check the table, and set diffusion.counter"
_OTHER_SERIES = (
    "warning: diffusion uses only the first contrast, set and phase; if one of these counters numbers the "
    "volumes, set diffusion.counter to it"
)


class _Reconstruction(NamedTuple):
    """What the first volume decides."""

    realigner: Realigner
    odfs: IncrementalOdfs


class DiffusionGadget(PosedImagesGadget):
    """Realigns diffusion-weighted images with the navigators' poses, and reconstructs ODFs during the scan.

    It gives a `Record` for each volume, and a `DiffusionResult` every `maps_every` volumes and at the end.
    In a `Chain` it goes after the `MotionGadget`.
    """

    def __init__(self, table: QTable, settings: DiffusionSettings | None = None) -> None:
        """`table`: the b-values and b-vectors as planned, a row for each volume."""
        super().__init__()
        self._table, self._settings = table, settings or DiffusionSettings()
        self._collector = VolumeCollector(self._settings.counter, self._settings.slices)
        self._series = self._settings.series
        self._is_own: bool | None = None
        """Whether its images are knav's own reconstructions, once one has come."""
        self._scan: _Reconstruction | None = None
        self._added, self._owes_final_maps = 0, False
        self._dimmest_b0, self._brightest_weighted = np.inf, -np.inf
        self._reached = 0
        """How far into the table the volumes have come, with those that were left out."""

    def on_header(self, header: Header) -> Iterable[Result]:
        """Take the number of slices from the header, unless the settings give it."""
        # A header that counts one slice may just have left the limits at zero.
        declared = header.encoding(0).slices or 1
        self._collector = VolumeCollector(
            self._settings.counter, self._settings.slices or (declared if declared > 1 else None)
        )
        return ()

    def on_image(self, image: Image) -> Iterator[Result]:
        """Collect an image of the chosen series, and add each volume that ends."""
        if self._is_own is None:
            self._is_own = bool(image.motion)
        if self._is_own != bool(image.motion):
            yield Notice(
                f"diffusion uses {'knav' if self._is_own else 'the scanner'}'s images, which came first"
            )
            return
        if image.motion and self._settings.counter:  # The intake has made that counter the repetition.
            image = replace(
                image, counters={**image.counters, self._settings.counter: image.counters["repetition"]}
            )
        self._series = image.series if self._series is None else self._series
        if image.series != self._series:
            skipped = f"images of series {image.series} are skipped; diffusion.series is {self._series}"
            yield Notice(_OTHER_SERIES if self._is_own else skipped)
            return
        for ended in self._collector.add(image, self._poses.nearest(image.time_s)):
            yield from [ended] if isinstance(ended, Notice) else self._add(ended)

    def on_close(self) -> Iterator[Result]:
        """Add the volume that is still open, and give the final maps if they have not gone."""
        for ended in self._collector.flush():
            yield from [ended] if isinstance(ended, Notice) else self._add(ended)
        if not self._scan:
            return
        if self._reached < len(self._table):
            yield EndedEarly(
                f"the stream ended after {self._reached} of {len(self._table)} diffusion volumes"
            )
        if (count := len(self._scan.odfs)) < len(self._table):
            yield Notice(f"the ODFs are from {count} of the table's {len(self._table)} volumes")
            if count < min(_MIN_VOLUMES, len(self._table) / 2):
                yield Notice("so few volumes give no usable peaks")
            if not self._settings.counter:
                yield Notice(f"if volumes were lost and no counter showed it, {_MISMATCH}")
        if self._owes_final_maps:
            yield self._maps(self._scan, final=True)

    def _add(self, stack: CollectedVolume) -> Iterator[Result]:
        """Check a volume, and use it if it is sound."""
        row = stack.row
        self._reached = max(self._reached, row + 1)
        if stack.is_short:
            yield Notice(f"volume {row} is left out: it has only {len(stack.images)} slice(s)")
            return
        if self._scan and self._added == 1 and len(stack.images) > len(self._scan.realigner.layout.order):
            yield Notice("the first volume is left out: it had fewer slices than the next")
            self._scan, self._added = None, 0
        scan = self._scan = self._scan or self._start(stack)
        layout = scan.realigner.layout
        if not 0 <= row < len(self._table):
            yield Notice(
                f"volumes beyond the table's {len(self._table)} rows are skipped; check the table and "
                "diffusion.counter"
            )
            return
        if not layout.fits(stack):
            yield Notice(
                f"volume {row} is left out: it has other slices than the first (diffusion.slices sets their "
                "number)"
            )
            return
        if (known := stack.first.motion) and not np.isfinite(stack.first.data).all():
            yield Notice(f"volume {row} is left out: a slice of it was lost or damaged")
            return
        if known:
            motion = VolumeMotion(known.residual, 0.0, [known.head])
        else:
            motion = scan.realigner.motion(stack, has_poses=self._poses.has_navigators)
        if motion.spread_mm > layout.voxel_mm.min():
            yield Notice(
                f"volume {row} is left out: the head moved by {motion.spread_mm:.1f} mm between its slices"
            )
            return
        yield from self._use(scan, stack, motion)

    def _start(self, first: CollectedVolume) -> _Reconstruction:
        realigner = Realigner(first, Pose() if first.first.motion else self._poses.followed)
        return _Reconstruction(
            realigner, IncrementalOdfs(self._table, self._settings, realigner.layout.shape)
        )

    def _use(self, scan: _Reconstruction, stack: CollectedVolume, motion: VolumeMotion) -> Iterator[Result]:
        """Correct a volume and its b-vector, add them to the ODFs, and give maps if they are due."""
        (realigner, odfs), settings, image, row = scan, self._settings, stack.first, stack.row
        volume, bvec = realigner.layout.joined(stack), self._table.bvecs[row]
        if settings.realign and not (image.motion and image.motion.is_taken_out):
            volume = realigner.resample(volume, motion)
        if settings.turn_bvecs:
            bvec = realigner.rotate_bvec(
                bvec,
                motion,
                in_image_axes=settings.axes == "image",
                gradients_follow=settings.gradients_follow,
            )
        odfs.add(row, volume, bvec)
        self._added += 1
        yield from self._check_attenuation(row, float(np.nansum(volume)))
        x, y, z = bvec.tolist()
        values = {"volume": row, "bval": self._table.bvals[row], "bvec_x": x, "bvec_y": y, "bvec_z": z}
        yield Record(topic="diffusion", scan_counter=image.index, time_s=image.time_s or 0.0, values=values)
        final = self._added == len(odfs) == len(self._table)
        self._owes_final_maps = not final
        if final or self._added % settings.maps_every == 0:
            yield self._maps(scan, final=final)

    def _check_attenuation(self, row: int, level: float) -> Iterator[Notice]:
        if not self._table.weighted[row]:
            self._dimmest_b0 = min(self._dimmest_b0, level)
        elif self._table.bvals[row] >= _CLEARLY_WEIGHTED_B:
            self._brightest_weighted = max(self._brightest_weighted, level)
        if self._brightest_weighted > _MAX_WEIGHTED_LEVEL * self._dimmest_b0:
            yield Notice(f"a weighted volume is as bright as one at b = 0: {_MISMATCH}")

    def _maps(self, scan: _Reconstruction, *, final: bool) -> DiffusionResult:
        planned, odfs = scan.realigner.planned, scan.odfs
        axes = planned.rotation if self._settings.axes == "image" else np.eye(3)
        whole = None
        if final:
            model = odfs.model()
            maps = model.maps(odfs.signals)
            whole, gfa, directions = (model, odfs.signals, maps), maps.gfa, maps.peaks[..., 0, :]
        else:
            gfa, directions = odfs.preview()
        colour: Array = np.abs(directions @ axes.T.astype(np.float32)) * gfa[..., None]
        return DiffusionResult(
            volumes=len(odfs),
            gfa=gfa,
            colour=colour,
            frame=planned,
            affine=planned.matrix @ scan.realigner.layout.voxels_to_mm,
            bvec_axes=axes,
            whole=whole,
            baseline=odfs.least_weighted(),
            is_reconstructed=bool(self._is_own),
        )

"""The anatomy gadget: a scout or the first volume in, the anatomical image's place in the scanner out."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from knav.acquisition.collector import FrameCollector
from knav.acquisition.frames import Frame
from knav.anatomy.alignment import Alignment, align
from knav.anatomy.model import HeadModel
from knav.anatomy.settings import AnatomySettings
from knav.arrays import Array
from knav.chain import Gadget
from knav.errors import InputError
from knav.images.reconstruction import Reconstruction
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.regions.settings import RoiSettings
from knav.regions.spaces import as_masks, into_scanner
from knav.stream import AnatomyResult, Header, Notice, PoseResult, Readout, Result, ScoutResult
from knav.volume import Volume
from knav.volumes.series import ScannerVolume

DOUBTFUL_MATCH = 0.35
"""Between what a stranger's image and the subject's own gave, on Colin27's scout."""
_MAX_SHOWN = 8


class Mismatch(InputError):
    """The image cannot be aligned to this scan."""


class AnatomyGadget(Gadget):
    """Gives an `AnatomyResult`. In a `Chain` it goes after the scout and the poses, and before the regions.

    Without a scout it takes the scan's first volume, from k-space or the scanner. Hooks raise `Mismatch`.
    """

    def __init__(
        self,
        settings: AnatomySettings,
        model: HeadModel,
        roi: RoiSettings | None = None,
        volumes: Mapping[str, Volume] | None = None,
    ) -> None:
        """`roi` has the regions to show on the image, and `volumes` their masks."""
        self._settings, self._model, self._roi, self._volumes = settings, model, roi, volumes or {}
        self._found: Alignment | None = None
        self._scouted = np.eye(4)
        """The affine of the scout that it was found in."""
        self._first: _FirstVolume | None = None
        """It is reconstructed for as long as nothing has been aligned."""

    def on_header(self, header: Header) -> Iterable[Result]:
        """Prepare to reconstruct the first volume, in case no scout comes."""
        self._first = _FirstVolume(header, self._roi.interleaves if self._roi else None)
        return ()

    def on_result(self, result: Result) -> Iterator[Result]:
        """Align to a scout, or move with one that comes again because the reference pose is not its own."""
        if isinstance(result, ScoutResult) and self._found:
            yield self._result(result.density.affine @ np.linalg.inv(self._scouted))
        elif isinstance(result, ScoutResult):
            self._scouted = result.density.affine
            yield from self._align(result.density, "the scout")
        elif isinstance(result, PoseResult) and self._first:
            self._first.frames.add_pose(result)
        elif isinstance(result, ScannerVolume) and self._first:
            yield from self._align(result.realigned(), "the first images")

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Without a scout, align to the first volume as soon as it is complete."""
        if self._first and self._first.ends_with(readout):
            yield from self._align(self._first.volume(), "the first images")

    def on_close(self) -> Iterator[Result]:
        """Align to what has come, if no volume was complete."""
        if self._first:
            yield from self._align(self._first.volume(), "the first images")

    def _align(self, image: Volume, target: str) -> Iterator[Result]:
        self._first, self._target = None, target
        try:
            found = align(self._model, image)
        except InputError as error:
            raise Mismatch(f"there is no scout, and {target} {error}") from None
        if found.match < self._settings.min_match:
            raise Mismatch(
                f"it matches {target} at only {found.match:.2f}, below anatomy.min_match = "
                f"{self._settings.min_match:g}; check that it shows this person, the right way up"
            )
        self._found = found
        yield (result := self._result(np.eye(4)))
        if result.is_doubtful:
            yield Notice(
                f"warning: anatomy.image matches {target} at only {found.match:.2f}, where a person's own "
                f"gives over {DOUBTFUL_MATCH:g}. It may be someone else's, and its regions misplaced"
            )
        else:
            yield Notice(
                f"anatomy.image is aligned to {target}, with a match of {found.match:.2f}", is_routine=True
            )

    def _result(self, to_reference: Array) -> AnatomyResult:
        assert self._found
        to_scanner, image = to_reference @ self._found.to_image, self._model.image
        placed = into_scanner(self._roi, self._volumes, to_scanner) if self._roi else None
        return AnatomyResult(
            image=Volume(image.data, to_scanner @ image.affine),
            to_scanner=to_scanner,
            match=self._found.match,
            is_doubtful=self._found.match < DOUBTFUL_MATCH,
            aligned_to=self._target,
            regions=as_masks(*placed, most=_MAX_SHOWN) if placed else {},
        )


class _FirstVolume:
    """The reconstruction of a scan's first volume, with the default `[images]`."""

    def __init__(self, header: Header, interleaves: int | None) -> None:
        self.frames = FrameCollector(header, interleaves)
        self._reconstruction = Reconstruction(ImagesSettings())
        self._waiting: list[Frame] = []
        self._slices: set[int] = set()

    def ends_with(self, readout: Readout) -> bool:
        """Take a readout, and say whether all slices have now come, or one has come again."""
        self._reconstruction.add_readout(readout, self.frames.navigator)
        ended = [frame for frame in self.frames.add(readout) if isinstance(frame, Frame)]
        self._waiting += ended
        for frame in ended:
            if not frame.first.contrast:
                is_again = frame.first.slice in self._slices
                self._slices.update(frame.slices)
                if is_again or len(self._slices) == frame.encoding.slices:
                    return True
        return False

    def volume(self) -> Volume:
        """Reconstruct the frames so far, and give their first volume."""
        frames = [*self._waiting, *(frame for frame in self.frames.close() if isinstance(frame, Frame))]
        results = [result for frame in frames for result in self._reconstruction.add_frame(frame)]
        for result in (*results, *self._reconstruction.close()):
            if isinstance(result, SeriesVolume):
                return result.volume
        raise Mismatch("the scan has neither a scout nor images to align it to")

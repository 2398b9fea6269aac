"""The anatomy gadget: a scout or the first volume in, the anatomical image's place in the scanner out."""

from collections.abc import Iterator, Mapping

import numpy as np

from knav.acquisition.frames import FrameCollector, Shot
from knav.anatomy.alignment import Alignment, align
from knav.anatomy.model import HeadModel
from knav.anatomy.settings import AnatomySettings
from knav.arrays import Array
from knav.chain import Gadget
from knav.errors import InputError
from knav.images.gadget import ImagesGadget
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.regions.spaces import as_masks, into_scanner
from knav.roi.settings import RoiSettings
from knav.stream import AnatomyResult, Header, Notice, PoseResult, Readout, Result, ScoutResult
from knav.volume import Volume

DOUBTFUL_MATCH = 0.35
"""Between what a stranger's image and the subject's own gave, on Colin27's scout."""
_MOST_SHOWN = 8


class Mismatch(InputError):
    """The image cannot be aligned to this scan."""


class AnatomyGadget(Gadget):
    """Gives an `AnatomyResult`. In a `Chain` it goes after the scout and the poses, and before the regions.

    Without a scout it reconstructs the scan's first volume. The hooks raise `Mismatch`.
    """

    def __init__(
        self,
        settings: AnatomySettings,
        model: HeadModel,
        roi: RoiSettings | None = None,
        volumes: Mapping[str, Volume] | None = None,
    ) -> None:
        """`roi` and `volumes`: the regions to show on the image, and their masks."""
        self._settings, self._model, self._roi, self._volumes = settings, model, roi, volumes or {}
        self._found: Alignment | None = None
        self._scouted = np.eye(4)
        """The affine of the scout that it was found in."""
        self._first: list[Readout | PoseResult] = []
        self._slices: list[int] = []

    def on_header(self, header: Header) -> Iterator[Result]:
        self._header = header
        self._frames = FrameCollector(header, self._roi.interleaves if self._roi else None)
        yield from ()

    def on_result(self, result: Result) -> Iterator[Result]:
        if isinstance(result, ScoutResult) and self._found:  # the reference pose is not the scout's
            yield self._result(result.density.affine @ np.linalg.inv(self._scouted))
        elif isinstance(result, ScoutResult):
            self._scouted = result.density.affine
            yield from self._align(result.density, "the scout")
        elif isinstance(result, PoseResult) and not self._found:
            self._keep(result)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        if self._found or readout.role == "scout":
            return
        self._keep(readout)
        if readout.role != "imaging" or readout.k_per_m.shape[1] < 2:
            self._frames.pass_over(readout)
            return
        for frame in self._frames.add(Shot(readout, None, False)):
            if not isinstance(frame, Notice) and not (first := frame.shots[0].readout).contrast:
                is_again = first.slice in self._slices
                self._slices.append(first.slice)
                if is_again or len(self._slices) == self._header.encoding(first.encoding).slices:
                    yield from self._align_to_images()
                    return

    def on_close(self) -> Iterator[Result]:
        if not self._found:
            yield from self._align_to_images()

    def _keep(self, item: Readout | PoseResult) -> None:
        """Of the navigators before any image, the first and the last few say all that the images need."""
        self._first.append(item)
        if len(self._first) > 64 and all(map(_is_of_a_navigator, self._first[-64:])):
            del self._first[-32]

    def _align_to_images(self) -> Iterator[Result]:
        roi = self._roi and self._roi.model_copy(update={"regions": []})
        images, items, self._first = ImagesGadget(ImagesSettings(), roi), self._first, []
        made = list(images.on_header(self._header))
        for item in items:
            made += images.on_readout(item) if isinstance(item, Readout) else images.on_result(item)
        first = next((each for each in (*made, *images.on_close()) if isinstance(each, SeriesVolume)), None)
        if first is None:
            raise Mismatch("the scan has neither a scout nor images to align it to")
        yield from self._align(Volume(first.data, first.series.affine), "the first images")

    def _align(self, image: Volume, target: str) -> Iterator[Result]:
        self._first, self._target = [], target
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
            yield Notice(f"anatomy.image is aligned to {target}, with a match of {found.match:.2f}")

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
            regions=as_masks(*placed, most=_MOST_SHOWN) if placed else {},
        )


def _is_of_a_navigator(item: Readout | PoseResult) -> bool:
    return isinstance(item, PoseResult) or item.role == "navigator"

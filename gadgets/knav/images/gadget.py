"""The images gadget: imaging readouts in, volumes of magnitudes out."""

from collections.abc import Iterable, Iterator, Mapping

from knav.acquisition.collector import FrameCollector
from knav.acquisition.frames import Frame
from knav.chain import Gadget
from knav.checks.frames import FrameChecks
from knav.images.reconstruction import Reconstruction
from knav.images.settings import ImagesSettings
from knav.regions.settings import RoiSettings
from knav.stream import Header, Notice, PoseResult, Readout, Result
from knav.volume import Volume


class ImagesGadget(Gadget):
    """Gives a `SeriesVolume` for each time point, which later gadgets get as an `Image` in `on_image`.

    In a `Chain` it goes after the scout and the poses.
    """

    def __init__(
        self,
        settings: ImagesSettings,
        roi: RoiSettings | None = None,
        volumes: Mapping[str, Volume] | None = None,
        field_hz: Volume | None = None,
    ) -> None:
        """`roi` has the regions to place on the images, and `volumes` their masks.

        `field_hz` is a field map. A scout's takes its place, unless a table names a `field_map`.
        """
        self._interleaves = roi.interleaves if roi else None
        self._reconstruction = Reconstruction(settings, roi, volumes, field_hz)

    def on_header(self, header: Header) -> Iterable[Result]:
        """Keep the header, for each encoding space's field of view, matrix and counts."""
        self._frames, self._checks = FrameCollector(header, self._interleaves), FrameChecks(header)
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        """Keep the latest pose, what a scout has shown, and where the anatomical image lies."""
        if isinstance(result, PoseResult):
            self._frames.add_pose(result)
        self._reconstruction.add_result(result)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Collect a readout, and give each volume that it completes."""
        self._reconstruction.add_readout(readout, self._frames.navigator)
        yield from self._reconstruct(self._frames.add(readout))

    def on_close(self) -> Iterator[Result]:
        """Give the volumes that still wait."""
        yield from self._reconstruct(self._frames.close())
        yield from self._checks.close()
        yield from self._reconstruction.close()

    def _reconstruct(self, ended: Iterable[Frame | Notice]) -> Iterator[Result]:
        for frame in ended:
            if isinstance(frame, Notice):
                yield frame
            else:
                yield from self._checks.add(frame)
                yield from self._reconstruction.add_frame(frame)

"""The images gadget: imaging readouts in, volumes of magnitudes out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from knav.acquisition.collector import FrameCollector
from knav.acquisition.frames import Frame
from knav.chain import Gadget
from knav.checks.frames import FrameChecks
from knav.errors import InputError
from knav.images.poses_file import PoseRows
from knav.images.reconstruction import Reconstruction
from knav.images.retakes import Retakes
from knav.images.settings import ImagesSettings
from knav.regions.settings import RoiSettings
from knav.stream import Header, Notice, PoseResult, Readout, Result
from knav.volume import Volume
from knav.volumes.series import ScannerVolume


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
        poses: Sequence[PoseResult] = (),
        *,
        is_time_series: bool = True,
    ) -> None:
        """`roi` has the regions to place on the images, and `volumes` their masks.

        `field_hz` is a field map. A scout's takes its place, unless a table names a `field_map`.
        `poses` take the place of the navigators'. Each holds from the readout with its `scan_counter` on.
        Unless it `is_time_series`, the volumes differ in contrast, and none is corrected by earlier ones.
        """
        self._interleaves = roi.interleaves if roi else None
        self._reconstruction = Reconstruction(
            settings, roi, volumes, field_hz, has_navigators=not poses, is_time_series=is_time_series
        )
        self._retakes = Retakes()
        self._rows = PoseRows(poses) if poses else None

    def on_header(self, header: Header) -> Iterable[Result]:
        """Keep the header, for each encoding space's field of view, matrix and counts."""
        self._frames, self._checks = FrameCollector(header, self._interleaves), FrameChecks(header)
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        """Keep the latest pose, the scout and the anatomy's place. Pass the scanner's own volumes on."""
        if isinstance(result, ScannerVolume):
            if self._rows:
                raise InputError(
                    "images.poses_file holds the poses of raw readouts, but these images are reconstructed "
                    "already; remove it, and let [motion] register them"
                )
            return self._reconstruction.add_volume(result)
        if not isinstance(result, PoseResult):
            self._reconstruction.add_result(result)
        elif not self._rows:
            self._add_pose(result)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Collect a readout, and give each volume that it completes."""
        for due in self._rows.due(readout) if self._rows else ():
            if isinstance(due, PoseResult):
                self._add_pose(due)
            else:
                yield due
        self._reconstruction.add_readout(readout, self._frames.navigator)
        yield from self._reconstruct(self._frames.add(readout))

    def on_close(self) -> Iterator[Result]:
        """Give the volumes that still wait."""
        yield from self._reconstruct(self._frames.close())
        yield from self._solve(self._retakes.close())
        yield from self._checks.close()
        yield from self._rows.close() if self._rows else ()
        yield from self._reconstruction.close()

    def _add_pose(self, result: PoseResult) -> None:
        self._frames.add_pose(result)
        self._reconstruction.add_result(result)

    def _reconstruct(self, ended: Iterable[Frame | Notice]) -> Iterator[Result]:
        for frame in ended:
            yield from self._solve([frame] if isinstance(frame, Notice) else self._retakes.add(frame))

    def _solve(self, final: Iterable[Frame | Notice]) -> Iterator[Result]:
        for frame in final:
            if isinstance(frame, Notice):
                yield frame
            else:
                yield from self._checks.add(frame)
                yield from self._reconstruction.add_frame(frame)

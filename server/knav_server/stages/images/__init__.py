"""`[images]`: the time series as NIfTI. Another process makes it, so that no answer waits for it."""

from collections.abc import Iterable, Iterator

from knav.chain import Chain, Gadget
from knav.images.gadget import ImagesGadget
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.stream import Header, Image, PoseResult, Readout, Result
from knav_server.formats.masks import field_map
from knav_server.formats.poses import read_poses
from knav_server.stages.diffusion import DiffusionStage
from knav_server.stages.images.files import ImageFiles
from knav_server.stages.images.process import ImagesProcess, Written
from knav_server.stages.isocentre import volume_about_isocentre
from knav_server.stages.roi import RoiStage
from knav_server.stages.stage import BaseConfig, Notify, ScanContext, Stage, blaming
from knav_server.stages.tally import Tally
from knav_server.system.files import cached


class ImagesStage(ImagesSettings, Stage):
    """The `[images]` table, which also says whether the images go back to the scanner."""

    send: bool = False
    """Whether the images also go back to the scanner."""

    roles = ("imaging",)

    def check(self, config: BaseConfig) -> None:
        with blaming("images.field_map"):
            field_map(self.field_map)
        with blaming("images.poses_file"):
            self.poses()

    def poses(self) -> list[PoseResult]:
        """Those of the `poses_file`, if there is one."""
        return cached(read_poses, self.poses_file) if self.poses_file else []

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        """With `[diffusion]`, that gadget follows, so that it gets the volumes as they are made."""
        roi, diffusion = config.table(RoiStage), config.table(DiffusionStage)
        settings, volumes, field_hz = roi.about_isocentre(config, header) if roi else (None, None, None)
        if given := field_map(self.field_map):
            field_hz = volume_about_isocentre(given, header.table_mm)
        if (played := config.timeline()) and played[0].why_no_slices:
            notify(f"warning: images: the sequence's slices are mixed, as {played[0].why_no_slices}")
        images = ImagesGadget(self, settings, volumes, field_hz, self.poses(), is_time_series=not diffusion)
        return Chain([images, diffusion.gadget(config, header, notify)]) if diffusion else images

    def start(self, config: BaseConfig, header: Header, notify: Notify, context: ScanContext) -> Gadget:
        gadget = self.gadget(config, header, notify)
        if not context.folder:
            return _Counted(gadget)
        files, has_diffusion = (
            ImageFiles(context.folder, header, config.in_force()),
            bool(config.table(DiffusionStage)),
        )
        return ImagesProcess(gadget, files, context, send=self.send, takes_images=has_diffusion)

    def unmet_need(self, tally: Tally) -> str | None:
        if tally.counts[Written]:
            return None
        return (
            "[images] needs imaging readouts: lines, or with a trajectory in traj or a [trajectory] table; "
            "or the scanner's images"
        )

    def summary(self, tally: Tally) -> str:
        count = written.volumes if (written := tally.latest(Written)) else 0
        return f"{count} image{'s' * (count != 1)}"


class _Counted(Gadget):
    """Counts the images and drops them, in a trial that has nowhere to write."""

    def __init__(self, gadget: Gadget) -> None:
        self._gadget, self._volumes = gadget, 0

    def on_header(self, header: Header) -> Iterable[Result]:
        return self._gadget.on_header(header)

    def on_result(self, result: Result) -> Iterable[Result]:
        return self._without_volumes(self._gadget.on_result(result))

    def on_image(self, image: Image) -> Iterable[Result]:
        return self._gadget.on_image(image)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        return self._without_volumes(self._gadget.on_readout(readout))

    def on_close(self) -> Iterator[Result]:
        yield from self._without_volumes(self._gadget.on_close())
        if self._volumes:
            yield Written(f"{self._volumes} image(s) would be written", self._volumes)

    def _without_volumes(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            if isinstance(result, SeriesVolume):
                self._volumes += 1
            else:
                yield result

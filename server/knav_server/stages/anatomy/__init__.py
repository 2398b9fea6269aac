"""`[anatomy]`: the subject's own image, aligned to the scan."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from knav.anatomy.gadget import AnatomyGadget, Mismatch
from knav.anatomy.settings import AnatomySettings
from knav.chain import Gadget
from knav.roi import RoiSettings
from knav.stream import AnatomyResult, Header, Readout, Result
from knav_server.formats import nifti
from knav_server.formats.results import write_json
from knav_server.stages.anatomy.files import load_model, template_map
from knav_server.stages.anatomy.spaces import located
from knav_server.stages.isocentre import affine_in_dicom
from knav_server.stages.stage import BaseConfig, Body, Notify, Stage
from knav_server.stages.tally import Failure, Tally
from knav_server.system.files import writing

FORMAT_VERSION = 1
_DESCRIPTION = (
    "anatomy_to_scanner takes a point of the anatomical image (RAS, mm) to the scanner's RAS coordinates, "
    "with the head in its reference pose. match is the partial correlation of the scan's detail with the "
    "image's, from 0 to 1."
)


class AnatomyStage(AnatomySettings, Stage):
    """Runs the `AnatomyGadget`, and writes its alignment to `anatomy.json`."""

    roles = ("imaging",)

    def check(self, config: BaseConfig) -> None:
        load_model(self.image, "anatomy.image")
        template_map(self)

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        roi, volumes = located(config, header.table_mm) if config.table(RoiSettings) else (None, None)
        return _Guarded(
            AnatomyGadget(self, load_model(self.image, "anatomy.image"), roi, volumes), self.image
        )

    def save(self, result: Result, folder: Path, config: BaseConfig, header: Header) -> None:
        if isinstance(result, AnatomyResult):
            matrix = nifti.LPS_TO_RAS @ affine_in_dicom(result.to_scanner, header.table_mm) @ nifti.LPS_TO_RAS
            facts = {"description": _DESCRIPTION, "image": self.image, "anatomy_to_scanner": matrix.tolist()}
            with writing(folder / "anatomy.json") as path:
                write_json(path, FORMAT_VERSION, facts | _verdict(result))

    def message(self, result: Result) -> tuple[str, Body] | None:
        return ("anatomy", _verdict(result)) if isinstance(result, AnatomyResult) else None

    def summary(self, tally: Tally) -> str | None:
        if not (found := tally.latest(AnatomyResult)):
            return None
        doubt = " (DOUBTFUL: it may be someone else's)" * found.is_doubtful
        return f"anatomy matched at {found.match:.2f}{doubt}"


def _verdict(result: AnatomyResult) -> Body:
    return {"aligned_to": result.aligned_to, "match": result.match, "is_doubtful": result.is_doubtful}


class _Guarded(Gadget):
    """A refused alignment does not stop the poses."""

    def __init__(self, gadget: Gadget, image: str) -> None:
        self._gadget, self._image = gadget, image

    def on_header(self, header: Header) -> Iterable[Result]:
        return self._gadget.on_header(header)

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        return self._guarded(self._gadget.on_readout(readout))

    def on_result(self, result: Result) -> Iterable[Result]:
        return self._guarded(self._gadget.on_result(result))

    def on_close(self) -> Iterable[Result]:
        return self._guarded(self._gadget.on_close())

    def _guarded(self, results: Iterable[Result]) -> Iterator[Result]:
        try:
            yield from results
        except Mismatch as error:
            self._gadget, cause = Gadget(), f"anatomy.image {self._image} is refused: {error}"
            yield Failure(f"warning: {cause}. Regions that need it have no values", cause)

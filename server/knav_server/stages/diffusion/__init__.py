"""`[diffusion]`: ODFs from a stream of images."""

from collections.abc import Iterator
from pathlib import Path

from knav.chain import Gadget
from knav.diffusion import DiffusionGadget, DiffusionSettings
from knav.errors import InputError
from knav.stream import DiffusionResult, Header, Record, Result
from knav.warm import warm_up_diffusion
from knav_server.formats import nifti
from knav_server.formats.gradient_tables import (
    StatedTable,
    describe,
    doubts,
    header_counter,
    header_table,
    load_table,
)
from knav_server.stages.isocentre import affine_in_dicom
from knav_server.stages.stage import BaseConfig, Notify, Row, RowMaker, Stage, when
from knav_server.stages.tally import Tally

_DESCRIPTION = "Each volume that entered the ODFs: its row of the table, and its b-vector as the head saw it."


class DiffusionStage(DiffusionSettings, Stage):
    """Runs the `DiffusionGadget` with the table from files or the header, and writes its maps."""

    takes_images = True

    def check(self, config: BaseConfig) -> None:
        warm_up_diffusion()
        self._own_table()

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        """What the configuration leaves out of the table and its counter comes from the header."""
        settings: DiffusionSettings = self
        if not self.counter and (counter := header_counter(header.xml)):
            try:
                settings = DiffusionSettings.model_validate(self.model_dump() | {"counter": counter})
            except ValueError:
                raise InputError(
                    f"images have no counter for the header's diffusionDimension {counter!r}; set "
                    "diffusion.counter"
                ) from None
        if (table := self._own_table()) is None:
            table = header_table(header.xml, self.b0_threshold)
            settings = settings.model_copy(update={"axes": "patient"})
        axes = (
            f"{settings.axes} axes" if settings.axes else "patient axes (LPS), as diffusion.axes is not set"
        )
        for notice in (f"diffusion: {describe(table)}, in {axes}", *doubts(table, settings)):
            notify(notice)
        return DiffusionGadget(table, settings)

    def rows(self, config: BaseConfig, header: Header) -> RowMaker:
        return _rows

    def save(self, result: Result, folder: Path, config: BaseConfig, header: Header) -> None:
        if isinstance(result, DiffusionResult) and result.whole:
            from knav_server.stages.diffusion.files import write_results  # Matplotlib is slow to import

            like = nifti.placed(nifti.LPS_TO_RAS @ affine_in_dicom(result.affine, header.table_mm))
            facts = {"volumes": result.volumes, "configuration": config.in_force()}
            write_results(folder, result.whole, like, nifti.LPS_TO_RAS[:3, :3] @ result.bvec_axes, facts)

    def unmet_need(self, tally: Tally) -> str | None:
        return None if _volumes(tally) else "[diffusion] needs diffusion-weighted images"

    def summary(self, tally: Tally) -> str:
        return f"{_volumes(tally)} diffusion volumes"

    def _own_table(self) -> StatedTable | None:
        if not (self.bvals and self.bvecs):
            return None
        return load_table(Path(self.bvals), Path(self.bvecs), self.b0_threshold)


def _volumes(tally: Tally) -> int:
    maps = tally.latest(DiffusionResult)
    return maps.volumes if maps else 0


def _rows(result: Result) -> Iterator[Row]:
    if isinstance(result, Record) and result.topic == "diffusion":
        yield Row("diffusion", when(result) | dict(result.values), {"bval": "s/mm²"}, _DESCRIPTION)

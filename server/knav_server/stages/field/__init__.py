"""`[field]`: the change of B0 that each pose is predicted to bring."""

from collections.abc import Iterator

from knav.anatomy.settings import AnatomySettings
from knav.errors import InputError
from knav.field import FieldGadget, FieldSettings
from knav.field.gadget import UNITS
from knav.motion import MotionSettings
from knav.roi import RoiSettings
from knav.stream import FieldResult, Header, Result
from knav.volume import Volume
from knav_server.stages.anatomy.spaces import space_of
from knav_server.stages.field.model import head_field
from knav_server.stages.stage import BaseConfig, Body, Notify, Row, RowMaker, Stage, when

_DESCRIPTION = (
    "The predicted change of the field from the reference pose, per navigator: its mean, and its shim terms "
    "about the isocentre in patient axes (LPS)."
)


class FieldStage(FieldSettings, Stage):
    """The `[field]` table, which also reads the susceptibility map."""

    def check(self, config: BaseConfig) -> None:
        roi = config.table(RoiSettings)
        if not (config.table(MotionSettings) or (self.filters and roi)):
            raise InputError(
                "[field] needs the poses of a [motion] table, or filters = true and an [roi] table"
            )
        if self.filters and roi and roi.field_map:
            raise InputError("field.filters and roi.field_map both give the filters a field; choose one")
        for region in roi.regions if roi and (self.per_region or self.send_region) else ():
            is_used = self.per_region or str(self.send_region).startswith(region.name)
            if is_used and space_of(region, config.table(AnatomySettings)) != "scanner":
                raise InputError(
                    f"[field] makes its shims before the scan, and so cannot use region {region.name!r}, "
                    "which is not in the scanner's space"
                )
        head_field(self, roi)

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> FieldGadget:
        return head_field(self, config.table(RoiSettings), header.table_mm).gadget(self.tesla(header))

    def field_hz(self, config: BaseConfig, header: Header) -> Volume:
        """The off-resonance of the head in its reference pose."""
        return head_field(self, config.table(RoiSettings), header.table_mm).field_hz(self.tesla(header))

    def rows(self, config: BaseConfig, header: Header) -> RowMaker:
        return _rows

    def message(self, result: Result) -> tuple[str, Body] | None:
        if not isinstance(result, FieldResult):
            return None
        return "field", when(result) | {"terms": result.terms, "regions": result.regions}


def _rows(result: Result) -> Iterator[Row]:
    if isinstance(result, FieldResult):
        parts = {"": result.terms} | {f"{name}_": terms for name, terms in result.regions.items()}
        names = [(prefix, name) for prefix in parts for name in UNITS]
        cells = {prefix + name: parts[prefix][name] for prefix, name in names}
        units = {prefix + name: UNITS[name] for prefix, name in names}
        yield Row("field", when(result) | cells, units, _DESCRIPTION)

"""`[neurofeedback]`: the signals that a stimulus program shows."""

from collections.abc import Iterator
from difflib import get_close_matches

from knav.chain import Gadget
from knav.errors import InputError
from knav.neurofeedback.gadget import TOPIC, NeurofeedbackGadget
from knav.neurofeedback.settings import NeurofeedbackSettings
from knav.roi import RoiSettings
from knav.stream import Header, Record, Result
from knav.text import folded
from knav_server.formats.masks import region_masks
from knav_server.stages.clean import CleanStage
from knav_server.stages.stage import BaseConfig, Notify, Row, RowMaker, Stage, when

_DESCRIPTION = "The feedback signals, from the cleaned ones. A signal is n/a where it has no new value."


class NeurofeedbackStage(NeurofeedbackSettings, Stage):
    """The `[neurofeedback]` table, whose signals are checked against the regions and the events."""

    def check(self, config: BaseConfig) -> None:
        if not ((roi := config.table(RoiSettings)) and (clean := config.table(CleanStage))):
            raise InputError("[neurofeedback] works on the signals of a [clean] table, and there is none")
        known = [*region_masks(roi).names, *(region.name for region in roi.regions if region.signed)]
        types = {event.trial_type for event in clean.all_events()}
        for signal in self.signals:
            start = f"neurofeedback signal {signal.name!r}"
            if unknown := next((name for name in signal.regions if name not in known), None):
                nearest = get_close_matches(unknown, known, 1, 0)[0]
                raise InputError(f"{start} names {unknown!r}, which is no region; the nearest is {nearest!r}")
            if types and signal.per_block and folded(signal.per_block) not in map(folded, types):
                raise InputError(
                    f"{start} is per block of {signal.per_block!r}, but the trial types of [clean] are "
                    f"{', '.join(sorted(types)):.200}"
                )

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        clean = config.table(CleanStage)
        assert clean
        return NeurofeedbackGadget(self, clean.all_events(), clean.frame_s)

    def rows(self, config: BaseConfig, header: Header) -> RowMaker:
        units = {signal.name: signal.unit for signal in self.signals}

        def rows(result: Result) -> Iterator[Row]:
            if isinstance(result, Record) and result.topic == TOPIC:
                yield Row(TOPIC, when(result) | dict(result.values), units, _DESCRIPTION)

        return rows

"""`[clean]`: the regions' cleaned signals."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from knav.acquisition.frames import declared_counters
from knav.chain import Gadget
from knav.clean import CleanGadget, CleanSettings, Event
from knav.clean.settings import MAX_EVENTS
from knav.errors import InputError
from knav.roi import RoiSettings
from knav.settings import listed
from knav.stream import CleanResult, Header, Result, Waveform
from knav.text import folded
from knav_server.formats.events import Events, load_events
from knav_server.formats.physio import load_log
from knav_server.stages.roi import FLAG, Cell, frame_body, frame_row
from knav_server.stages.stage import BaseConfig, Body, Notify, Row, RowMaker, Stage, blaming, without_nan
from knav_server.system.files import cached

_DESCRIPTION = "For each row of roi.tsv: the causally cleaned signal, in percent of the baseline."


class CleanStage(CleanSettings, Stage):
    """The `[clean]` table, which also reads the files of events and of physiology."""

    def check(self, config: BaseConfig) -> None:
        if not config.table(RoiSettings):
            raise InputError("[clean] works on the values of an [roi] table, and there is none")
        with blaming("clean.events_file"):
            self._from_files()
        with blaming("clean.physio_logs"):
            self._logs()

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        found = self._from_files()
        for notice in found.notices:
            notify(notice)
        return CleanGadget(self, events=found.events, logs=self._logs())

    def rows(self, config: BaseConfig, header: Header) -> RowMaker:
        return partial(_rows, counters=declared_counters(header))

    def message(self, result: Result) -> tuple[str, Body] | None:
        if not isinstance(result, CleanResult):
            return None
        return "clean", frame_body(result.frame) | {
            "percent": without_nan(result.percent),
            "percent_all_slices": without_nan(result.percent_all_slices),
            "spikes": result.spikes,
        }

    def task_blocks(self) -> list[Event]:
        """The events but rest, on the scan's clock."""
        return self.tasks([*(self.events or ()), *self._from_files().events])

    def all_events(self) -> list[Event]:
        """The events including rest, on the scan's clock."""
        events = [*(self.events or ()), *self._from_files().events]
        return [event.model_copy(update={"onset": event.onset + self.start_s}) for event in events]

    def _logs(self) -> list[Waveform]:
        logs = [Waveform(*cached(load_log, name)) for name in listed(self.physio_logs)]
        if len({log.kind for log in logs}) < len(logs):
            raise InputError("takes one log of the pulse and one of breathing")
        return logs

    def _from_files(self) -> Events:
        names = listed(self.events_file)
        found = Events()
        stems: dict[str, str] = {}
        for name in names:
            if (stem := folded(Path(name).stem)) in stems:
                raise InputError(
                    f"names {stems[stem]} and {name}; a file's name is its trial type, so they must differ"
                )
            stems[stem], part = name, cached(load_events, name)
            found.events.extend(part.events)
            found.notices.extend(part.notices if part.events else [f"{name}: holds no events"])
            if len(found.events) > MAX_EVENTS:
                raise InputError(f"holds more events than the limit of {MAX_EVENTS:,}")
        if names and not found.events:
            raise InputError(found.notices[0])
        return found


def _rows(result: Result, *, counters: Sequence[str]) -> Iterator[Row]:
    if isinstance(result, CleanResult):
        cells: list[Cell] = [(f"{name}_percent", value, "%") for name, value in result.percent.items()]
        cells += [(f"{name}_spike", int(name in result.spikes), FLAG) for name in result.percent]
        if "slice" in counters:
            cells += [
                (f"{n}_percent_all_slices", value, "%") for n, value in result.percent_all_slices.items()
            ]
        yield frame_row("roi_clean", _DESCRIPTION, result.frame, cells, counters)

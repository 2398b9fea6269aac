"""One scan: acquisitions through the chain to the outlets. Live, Gadgetron and replay all run this."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from knav.chain import Chain, Gadget
from knav.errors import InputError
from knav.motion import MotionGadget
from knav.roi import RoiGadget
from knav.stream import Header, Notice, PoseResult, Record, Result, RoiResult, Role
from knav_server.config import Config
from knav_server.intake import NOT_SPHERICAL, Intake
from knav_server.mrd.acquisition import Acquisition
from knav_server.outlets import Outlet
from knav_server.plugins import Plugin
from knav_server.references import load_reference

log = logging.getLogger("knav")
_REMEMBERED_NOTICES = 1000


class Scan:
    """A context: entering starts the gadgets, leaving closes the outlets whatever happened."""

    def __init__(self, config: Config, header: Header, outlets: Sequence[Outlet]) -> None:
        self._config, self._outlets = config, outlets
        self._plugins = [Plugin(settings) for settings in config.gadgets]
        gadgets: list[Gadget] = []
        used: set[Role] = {"navigator", "imaging"} if self._plugins else set()
        if config.motion:
            saved = (
                load_reference(Path(config.motion.reference_file)) if config.motion.reference_file else None
            )
            gadgets.append(MotionGadget(config.motion, steering=config.feedback, reference=saved))
            used.add("navigator")
        if config.roi:
            gadgets.append(RoiGadget(config.roi))
            used.add("imaging")
        self._chain = Chain([*gadgets, *self._plugins])
        self._intake = Intake(header, config.input, used, self.notify)
        self._said: set[str] = set()
        self._poses = self._rejected = self._frames = self._records = 0

    def __enter__(self) -> Self:
        self._deliver(self._chain.on_header(self._intake.header))
        return self

    def __exit__(self, *_: object) -> None:
        with ExitStack() as stack:
            for outlet in self._outlets:
                stack.callback(outlet.close)

    def feed(self, acquisition: Acquisition) -> None:
        self._deliver(self._chain.on_readout(self._intake.readout(acquisition)))

    def skip(self, what: str) -> None:
        """Count a message that no gadget reads."""
        self._intake.census[what] += 1

    def notify(self, text: str) -> None:
        self._deliver([Notice(text)])

    def finish(self) -> str:
        """End the stream and sum it up. Raises InputError if nothing in it could be used."""
        self._deliver(self._chain.on_close())
        for plugin in self._plugins:
            if plugin.failure:
                raise InputError(plugin.failure)
        census = self._intake.census
        held = "the stream held " + (", ".join(f"{n} {kind}" for kind, n in census.items()) or "no readouts")
        idle = []
        if self._config.motion and not self._poses:
            idle.append("[motion] needs spherical navigators")
        if self._config.roi and not self._frames:
            idle.append("[roi] needs imaging readouts with a 2-D trajectory")
        if not (self._poses or self._frames or self._records) and (idle or not census):
            raise InputError("; ".join([f"no gadget found anything to work on: {held}", *idle]))
        for need in idle:
            self.notify(f"{need}, but {held}")
        if census[NOT_SPHERICAL]:
            self.notify(f"skipped {census[NOT_SPHERICAL]} {NOT_SPHERICAL}")
        return f"{self._poses} navigators ({self._rejected} rejected), {self._frames} ROI frames"

    def _deliver(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Notice):
                if result.text in self._said:
                    continue
                if len(self._said) < _REMEMBERED_NOTICES:
                    self._said.add(result.text)
                log.info("notice: %s", result.text)
            elif isinstance(result, PoseResult):
                self._poses += 1
                self._rejected += result.status == "rejected"
            elif isinstance(result, RoiResult):
                self._frames += 1
            elif isinstance(result, Record):
                self._records += 1
            # A client that has gone must not cost the row that was just computed.
            with ExitStack() as stack:
                for outlet in reversed(self._outlets):
                    stack.callback(outlet.put, result)

"""A section of a scan's chain: consecutive gadgets that share a thread."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from knav.chain import Chain, Gadget, Item, feed
from knav_server.pipeline.dispatch import Dispatcher
from knav_server.pipeline.timing import StepTimes
from knav_server.stages.stage import ClosableGadget
from knav_server.system.thread_lane import ThreadLane


class Section:
    """Runs its gadgets on each item, and passes their results and that item on to the next section.

    The gadgets of every section therefore see what they would see in one `Chain`, in the same order,
    however far their thread lags. That is why a live scan and its replay give the same numbers.

    :param makers: Each makes a gadget, or None. They are called on the section's thread.
    :param lane: The section's thread. Without one it works on the thread of its caller.
    :param dispatcher: Gets each result as soon as it is given.
    :param following: The next section, if `put` is to pass anything on.
    """

    def __init__(
        self,
        makers: Sequence[Callable[[], Gadget | None]],
        lane: ThreadLane | None,
        dispatcher: Dispatcher,
        following: "Section | None" = None,
    ) -> None:
        self.lane, self._dispatcher, self._following = lane, dispatcher, following
        self._makers = makers
        self._gadgets: list[Gadget] = []
        self._chain: Chain | None = None
        self._held: list[tuple[Iterable[Item], StepTimes, int]] = []

    def put(self, items: Iterable[Item], times: StepTimes, size: int = 0, *, may_hold: bool = False) -> None:
        """Take all that one message has led to so far, which holds `size` bytes.

        The items are drawn on the section's thread, so a generator may do work that belongs there.
        With `may_hold` they wait for the next call, so that the section's thread sleeps on until then.
        """
        if not self.lane:
            self._pass_on(items, times, size)
            return
        self._held.append((items, times, size))
        if not may_hold:
            self._hand_over(self.lane)

    def run(self, items: Iterable[Item], times: StepTimes) -> list[Item]:
        """Work on the caller's thread, and return the items, each after the results that it led to."""
        chain, stream = self._chain or self._make_chain(), list[Item]()
        for item in items:
            for result in feed(chain, item):
                self._dispatcher.put(result, times)
                stream.append(result)
            stream.append(item)
        self._dispatcher.end_of_work(times, self.lane)
        return stream

    def close(self) -> None:
        """Wait for the section's thread, and let its gadgets release what they hold."""
        if self.lane:
            self._hand_over(self.lane)
            self.lane.close()
        for gadget in self._gadgets:
            if isinstance(gadget, ClosableGadget):
                gadget.close()

    def _hand_over(self, lane: ThreadLane) -> None:
        held, self._held = self._held, []
        for items, times, size in held:
            lane.submit(partial(self._pass_on, items, times, size), size)

    def _pass_on(self, items: Iterable[Item], times: StepTimes, size: int) -> None:
        stream = self.run(items, times)
        if self._following and stream:
            self._following.put(stream, times, size)

    def _make_chain(self) -> Chain:
        for make in self._makers:
            if gadget := make():
                self._gadgets.append(gadget)
        self._chain = Chain(self._gadgets)
        return self._chain

"""A section of a scan's chain: consecutive gadgets that share a thread."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from knav.chain import Chain, Gadget, Item, feed
from knav.stream import Image, Readout, Result
from knav_server.pipeline.dispatch import Dispatcher
from knav_server.pipeline.timing import Timeline
from knav_server.stages.stage import ClosableGadget
from knav_server.system.thread_lane import ThreadLane


class Section:
    """Runs its gadgets on each item, and passes their results and that item on to the next section.

    The gadgets of every section therefore see what they would see in one `Chain`, in the same order,
    however far their thread lags. That is why a live scan and its replay give the same numbers.

    :param makers: Each makes a gadget, or None. They are called on the section's thread.
    :param lane: The section's thread. Without one it works on the thread of its caller.
    :param dispatcher: Gets each result as soon as it is given.
    :param following: The next section.
    """

    def __init__(
        self,
        makers: Sequence[Callable[[], Gadget | None]],
        lane: ThreadLane | None,
        dispatcher: Dispatcher,
        following: "Section | None",
    ) -> None:
        self.lane, self._dispatcher, self._following = lane, dispatcher, following
        self._makers = makers
        self._gadgets: list[Gadget] = []
        self._chain: Chain | None = None

    def put(self, items: Sequence[Item], times: Timeline) -> None:
        """Take all that one message has led to so far."""
        if self.lane:
            size = sum([item.data.nbytes for item in items if isinstance(item, Readout | Image)])
            self.lane.submit(partial(self._run, items, times), size)
        else:
            self._run(items, times)

    def close(self) -> None:
        """Wait for the section's thread, and let its gadgets release what they hold."""
        if self.lane:
            self.lane.close()
        for gadget in self._gadgets:
            if isinstance(gadget, ClosableGadget):
                gadget.close()

    def _run(self, items: Sequence[Item], times: Timeline) -> None:
        chain = self._chain or self._make_chain()
        passed_on: list[Item] = []
        for item in items:
            passed_on += self._dispatched(feed(chain, item), times)
            passed_on.append(item)
        self._dispatcher.end_of_work(times, self.lane)
        if self._following:
            self._following.put(passed_on, times)

    def _dispatched(self, results: Iterable[Result], times: Timeline) -> Iterable[Result]:
        for result in results:
            self._dispatcher.put(result, times)
            yield result

    def _make_chain(self) -> Chain:
        for make in self._makers:
            if gadget := make():
                self._gadgets.append(gadget)
        self._chain = Chain(self._gadgets)
        return self._chain

"""The gadget protocol, and the chain that runs gadgets over a stream."""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum

from knav.stream import Header, Image, Readout, Result


class Gadget:
    """One step of the chain, made anew for each scan. Override the hooks you need.

    Each hook returns or yields results. A yielded result goes out before the hook resumes,
    so work placed after a `yield` does not delay that answer.
    """

    def on_header(self, header: Header) -> Iterable[Result]:
        """The scan begins."""
        return ()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        """A readout has arrived, of any role."""
        return ()

    def on_image(self, image: Image) -> Iterable[Result]:
        """An image has come from an earlier gadget or, in a scan with `[diffusion]`, from the scanner."""
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        """A gadget earlier in the chain has given a result."""
        return ()

    def on_close(self) -> Iterable[Result]:
        """The stream has ended."""
        return ()


class End(Enum):
    """The last item of a stream, where a stream is handed on as items."""

    END = "end"


END = End.END
Item = Header | Readout | Result | End
"""Anything for which a gadget has a hook."""


def feed(gadget: Gadget, item: Item) -> Iterable[Result]:
    """Give an item to the hook that takes its kind, and return the gadget's results."""
    if isinstance(item, Readout):
        return gadget.on_readout(item) or ()
    if isinstance(item, Header):
        return gadget.on_header(item) or ()
    if isinstance(item, Image):
        return gadget.on_image(item) or ()
    return (gadget.on_close() if item is END else gadget.on_result(item)) or ()


class Chain(Gadget):
    """Gadgets in order. Each sees every readout, and the results of those before it.

    An `Image` that a gadget gives reaches the later ones through `on_image`, as one from the scanner does.
    """

    def __init__(self, gadgets: Sequence[Gadget]) -> None:
        self._gadgets = list(gadgets)

    def on_header(self, header: Header) -> Iterator[Result]:
        """Give the header to each gadget in turn."""
        return self._pass_down(header, 0)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Give a readout to each gadget in turn."""
        return self._pass_down(readout, 0)

    def on_image(self, image: Image) -> Iterator[Result]:
        """Give an image to each gadget in turn."""
        return self._pass_down(image, 0)

    def on_result(self, result: Result) -> Iterator[Result]:
        """Give a result from outside the chain to each gadget in turn."""
        return self._pass_down(result, 0)

    def on_close(self) -> Iterator[Result]:
        """Close each gadget in turn."""
        return self._pass_down(END, 0)

    def _pass_down(self, item: Item, first: int) -> Iterator[Result]:
        for index in range(first, len(self._gadgets)):
            for result in feed(self._gadgets[index], item):
                yield result
                yield from self._pass_down(result, index + 1)

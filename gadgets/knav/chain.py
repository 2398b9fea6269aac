"""The gadget protocol, and the chain that runs gadgets over a stream."""

from collections.abc import Iterable, Iterator, Sequence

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


class Chain(Gadget):
    """Gadgets in order. Each sees every readout, and the results of those before it.

    An `Image` that a gadget gives reaches the later ones through `on_image`, as one from the scanner does.
    """

    def __init__(self, gadgets: Sequence[Gadget]) -> None:
        self._gadgets = list(gadgets)

    def on_header(self, header: Header) -> Iterator[Result]:
        """Give the header to each gadget in turn."""
        for index, gadget in enumerate(self._gadgets):
            yield from self._pass_on(gadget.on_header(header), index + 1)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Give a readout to each gadget in turn."""
        for index, gadget in enumerate(self._gadgets):
            yield from self._pass_on(gadget.on_readout(readout), index + 1)

    def on_image(self, image: Image) -> Iterator[Result]:
        """Give an image to each gadget in turn."""
        for index, gadget in enumerate(self._gadgets):
            yield from self._pass_on(gadget.on_image(image), index + 1)

    def on_result(self, result: Result) -> Iterator[Result]:
        """Give a result from outside the chain to each gadget in turn."""
        return self._show(result, 0)

    def on_close(self) -> Iterator[Result]:
        """Close each gadget in turn."""
        for index, gadget in enumerate(self._gadgets):
            yield from self._pass_on(gadget.on_close(), index + 1)

    def _pass_on(self, results: Iterable[Result] | None, start: int) -> Iterator[Result]:
        for result in results or ():
            yield result
            yield from self._show(result, start)

    def _show(self, result: Result, start: int) -> Iterator[Result]:
        for index in range(start, len(self._gadgets)):
            gadget = self._gadgets[index]
            given = gadget.on_image(result) if isinstance(result, Image) else gadget.on_result(result)
            yield from self._pass_on(given, index + 1)

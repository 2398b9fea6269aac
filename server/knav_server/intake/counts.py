"""What a stream has held, for the messages that say why nothing came of it."""

from collections import Counter

from knav.arrays import Array

BLANK = "Every sample so far is zero: this may be a protocol file, whose scan's data are elsewhere"


class ReadoutCounts:
    """Counts a stream's messages by their kind, and notes whether any sample was not zero."""

    def __init__(self) -> None:
        self.by_kind: Counter[str] = Counter()
        """The keys are in the plural, as a message names them."""
        self.has_signal = False

    def note_signal(self, data: Array) -> None:
        """Look at more samples, if all so far were zero."""
        self.has_signal = self.has_signal or bool(data.any())

    def __str__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.by_kind.items())
        return f"the stream held {kinds or 'no readouts'}"

"""Telling a frame's last line from its counters, as converters flag too few lines, or too many."""

from knav.acquisition.frames import Key
from knav.acquisition.space import LineSpace


class LineCounter:
    """Counts the lines of one frame. A line's place is its pair of counters: line and partition."""

    def __init__(self, space: LineSpace, place: tuple[int, int], repetition: int) -> None:
        self.first, self.repetition, self.count = place, repetition, 0
        self.imaging_count = 0
        """The count without the lines that only calibrate."""
        self.has_early_flag = False
        self._space, self._line, self._steps = space, place[0], list[int]()
        self._lines, self._partitions = space.lines.lattice(place[0]), space.partitions.lattice(place[1])
        self.expected = len(self._lines) * len(self._partitions)
        """The number of lines that the header's limits and acceleration give."""
        self.places: set[tuple[int, int]] = set()
        self._on_lattice = 0
        self._is_sweep, self._is_dense = not space.is_volume, False

    def ends_at(self, place: tuple[int, int], centre: int, *, is_imaging: bool) -> bool:
        """Count a line, and say whether it is the last. `centre` is the counter of the line at k = 0."""
        line, partition = place
        lines, step, self._line = self._space.lines, line - self._line, line
        self.count += 1
        self.imaging_count += is_imaging
        self._on_lattice += line in self._lines and partition in self._partitions and place not in self.places
        self.places.add(place)
        if step:
            self._is_sweep &= not self._steps or step * self._steps[-1] > 0
            self._is_dense |= abs(step) <= lines.acceleration
            self._steps = [*self._steps[-1:], step]
        if not (self._is_sweep and self._is_dense):
            return self._on_lattice == self.expected > 1
        # One sweep through the centre ends at the limit, wherever partial Fourier lets it begin.
        has_crossed = (self.first[0] - centre) * (line - centre) < 0
        return has_crossed and not lines.first <= line + min(self._steps, key=abs) <= lines.last


class EndFlags:
    """Decides which last-in-slice flags of an encoding space end a frame.

    Some sequences flag every line, shot or partition. But where the header overstates the limits, only a
    flag can tell a frame's last line.
    """

    def __init__(self) -> None:
        self.are_early = False
        """Whether a frame has gone on after a flag."""
        self._usual = 0
        self._believed: dict[Key, LineCounter] = {}
        """The frames that only a flag has ended."""

    def resumed(self, key: Key, place: tuple[int, int], repetition: int) -> LineCounter | None:
        """The frame that a flag has ended, if this line shows that it goes on."""
        counter = self._believed.pop(key, None)
        if not counter or counter.repetition != repetition or place in counter.places:
            return None
        counter.has_early_flag, self._usual = True, 0
        return counter

    def ends(self, key: Key, counter: LineCounter) -> bool:
        """Whether the flag on the line that was just counted ends its frame."""
        count = counter.imaging_count
        is_most = 2 * count > (self._usual or counter.expected) and not self.are_early
        counter.has_early_flag = not (is_most or 0 < self._usual <= count)
        if not counter.has_early_flag:
            self._believed[key] = counter
        return not counter.has_early_flag

    def note_end(self, counter: LineCounter) -> None:
        """A frame has ended, by whatever means."""
        self._usual = counter.imaging_count

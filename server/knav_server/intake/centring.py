"""The centre of k-space from the signal's peak, for lines whose header does not know it.

GE's and Philips' converters put the centre in the middle of what was acquired, whatever the partial Fourier.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knav import flags
from knav.acquisition.frames import Key, frame_key
from knav.acquisition.space import LineSpace, Steps
from knav.arrays import Array
from knav.checks.centre import clear_peak, sample_powers
from knav.stream import Readout
from knav_server.formats.mrd import ismrmrd
from knav_server.intake.roles import Kind

_MAX_SHIFT = 2
"""A poor shim moves the peak by up to this many steps: along read, or phase in EPI. This is heuristic."""
_MAX_HELD_BYTES = 1 << 30
_SET_KEY = 'input.k_center = "header" keeps the header\'s'


class HeldLine(NamedTuple):
    """A line as it came."""

    readout: Readout
    kind: Kind
    head: ismrmrd.AcquisitionHeader


class CentreFinder:
    """Holds the lines of an encoding space until a whole frame has shown a clear peak."""

    def __init__(self, space: LineSpace) -> None:
        self.space = space
        """The encoding space, with the centre that was found once `add` has said so."""
        self.held: list[HeldLine] = []
        self._held_bytes = 0
        self._places: defaultdict[Key, set[tuple[int, int]]] = defaultdict(set)
        self._size = len(space.lines.lattice(space.lines.first))
        self._size *= len(space.partitions.lattice(space.partitions.first))

    def add(self, line: HeldLine) -> bool:
        """Hold a line, and say whether it is time for `find`."""
        self.held.append(line)
        self._held_bytes += line.readout.data.nbytes
        if line.readout.role != "imaging":
            return self._held_bytes > _MAX_HELD_BYTES
        places, place = (
            self._places[frame_key(line.readout)],
            (line.readout.interleaf, line.readout.partition),
        )
        is_next_volume = place in places
        places.add(place)
        is_flagged = line.readout.flags & flags.ENDS_FRAME and 2 * len(places) > self._size
        is_whole = len(places) == self._size or is_flagged
        return is_next_volume or self._held_bytes > _MAX_HELD_BYTES or bool(is_whole and self._peak())

    def find(self) -> Iterator[str]:
        """Put the centre into `space`, and give a notice for each axis along which it is not the header's."""
        if not (peak := self._peak()):
            return
        (readout, _, head), sample = peak
        space, idx = self.space, head.idx
        lines = _centred(
            space.lines,
            idx.kspace_encode_step_1,
            space.shown_rows or space.matrix[1],
            _MAX_SHIFT * space.is_epi,
        )
        partitions = _centred(space.partitions, idx.kspace_encode_step_2, space.matrix[2], 0)
        self.space = replace(space, lines=lines, partitions=partitions)
        for name, stated, found in (
            ("line", space.lines, lines),
            ("partition", space.partitions, partitions),
        ):
            if found.centre != stated.centre:
                yield (
                    f"the signal shows the centre of k-space at {name} {found.centre}, which is used, and "
                    f"not at the header's {stated.centre}, as with partial Fourier; {_SET_KEY}"
                )
        count, sample = head.number_of_samples, sample + head.discard_pre
        sample = count - 1 - sample if readout.flags & flags.REVERSE else sample
        stated_sample = head.center_sample or count // 2
        samples_per_step = max(1, round(space.encoded_fov_mm * space.oversampling(count) / space.fov_mm[0]))
        if not space.is_epi and abs(sample - stated_sample) > _MAX_SHIFT * samples_per_step:
            self.space = replace(self.space, echo=(count, sample))
            yield (
                f"the signal shows the centre of k-space at sample {sample}, which is used, and not at the "
                f"center_sample of {stated_sample}, as with an asymmetric echo; {_SET_KEY}"
            )

    def _peak(self) -> tuple[HeldLine, int] | None:
        """The line and the sample at which the signal peaks, if it clearly does."""
        lines = [line for line in self.held if line.readout.role == "imaging"]
        powers = [sample_powers(line.readout.data) for line in lines]
        starts = np.cumsum([0, *map(len, powers)])

        def cycles_of(indices: Array) -> Array:
            owners = np.searchsorted(starts, indices, "right") - 1
            across = [(lines[n].readout.interleaf, lines[n].readout.partition) for n in owners]
            return np.column_stack([(indices - starts[owners]) / 2, across])

        if not lines or (at := clear_peak(np.concatenate(powers), cycles_of)) is None:
            return None
        index = int(np.searchsorted(starts, at, "right")) - 1
        return lines[index], at - int(starts[index])


def _centred(steps: Steps, peak: int, size: int, shift: int) -> Steps:
    """Prefer a centre about which the steps are symmetric, or from which one side fills the matrix.

    The peak may be `shift` steps from it, and further if the centre itself was not acquired.
    """
    first, stop = steps.first, steps.last + 1
    likely = [steps.centre, (first + stop) // 2, first + size // 2, stop - size + size // 2]
    nearest = min((each for each in likely if first <= each < stop), key=lambda each: abs(each - peak))
    is_near = abs(nearest - peak) <= shift + steps.acceleration // 2
    return steps._replace(centre=nearest if is_near else peak) if stop - first > 1 else steps

"""Signal models: what the coils receive from a person for the events of a schedule, before any noise.

`fast` sums over a head's voxels without RF pulses, `epi` adds a vendor's echo trains to that, and `bloch`
plays a Pulseq file by the Bloch equations. None shares code with the reconstruction.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from knav.arrays import Array
from knav.pulseq.events import AdcEvent
from knav_sim.coils import CoilArray


class Conditions(NamedTuple):
    """Where the head and the field of view are while some events are played."""

    geometry: Array
    """The field of view, 4 × 4, with the pose that the scanner follows."""
    pose: Array
    next_pose: Array
    """The head's pose in the next repetition, toward which it may already be moving."""
    time_s: float
    """The time since the first repetition began."""
    shim_ut_per_m: Array
    """The linear field terms that the scanner cancels."""


@runtime_checkable
class SignalModel(Protocol):
    """What a `Scanner` plays its schedule on.

    `scout`, `navigator` and `imaging` give one complex64 signal for each event: (coils, samples), or
    (echoes, coils, samples) for an `EchoTrain`. A model may keep magnetisation, so events come in order.
    """

    tesla: float
    coils: CoilArray
    decay_per_s: float
    """The 1 / T2* that the scanner is to apply, which is 0 if the signals decay by themselves."""

    def navigator_at_rest(self) -> Array:
        """Return the signal against which `Protocol.snr` is defined, (coils, samples)."""

    def noise_mixing(self, event: AdcEvent, of_navigator: Array) -> Array:
        """Return the matrix that turns white noise into an event's, (coils, coils), from a navigator's."""

    def scout(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]: ...

    def navigator(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]: ...

    def imaging(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]:
        """Give the signals of all that is neither scout nor navigator."""

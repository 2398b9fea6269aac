"""The scout gadget: a scout's readouts in, the head that they show out."""

from collections.abc import Iterable, Iterator

import numpy as np

from knav.acquisition.noise import NoiseModel
from knav.arrays import Array
from knav.chain import Gadget
from knav.errors import InputError
from knav.flags import LAST_IN_SLICE
from knav.scout.head import reconstruct_head
from knav.scout.lines import MIN_LINES, UnusableScout, gather
from knav.scout.realignment import realign
from knav.stream import Header, Notice, Readout, Result, ScoutResult

_MAX_CHANNELS, _MAX_SAMPLES = 32, 4_000_000
_DEFAULT_TESLA = 3.0
_COMPLETE_SHARE = 0.93  # see `ScoutLines.acquired_share`


class ScoutMoved(Notice):
    """The head moved during the scout."""


_MOVED = ScoutMoved(
    "the head moved during the scout: its shift was taken out, but a turn stays in it and makes poses less "
    "accurate; start the scan again if you can"
)


class ScoutGadget(Gadget):
    """Reconstructs the scout, a fast 3-D echo-planar spectroscopic (EPSI) scan before the first navigator.

    Readouts with the role `scout` are collected until one is flagged last in slice, a navigator or imaging
    readout comes, or the stream ends. The gadget then gives one `ScoutResult`: the head's density and B0
    field map, and the model with coil sensitivities that a `MotionGadget` tracks against. It goes first in a
    `Chain`. If its lines come twice, the second pass is taken to have the contrast of the sequence that
    follows. An unusable scout gives only a `Notice` of the reason, and a scan without one gives nothing.

    :param b0_tesla: The field strength, which sets the chemical shift of fat. By default it is the header's,
        and else 3 T with a notice.
    """

    def __init__(self, b0_tesla: float | None = None) -> None:
        self._tesla, self._noise = b0_tesla, NoiseModel()
        self._readouts: list[Readout] = []
        self._is_over = False
        self._trusts_flags = True
        """Pulseq's interpreter may flag every line as the last in its slice."""

    def on_header(self, header: Header) -> Iterable[Result]:
        """Take the field strength from the header, unless one was given."""
        self._tesla = self._tesla or header.b0_tesla
        return ()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        """Collect scout and noise readouts, and reconstruct the scout once it has ended."""
        if readout.role == "scout":
            if self._is_over:
                return (Notice("a scout that comes after another, or after the scan has begun, is not used"),)
            self._readouts.append(readout)
            if len(self._readouts) * readout.data.shape[1] > _MAX_SAMPLES:
                raise InputError(
                    f"the scout has over {_MAX_SAMPLES} samples a coil; a pass needs about 500,000"
                )
            if not readout.flags & LAST_IN_SLICE:
                return ()
            self._trusts_flags &= len(self._readouts) >= MIN_LINES
            return self._finish() if self._trusts_flags else ()
        if readout.role == "noise":
            self._noise.add(readout.data)
        return () if self._is_over or readout.role in ("noise", "other") else self._finish()

    def on_close(self) -> Iterable[Result]:
        """Reconstruct a scout that nothing has followed."""
        return self._finish()

    def _finish(self) -> Iterator[Result]:
        readouts, self._readouts, self._is_over = self._readouts, [], True
        if not readouts:
            return
        if not self._tesla:
            yield Notice(f"the header gives no field strength: the scout takes it for {_DEFAULT_TESLA:g} T")
        try:
            combination = self._combination(readouts)
            lines, *others = gather(readouts, combination).passes()
            whole = [each for each in others if each.acquired_share > _COMPLETE_SHARE * lines.acquired_share]
            # The passes meet where the first ends and the second begins.
            passes, moved = zip(
                realign(lines), *(realign(each, to_start=True) for each in whole), strict=True
            )
            head = reconstruct_head(passes, combination, self._tesla or _DEFAULT_TESLA)
        except UnusableScout as reason:
            yield Notice(f"the scout cannot be used: {reason}")
            return
        yield ScoutResult(density=head.density, frequency_hz=head.frequency_hz, head=head)
        if (share := lines.acquired_share) < _COMPLETE_SHARE:
            yield Notice(
                f"the scout was cut short, at {share:.0%} of its lines: poses rest on the part of the "
                "navigator that it covers, and are less accurate"
            )
        if len(whole) < len(others):
            yield Notice(
                "the scout's second pass was cut short and is not used: poses are less accurate where the "
                "contrast is not the first pass's"
            )
        if any(moved):
            yield _MOVED
        if head.has_fat and head.field_sign > 0:
            yield Notice(
                "fat in the scout shows that a higher field gives a positive frequency. Where the "
                "trajectory is the integral of the gradients it gives a negative one: check input.conjugate "
                "and trajectory.axes, which knav check finds"
            )

    def _combination(self, readouts: list[Readout]) -> Array:
        """Return the matrix that whitens the coils and, of many, keeps the strongest combinations."""
        whitening = self._noise.whitening(len(readouts[0].data))
        if len(whitening) <= _MAX_CHANNELS:
            return whitening
        some = [each.data for each in readouts[len(readouts) // 4 :: 8] if len(each.data) == len(whitening)]
        samples = whitening @ np.nan_to_num(np.hstack([readouts[0].data[:, :1], *some]), posinf=0, neginf=0)
        return np.asarray(
            np.linalg.eigh(samples @ samples.conj().T)[1][:, -_MAX_CHANNELS:].conj().T @ whitening
        )

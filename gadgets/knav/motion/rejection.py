"""The reasons for rejecting a navigator, and the rules that need no fit and so hold for both pose models.

To add a rule, raise `UnusableNavigator` with the reason: here if the readouts alone decide, and otherwise in
`scouted/rejection.py` or `self_referenced/rejection.py`. The gadget then answers `rejected` with the last
pose, and gives the reason as a notice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from knav.errors import InputError
from knav.motion.navigator import Navigator, is_flat, join
from knav.stream import Readout


class UnusableNavigator(Exception):
    """No pose can be had from a navigator. The message completes "a navigator was rejected: "."""


class Spike(UnusableNavigator):
    """One sample is far from the fit. Unlike a mismatch, this casts no doubt on the reference."""

    def __init__(self) -> None:
        super().__init__("it holds a spike")


class NoMatch(UnusableNavigator):
    """No pose makes the navigator, or a stretch of its samples, match `model`: the scout or the reference."""

    def __init__(self, model: str, *, is_stretch: bool = False, cause: str = "") -> None:
        text = f"{'a stretch of it' if is_stretch else 'it'} matches the {model} in no pose"
        super().__init__(f"{text}: {cause}" if cause else text)


class OrbitalNavigator(Exception):
    """A navigator's samples lie on a circle, so it is skipped without an answer."""


@dataclass(frozen=True)
class RejectionLimits:
    """The limits are round numbers, far from what a sound navigator shows."""

    min_samples: int = 100
    max_zero_share: float = 0.4
    """The share of the samples that may be zero on every coil. Those count as not acquired."""


LIMITS = RejectionLimits()


def check_part_count(parts: Sequence[Readout], count: int) -> None:
    """Raise UnusableNavigator unless all `count` parts have come. This precedes both paths."""
    if len(parts) < count:
        raise UnusableNavigator(
            f"only {len(parts)} of its {count} parts came with the same counters (motion.segments sets the "
            "number)"
        )


def check_not_orbital(parts: Sequence[Readout]) -> None:
    """Raise OrbitalNavigator if the parts do not span three dimensions."""
    if is_flat(parts):
        raise OrbitalNavigator


def checked_navigator(
    parts: Sequence[Readout], coils: int, *, is_saved: bool, is_tracking: bool
) -> Navigator:
    """Join a navigator's parts, or raise UnusableNavigator; or InputError if no later one could do better.

    Only the full path needs these checks, since the fast path cannot fit a navigator with such faults.
    `coils` is the number expected, or 0 for any. `is_saved` says that the reference is from a file.
    """
    check_not_orbital(parts)
    coil_counts = {len(part.data) for part in parts} | {coils or len(parts[0].data)}
    if len(coil_counts) > 1:
        numbers = " and ".join(map(str, sorted(coil_counts)))
        if is_saved:
            raise InputError(f"the saved reference and the navigators differ in their coils ({numbers})")
        raise UnusableNavigator(f"the number of coils changed ({numbers})")
    if not all(np.isfinite(part.data).all() for part in parts):
        raise UnusableNavigator("it holds NaN or infinity")
    navigator, total = join(parts), sum(len(part.k_per_m) for part in parts)
    if len(navigator.data) < (1 - LIMITS.max_zero_share) * total:
        raise UnusableNavigator(f"over {LIMITS.max_zero_share:.0%} of its samples are zero")
    if len(navigator.data) < LIMITS.min_samples:
        if is_tracking:
            raise UnusableNavigator(f"it has fewer than {LIMITS.min_samples} samples")
        raise InputError(f"the navigator is too sparse: it has {total} samples, and a head takes about 1000")
    return navigator

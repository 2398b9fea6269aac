"""The thresholds at which the fast path, its renewals and the full path give way to each other."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PathLimits:
    """They were chosen on simulated heads. Distances are those of `largest_change_mm` or `distance_mm`."""

    anchor_mm: float = 0.3
    linear_mm: float = 0.7
    """Beyond the first from the anchor, that is moved after the answer, and beyond the second before it.
    A linear step misses about 5% of its length, since the field and the coils change along it."""
    renew_mm: float = 2.0
    reach_mm: float = 4.0
    """Beyond the first from the linearisation, the weights are made anew after the answer. Beyond the second,
    the full path answers. The first is half of the second, so a head that keeps its speed stays in reach."""
    hosted_renew_mm: float = 0.75
    """It takes the place of `renew_mm` in a lab's own sequence, whose contrast changes as the head moves."""
    first_misfit: float = 0.05
    misfit_per_mm2: float = 0.001
    """The misfit to expect before any fit, and its rise with the distance from the linearisation."""
    renew_misfit_ratio: float = 1.1
    """Above this multiple of the expected misfit, the weights are made anew after the answer."""
    sketch_mm: float = 1.5
    """Beyond this from the last pose, the sketch takes the first steps of the full path."""
    jump_mm: float = 16.0
    following_navigators: int = 4
    """Beyond the first from the last pose, the sketch answers and the full model follows. The sketch also
    answers the frame's jump, if a scanner follows within so many navigators."""


LIMITS = PathLimits()

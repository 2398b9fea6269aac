"""Faults of the data that look like a half turn: a navigator's parts swapped, or complex-conjugated.

Swapping mirrored hemispheres turns or inverts k-space, and conjugating inverts the object, which is a half
turn of a head's mirror image. Either may fit a far pose very well, so the misfit alone cannot tell.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.navigator import Navigator
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.refine import COARSE_SAMPLES, refine
from knav.motion.self_referenced.search import MIN_COHERENCE, ReferenceSearch, match_magnitudes
from knav.motion.self_referenced.state import RegistrationState

_TRIED = 2  # of the repairs, by coherence: on a real-valued object they come in equivalent pairs


def find_repair(
    reference: Reference,
    search: ReferenceSearch,
    navigator: Navigator,
    last: Pose,
    reach_rad: float,
    misfit: float,
) -> str | None:
    """Return in words the repair, if any, after which a navigator fits near the `last` placement.

    It must then be within `reach_rad` of that, and leave less than `misfit` over all coils. The navigator is
    in the coils' own channels.
    """
    starts = []
    for swap, ordered in _orders(navigator):
        # Conjugation changes no magnitude, so one search for the rotation serves all.
        whole = ordered.combined(reference.channels)
        peaks = search.rotations(whole, last.rotation)
        rotation = next((r for r in peaks if angle_between(r, last.rotation) < reach_rad), last.rotation)
        rotation = match_magnitudes(reference, whole.thinned(COARSE_SAMPLES), rotation, steps=3)
        for conjugation, repaired in _conjugations(ordered):
            if words := " and ".join(filter(None, (swap, conjugation))):
                coarse = repaired.thinned(COARSE_SAMPLES).combined(reference.channels)
                shift, coherence = search.shift(coarse, rotation, last.translation_mm)
                starts.append((coherence, words, repaired, coarse, RegistrationState(Pose(rotation, shift))))

    best = None
    for coherence, words, repaired, coarse, start in sorted(starts, key=lambda start: -start[0])[:_TRIED]:
        if coherence < MIN_COHERENCE:
            break
        if refined := refine(reference, repaired.combined(reference.channels), coarse, start):
            model, fit = refined
            near = angle_between(fit.state.placement.rotation, last.rotation) < reach_rad
            if near and model.total_misfit < misfit:
                best, misfit = words, model.total_misfit
    return best


def _orders(navigator: Navigator) -> Iterator[tuple[str, Navigator]]:
    yield "", navigator
    second = navigator.sampling.second
    if second is not None and 2 * second.sum() == len(second):
        yield (
            "its parts exchanged",
            replace(navigator, data=np.roll(navigator.data, len(second) // 2, axis=0)),
        )


def _conjugations(navigator: Navigator) -> Iterator[tuple[str, Navigator]]:
    def conjugated(samples: Array) -> Navigator:
        return replace(navigator, data=np.where(samples[:, None], navigator.data.conj(), navigator.data))

    yield "", navigator
    yield "all samples conjugated", replace(navigator, data=navigator.data.conj())
    if (second := navigator.sampling.second) is not None:
        yield "the first part conjugated", conjugated(~second)
        yield "the second part conjugated", conjugated(second)

"""How steady the poses of a resting phantom are, and how well its scout fits."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.scout.gadget import ScoutMoved
from knav.stream import PoseResult
from knav_server.commands.check.tracking import TrackedScan
from knav_server.commands.check.verdict import Verdict

_MOST_MISFIT, _FIRST_POSES = 0.02, 10
_MOST_DEG, _MOST_MM, _MOST_REJECTED = 0.05, 0.05, 0.05
_STEP_OVER_RMS = 1.256
"""The median length of a step between two independent normal points, over their RMS radius."""
_SETTLING_S, _LEAST_WARMING_S = 5.0, 30.0
_MOST_DEG_PER_MIN, _MOST_MM_PER_MIN, _MOST_HZ_PER_MIN = 0.05, 0.05, 5.0


def scout_fit(scan: TrackedScan) -> Verdict:
    """The share of the first navigators' energy that the scout does not explain, beyond their noise."""
    name, first = "scout", scan.accepted[:_FIRST_POSES]
    if not scan.had_scout:
        return Verdict.untested(name, "a scout")
    advice = (
        "The phantom or its liquid moved during the scout, or the gradients do not play what the file says. "
        "Let it settle for five minutes; then try trajectory.impulse_response."
    )
    if not (scan.scout and first):
        return Verdict(name, "FAIL", "it cannot be used; see the notices", advice)
    misfit = max(0.0, 1 - float(np.median([each.quality for each in first])) - scan.receivers.noise_share)
    moved = "; it shows motion" * scan.has(ScoutMoved)
    finding = f"it leaves {misfit:.1%} of a navigator unexplained (at most {_MOST_MISFIT:.0%}){moved}"
    return Verdict.of(name, finding, advice, passes=misfit <= _MOST_MISFIT and not moved)


def precision(scan: TrackedScan) -> Verdict:
    """It is taken from the median step between poses, which the few moves and any drift hardly change."""
    name, rejected = "precision", np.mean([each.status == "rejected" for each in scan.poses])
    advice = (
        "The phantom shakes, there are spikes, or the coils are too few or too noisy. Wedge the phantom, "
        "look for loose metal, lower knav sequence --max-slew-t-m-s, and use the head array."
    )
    if len(scan.poses) < 2 * _FIRST_POSES and not rejected:
        return Verdict.untested(name, f"{2 * _FIRST_POSES} navigators")
    if len(scan.accepted) < _FIRST_POSES:
        return Verdict(name, "FAIL", f"only {len(scan.accepted)} navigators gave a pose", advice)
    steps = np.diff(_parameters(scan, scan.accepted), axis=0).reshape(-1, 2, 3)
    degrees, mm = np.median(np.linalg.norm(steps, axis=2), axis=0) / _STEP_OVER_RMS
    finding = (
        f"{degrees:.3f}° and {mm:.3f} mm RMS (at most {_MOST_DEG:g} and {_MOST_MM:g}); {rejected:.0%} "
        f"rejected (at most {_MOST_REJECTED:.0%})"
    )
    passes = degrees <= _MOST_DEG and mm <= _MOST_MM and rejected <= _MOST_REJECTED
    return Verdict.of(name, finding, advice, passes=passes)


def drifts(scan: TrackedScan) -> Iterator[Verdict]:
    """The slopes of pose and frequency while the gradients warm, after the last move."""
    last_move_s = max((move.time_s for move in scan.moves), default=0.0)
    poses = [each for each in scan.accepted if each.time_s > last_move_s + _SETTLING_S]
    minutes = np.array([each.time_s for each in poses]) / 60
    if len(poses) < _FIRST_POSES or 60 * np.ptp(minutes) < _LEAST_WARMING_S:
        need = f"time stamps, and {_SETTLING_S + _LEAST_WARMING_S:g} s of rest after the last move"
        yield from (Verdict.untested(name, need) for name in ("pose drift", "frequency drift"))
        return
    values = np.column_stack([_parameters(scan, poses), [each.offset_hz for each in poses]])
    (slopes, _), covariance = np.polyfit(minutes, values, 1, cov=True)
    parts = np.repeat(np.eye(3), [3, 3, 1], axis=1)
    degrees, mm, hz = sizes = np.sqrt(parts @ slopes**2)
    # Noise alone must not fail a short scan.
    sure_degrees, sure_mm, sure_hz = sizes - 2 * np.sqrt(parts @ covariance[0, 0])
    yield Verdict.of(
        "pose drift",
        f"{degrees:.3f}° and {mm:.3f} mm a minute, over {np.ptp(minutes):.1f} min (at most "
        f"{_MOST_DEG_PER_MIN:g} and {_MOST_MM_PER_MIN:g})",
        "The phantom is sinking into its padding, or the gradients change as they warm. Use a hard support, "
        'and warm the scanner up first. Until then keep the loop open: feedback.carrier = "none".',
        passes=sure_degrees <= _MOST_DEG_PER_MIN and sure_mm <= _MOST_MM_PER_MIN,
    )
    yield Verdict.of(
        "frequency drift",
        f"{hz:.1f} Hz a minute (at most {_MOST_HZ_PER_MIN:g})",
        "The shim iron is warming or cooling, as after a diffusion scan. Wait, and leave "
        "roi.follow_frequency on: it corrects the regions' values, but not the slices' places.",
        passes=sure_hz <= _MOST_HZ_PER_MIN,
    )


def _parameters(scan: TrackedScan, poses: Sequence[PoseResult]) -> Array:
    """Each rotation vector in degrees, and where the pose takes the field of view's centre, (poses, 6)."""
    turns = Rotation.from_matrix([each.pose.rotation for each in poses]).as_rotvec(degrees=True)
    return np.hstack([turns, [each.pose.apply(scan.planned.translation_mm) for each in poses]])

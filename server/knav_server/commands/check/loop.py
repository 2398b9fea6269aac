"""The closed loop of a recorded scan: how late the scanner played each pose, and whether as it was sent."""

from collections.abc import Iterator

import numpy as np

from knav.arrays import Array
from knav.geometry import HEAD_RADIUS_MM
from knav.motion.divergence import Runaway
from knav_server.commands.check.tracking import TrackedScan
from knav_server.commands.check.verdict import Verdict

NAMES = _SIGN, _DELAY = "loop sign", "loop delay"
_LEAST_MOVE_MM, _MOST_MISS, _LONGEST = 3.0, 0.2, 40
"""The least motion that tests the loop, the share of it that may be missed, and the delays that are tried."""
_LAST_POSES, _LAST_S, _MOST_UNREST_MM = 5, 2.0, 1.0
"""The end of the scan, in which the phantom rests, and by how much its poses may then differ."""
_MOST_NAVIGATORS, _MOST_DELAY_S = 2, 0.2
_AXES = (
    "Check trajectory.axes, with FIRE feedback.fire_axes, and that the sequence plays R·position + t, and R "
    "times each direction."
)
_DELAY_UNTESTED = Verdict.untested(_DELAY, "a loop with the right sign")


def loop(scan: TrackedScan) -> Iterator[Verdict]:
    """A replay gives the poses that were sent, and the readouts' geometry shows those that were played."""
    poses = [each for each in scan.poses if each.scan_counter in scan.geometries]
    sent = _points([(each.sent or each.pose).matrix for each in poses])
    from_planned = scan.planned.inverse().matrix
    played = _points([scan.geometries[each.scan_counter].matrix @ from_planned for each in poses])
    asked_mm, followed_mm = (_sizes(each - each[:1]).max(initial=0) for each in (sent, played))
    last = slice(-max(_LAST_POSES, round(_LAST_S / scan.step_s) if scan.step_s else 0), None)
    unrest_mm = _sizes(sent[last] - sent[-1:]).max(initial=0)
    is_lost = all(each.status == "rejected" for each in poses[last])
    if scan.has(Runaway) or (followed_mm >= _LEAST_MOVE_MM and (is_lost or unrest_mm > _MOST_UNREST_MM)):
        finding = "the pose did not come to rest as the scanner followed it"
        yield from (
            Verdict(
                _SIGN,
                "FAIL",
                finding,
                f"If the phantom still moved at the end, repeat the scan. Otherwise the scanner "
                f"does not play what it reports. {_AXES}",
            ),
            _DELAY_UNTESTED,
        )
    elif asked_mm < _LEAST_MOVE_MM:
        yield from (Verdict.untested(name, f"a move of {_LEAST_MOVE_MM:g} mm in that scan") for name in NAMES)
    elif followed_mm < _MOST_MISS * asked_mm:
        advice = (
            "No pose reached the sequence, or it does not report the geometry that it played. Check that "
            "this is the loop's recording, feedback.carrier, and feedback.echo if it reports the planned one."
        )
        yield from (Verdict(_SIGN, "FAIL", "the scanner did not follow", advice), _DELAY_UNTESTED)
    else:
        yield from _following(sent, played, scan.step_s)


def _following(sent: Array, played: Array, step_s: float) -> Iterator[Verdict]:
    """The delay is the one, in navigators, at which the two agree best."""
    numbers, delays = np.arange(len(sent)), range(1, min(_LONGEST, len(sent)))
    misses_mm = [np.sqrt(np.mean(_sizes(played - sent[np.maximum(numbers - n, 0)]) ** 2)) for n in delays]
    delay = delays[int(np.argmin(misses_mm))]
    miss = min(misses_mm) / np.sqrt(np.mean(_sizes(sent - sent[:1]) ** 2))
    finding = f"the geometry misses the poses by {miss:.0%} of the motion (at most {_MOST_MISS:.0%})"
    yield Verdict.of(
        _SIGN, finding, f"The scanner turns or reverses the pose. {_AXES}", passes=miss <= _MOST_MISS
    )
    if miss > _MOST_MISS:
        yield _DELAY_UNTESTED
        return
    in_ms = f", {1000 * delay * step_s:.0f} ms" * bool(step_s)
    yield Verdict.of(
        _DELAY,
        f"{delay} navigator(s){in_ms} (at most {_MOST_NAVIGATORS}, or {1000 * _MOST_DELAY_S:g} ms)",
        "Readouts or answers wait in a buffer. Send each readout at once, with TCP_NODELAY; knav latency "
        "times the server alone. feedback.prediction_s makes up for a steady delay.",
        passes=delay <= _MOST_NAVIGATORS or 0 < delay * step_s <= _MOST_DELAY_S,
    )


def _points(matrices: list[Array]) -> Array:
    """Where poses take six points of a head's surface, (poses, 3, 6)."""
    surface = np.vstack([HEAD_RADIUS_MM * np.hstack([np.eye(3), -np.eye(3)]), np.ones(6)])
    return np.asarray(np.reshape(matrices, (-1, 4, 4))[:, :3] @ surface)


def _sizes(differences: Array) -> Array:
    return np.asarray(np.sqrt(np.sum(differences**2, axis=1).mean(axis=1)))

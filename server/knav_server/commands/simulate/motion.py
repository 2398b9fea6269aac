"""`--motion`: a built-in pattern, or a file of realignment parameters."""

from pathlib import Path

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.motion_traces import TraceFormat, read_trace
from knav_sim.motion import BUILT_IN, head_motion, traced_motion


def load_motion(
    motion: str,
    count: int | None,
    tr_s: float,
    *,
    seed: int = 0,
    trace_format: TraceFormat | None = None,
    trace_step_s: float | None = None,
    times_s: Array | None = None,
) -> Array:
    """Return the poses, (repetitions, 4, 4), for a name or a path. The rest is as in `knav_sim.motion`."""
    if motion in BUILT_IN:
        return head_motion(motion, count, tr_s, seed=seed, times_s=times_s)
    if not Path(motion).is_file():
        raise InputError(f"{motion}: no such trace, and no built-in motion ({', '.join(BUILT_IN)})")
    return traced_motion(read_trace(Path(motion), trace_format), trace_step_s or tr_s, count, tr_s, times_s)

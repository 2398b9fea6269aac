"""What the tests change in knav to save time. A new interpreter, as of `real_processes`, has none of it."""

import copy
import functools
import hashlib
import os
import pickle
from pathlib import Path

from matplotlib.figure import Figure

from knav.motion.self_referenced import reference
from knav_server.monitor import remote, report
from knav_server.system import priority
from processes import PATIENCE_S, PICTURES


def take():
    report._svg = _only_for_pictures(report._svg, lambda chart: "<svg></svg>")
    Figure.savefig = _only_for_pictures(Figure.savefig, _leave_empty)
    reference.expand = _once_for_each_navigator(reference.expand)
    # On a busy machine, a test would wait ten times as long for the images and the report.
    priority._NICENESS, remote._REPORT_PATIENCE_S = 0, PATIENCE_S


def _only_for_pictures(draw, skip):
    @functools.wraps(draw)
    def either(*arguments, **options):
        return (draw if PICTURES in os.environ else skip)(*arguments, **options)

    return either


def _leave_empty(figure, path, **options):
    if isinstance(path, str | Path):
        Path(path).write_bytes(b"")


def _once_for_each_navigator(expand):
    """Most streams begin with the same navigator, whose spherical harmonics take most of their time."""
    known = {}

    def remembered(navigator, degree):
        sampling = navigator.sampling
        inputs = (navigator.data, sampling.k_per_mm, sampling.time_s, sampling.second, degree)
        key = hashlib.sha256(pickle.dumps(inputs)).digest()
        if key not in known:
            known[key] = expand(navigator, degree)
        return copy.deepcopy(known[key])

    return remembered

"""Work that hundreds of tests would repeat without looking at it. A new interpreter takes none of these."""

import copy
import functools
import hashlib
import os
import pickle
from pathlib import Path

from matplotlib.figure import Figure

from knav.motion.self_referenced import reference
from knav_server.monitor import report
from processes import PICTURES


def take():
    report._svg = _only_for_pictures(report._svg, lambda chart: "<svg></svg>")
    Figure.savefig = _only_for_pictures(Figure.savefig, _leave_empty)
    reference.expand = _once_for_each_navigator(reference.expand)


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

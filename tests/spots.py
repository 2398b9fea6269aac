"""Spirals of a small spot, with any header, counters and flags, and the values that a scan gives them."""

import numpy as np

from knav import Notice, RoiResult
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.outlets import Outlet
from knav_server.pipeline.scan import Scan
from knav_sim.trajectories import spiral
from support import (
    STILL,
    acquisition,
    header_xml,
    notices,
    signal,
)

K, SPOT = spiral(240, 24, 1200), np.array([40.0, 20, 0])
INPUT = '[input]\ntrajectory_units = "cycles_per_m"\ntick_ms = 2.5\n'
DISC = '[[roi.regions]]\nname = "spot"\ncenter_mm = [40, 20, 0]\nradius_mm = 15\n'
DATE = 1_700_000_000


def spot(k):
    return np.exp(-2 * np.pi**2 * 16 * np.sum(k**2, axis=1) - 2j * np.pi * k @ SPOT)


def shot(k=K, gain=1.0, flags=(), frame=STILL, fields=None, third=None, **idx):
    data = gain * signal(spot, k, frame=frame)
    k = k if third is None else np.column_stack([k, np.broadcast_to(third, len(k))])
    return acquisition(data, k, frame, flags, idx, **{"sample_time_us": 8} | (fields or {}))


def line(step, count=4, **options):
    return shot(K[step::count], kspace_encode_step_1=step, **options)


def xml(first="", last="", matrix=(24, 24, 1), interleaves=1, segments=1, **counts):
    limits = "".join(f"<{name}><maximum>{count - 1}</maximum></{name}>" for name, count in counts.items())
    text = header_xml(matrix=matrix, interleaves=interleaves, segments=segments)
    text = text.replace("</encodingLimits>", f"{limits}</encodingLimits>{last}")
    return text.replace("<experimentalConditions>", first + "<experimentalConditions>")


def vendor(name):
    return f"<acquisitionSystemInformation><systemVendor>{name}</systemVendor></acquisitionSystemInformation>"


def offset(x, y, z):
    inner = f"<relativeTablePosition><x>{x}</x><y>{y}</y><z>{z}</z></relativeTablePosition>"
    return f"<measurementInformation>{inner}</measurementInformation>"


class Kept(Outlet):
    def __init__(self):
        self.results = []

    def put(self, result):
        self.results.append(result)

    @property
    def values(self):
        return [each.values["spot"] for each in self.results if isinstance(each, RoiResult)]

    @property
    def said(self):
        return notices(r for r in self.results if isinstance(r, Notice) and "filters for" not in r.text)


def fed(items, header=None, toml=DISC, folder=None):
    kept = Kept()
    running = Scan(parse_config(INPUT + toml, folder), parse_header(header or xml()), [kept])
    for item in items:
        running.feed(Acquisition(item.getHead(), item.traj, item.data))
    running.finish()
    return kept

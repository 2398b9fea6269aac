"""Every command plays a raw file through a scan in the same way."""

from contextlib import suppress

import numpy as np
import pytest

from knav import InputError
from knav_server.commands.check.tracking import track
from knav_server.commands.inspect import describe
from knav_server.config import parse_config
from knav_server.formats import raw
from knav_server.formats.cues import Cue
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.pipeline.scan import Scan
from knav_server.sources.replay import replay
from lab_sequences import shot, spot, trajectories, write
from support import STILL, acquisition, header_xml, scan, write_raw

COMMANDS = {
    "inspect": lambda path, config: list(describe(path, None, config)),
    "check": lambda path, config: track(path, None, config),
    "replay": lambda path, config: replay(path, config, path.parent / "out", quiet=True, report=False),
}


class NewFormat:
    """A `RawFile` of a class that knav does not know, with a trigger before its readouts."""

    xml, count, is_cut_short = header_xml().encode(), None, False

    def __iter__(self):
        return (Acquisition(each.getHead(), each.traj, each.data) for each in scan([STILL]))

    def data(self):
        return iter([Cue(kind="trigger", time_s=0.0), *self])

    def close(self):
        pass


def spied(monkeypatch, name):
    """The arguments of each call of a method of `Scan`."""
    calls, method = [], getattr(Scan, name)
    monkeypatch.setattr(Scan, name, lambda self, *given: (calls.append(given), method(self, *given))[1])
    return calls


@pytest.mark.parametrize("command", COMMANDS)
def test_a_scan_gets_all_the_data_of_a_new_format(command, tmp_path, monkeypatch):
    (path := tmp_path / "raw.new").touch()
    monkeypatch.setattr(raw, "_opened", lambda *_: NewFormat())
    fed = spied(monkeypatch, "feed")
    COMMANDS[command](path, parse_config("[motion]", tmp_path))
    assert [type(message) for (message,) in fed] == [Cue, *[Acquisition] * 3]


@pytest.mark.parametrize("heads", [[STILL], []], ids=["whole", "failing"])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_scan_is_closed(command, heads, tmp_path, monkeypatch):
    path = write_raw(tmp_path / "raw.h5", header_xml(), scan(heads) or scan([STILL])[2:])
    closed = spied(monkeypatch, "close")
    with suppress(InputError):
        COMMANDS[command](path, parse_config("[motion]", tmp_path))
    assert len(closed) == 1


def test_inspect_attaches_a_sequence_to_siemens_readouts_with_flag_29(tmp_path):
    vendor = (
        "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
    )
    xml = header_xml((240, 240, 5), (12, 12, 1), segments=1).replace("<encoding>", f"{vendor}<encoding>")
    config = parse_config(f'[trajectory]\nfile = "{write(tmp_path, shot()).name}"\n[images]', tmp_path)
    (k,) = trajectories(shot())
    said = []
    for flags in [], [29]:
        readout = acquisition(spot(k, np.array([40, 20, 0])), frame=STILL, flags=flags, scan_counter=1)
        said.append(list(describe(write_raw(tmp_path / f"{len(flags)}.h5", xml, [readout]), None, config)))
    assert said[1] == said[0]
    assert "traj columns 2" in "".join(said[0])

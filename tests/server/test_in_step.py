"""A bare Pulseq stream whose counter just runs on stays in step with its sequence, by the time stamps."""

import numpy as np
import pytest

import scans
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.intake.attaching import Attacher
from support import texts_into

DAY = 86_400 * 400


@pytest.fixture(scope="module")
def scouted():
    folder = scans.scouted()
    with open_raw(folder / "raw.h5") as file:
        settings = parse_config((folder / "scan.toml").read_text(), folder).trajectory
        return settings, parse_header(file.xml), list(file)


def attached(scouted, order, midnight=None, *, has_stamps=True):
    """The trajectory that each readout gets, by its number in the whole stream, and the notices."""
    settings, header, items = scouted
    attacher, found = Attacher(header, settings, 2.5, texts_into(said := [])), []
    shift = 0 if midnight is None else DAY - items[midnight].head.acquisition_time_stamp
    for counter, number in enumerate(order, 1):
        head = type(items[number].head).from_buffer_copy(items[number].head)
        head.scan_counter = counter
        head.acquisition_time_stamp = (head.acquisition_time_stamp + shift) % DAY * has_stamps
        for out in attacher.attach(Acquisition(head, items[number].trajectory, items[number].data)):
            assert out.head.acquisition_time_stamp == head.acquisition_time_stamp or not has_stamps
            found.append((number, out.head.idx.repetition, out.trajectory.tobytes()))
    return found, " | ".join(said)


@pytest.fixture(scope="module")
def whole(scouted):
    found, said = attached(scouted, range(len(scouted[2])))
    assert not said
    return found


@pytest.mark.parametrize("lost", [[300], [300, 301, 302], [-20], [-21], [-22], [-24, -23, -22]], ids=str)
@pytest.mark.parametrize("at_midnight", [False, True])
def test_lost_readouts_shift_no_others(scouted, whole, lost, at_midnight):
    lost = np.mod(lost, len(whole)).tolist()
    order = [n for n in range(len(whole)) if n not in lost]
    found, said = attached(scouted, order, lost[0] if at_midnight else None)
    assert found == [whole[n] for n in order]
    assert set(said.split(" | ")) == {
        "readouts were lost: acquisition_time_stamp skips, and so does the sequence"
    }


@pytest.mark.parametrize("doubled", [300, -20, -21, -22, -1])
def test_a_doubled_readout_is_left_out(scouted, whole, doubled):
    found, said = attached(scouted, sorted([*range(len(whole)), doubled % len(whole)]))
    assert found == whole
    assert said == f"readout {doubled % len(whole) + 2} is a copy of an earlier one, and is left out"


def test_so_are_a_navigator_and_its_spiral_that_come_again(scouted, whole):
    order = [*range(len(whole) - 10), *range(len(whole) - 12, len(whole))]
    assert attached(scouted, order)[0] == whole


@pytest.mark.parametrize("midnight", [300, -20])
def test_midnight_is_no_news(scouted, whole, midnight):
    assert attached(scouted, range(len(whole)), midnight) == (whole, "")


def test_without_time_stamps_a_short_scout_is_named(scouted, whole):
    _, said = attached(scouted, [n for n in range(len(whole)) if n != 300], has_stamps=False)
    assert "lacks 1 readout(s) of the scout" in said

"""Regions on 3-D readouts, from the stream to the table."""

import numpy as np
import pytest

import scans
from knav import InputError
from knav_server.config import parse_config
from knav_server.sources.replay import replay
from knav_sim.trajectories import spiral
from support import OBLIQUE, acquisition, ball, header_xml, signal, table, write_raw

SPOT_MM = OBLIQUE.apply(np.array([20.0, -10.0, 12.0]))
REGIONS = "".join(
    f'[[roi.regions]]\nname = "{name}"\ncenter_mm = {centre.tolist()}\nradius_mm = 15\n'
    for name, centre in (("spot", SPOT_MM), ("mirrored", OBLIQUE.apply(np.array([20.0, -10.0, -18.0]))))
)
PLANE = spiral(120, 12, samples=400)
PER_MM3 = 1 / (4 / 3 * np.pi * 4**3)


def stack_xml(*, counted, interleaves=1):
    limit = "<kspace_encoding_step_2><minimum>0</minimum><maximum>7</maximum><center>4</center>"
    xml = header_xml((120, 120, 80), (12, 12, 8), segments=1, interleaves=interleaves)
    return xml.replace("<slice>", f"{limit}</kspace_encoding_step_2><slice>") if counted else xml


def stack(*, counted, with_kz, order=range(8), pieces=1, unit=1.0):
    items = []
    for repetition, gain in enumerate((1, 2)):
        for partition in order:
            whole = np.column_stack([PLANE, np.full(len(PLANE), 12.5 * (partition - 4))])
            for interleaf, k in enumerate(np.split(whole, pieces)):
                data = (
                    gain * PER_MM3 * signal(lambda q: ball(q, SPOT_MM, 4), k, frame=OBLIQUE) * [[0.6], [0.8j]]
                )
                idx = {"repetition": repetition, "kspace_encode_step_1": interleaf}
                idx["kspace_encode_step_2"] = partition * counted
                trajectory = (k * unit)[:, : 2 + with_kz]
                items.append(acquisition(data, trajectory, OBLIQUE, idx=idx, scan_counter=len(items) + 1))
    return items


def replayed(folder, xml, items, toml=""):
    replay(write_raw(folder / "raw.h5", xml, items), parse_config(toml + REGIONS, folder), folder, quiet=True)
    return table(folder / "roi.tsv")


@pytest.mark.parametrize(
    "how",
    [
        {"counted": True, "with_kz": True},
        {"counted": True, "with_kz": False},
        {"counted": False, "with_kz": True},
        {"counted": True, "with_kz": True, "order": (4, 3, 5, 2, 6, 1, 7, 0), "pieces": 2},
    ],
    ids=["counter and kz", "counter alone", "kz alone", "centric and segmented"],
)
def test_a_stack_of_spirals_gives_one_value_per_repetition(tmp_path, how):
    xml = stack_xml(counted=how["counted"], interleaves=how.get("pieces", 1))
    rows = replayed(tmp_path, xml, items := stack(**how))
    assert rows["scan_counter"].tolist() == [len(items) // 2, len(items)]
    assert rows["spot"][1] == pytest.approx(2 * rows["spot"][0])
    assert 1 < rows["spot"][0] < 3  # a response is highest in the middle of its region
    assert rows["mirrored"][0] < 0.05


def test_kz_has_the_unit_of_the_other_columns(tmp_path):
    how, xml = {"counted": True, "with_kz": True}, stack_xml(counted=True)
    (tmp_path / "other").mkdir()
    toml = '[input]\ntrajectory_units = "cycles_per_fov"\n'
    found = replayed(tmp_path / "other", xml, stack(**how, unit=[0.12, 0.12, 0.08]), toml)
    assert found["spot"] == pytest.approx(replayed(tmp_path, xml, stack(**how))["spot"], rel=1e-3)


def test_a_frame_of_one_plane_is_no_volume(tmp_path):
    with pytest.raises(InputError, match=r"keeps to one plane.*roi\.interleaves"):
        replayed(
            tmp_path, stack_xml(counted=True), stack(counted=True, with_kz=True), "[roi]\ninterleaves = 1\n"
        )


def test_the_volume_sequence_follows_the_head_in_open_loop(tmp_path):
    """With coil maps from the scout, and filters that are made before the first navigator."""
    scan, following = scans.volume(), scans.replayed("volume")
    toml = (scan / "scan.toml").read_text().replace("[images]", "")
    replay(scan / "raw.h5", parse_config(toml.replace("[roi]", "[roi]\nfollow_pose = false"), scan), tmp_path)
    values = [table(folder / "roi.tsv")["edge"] for folder in (following, tmp_path)]
    changes = [abs(each[-1] / each[1] - 1) for each in values]
    assert changes[0] < min(0.015, changes[1] / 2)
    assert not table(following / "roi_confounds.tsv")["edge_through_plane"].any()
    said = (following / "log.txt").read_text(encoding="utf-8")
    assert "per-coil filters" in said
    assert "made again" not in said

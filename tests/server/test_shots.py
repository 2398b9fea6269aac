"""Which shots are worth taking again: their scores, and how the operator and the scanner learn of them."""

import math

import numpy as np
import pytest

from knav import Encoding, Header, Readout
from knav.motion.shots import ShotScorer
from knav.stream import ShotResult
from knav_server.config.loading import parse_config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.outlets.publisher import Messages
from knav_server.pipeline.scan import Scan
from slabs import XML, slab
from support import OBLIQUE, STILL, exchange, knav, notices, pose, stream, table, told, write_raw

SLAB = Encoding(fov_mm=(200, 200, 200), matrix=(100, 100, 100), interleaves=100, partitions=100)
MOVED = pose(mm=(3, 0, 4))


def line(partition, followed=STILL, **fields):
    k = np.array([[-250, 0, 5 * (partition - 50)], [0, 0, 5 * (partition - 50)]], float)
    fields |= {"partition": partition, "frame": followed @ OBLIQUE}
    return Readout(role="imaging", data=np.ones((1, 2), np.complex64), k_per_m=k, **fields)


def scored(items, encoding=SLAB):
    """A navigator is its answer, or that with the pose that the scanner followed in it."""
    scorer, results = ShotScorer(Header(encodings=(encoding,)), {}), []
    for item in items:
        if isinstance(item, Readout):
            results += scorer.add_readout(item)
        else:
            answer, followed = item if isinstance(item, tuple) else (item, STILL)
            results += scorer.add_pose(answer, line(0, followed).but(role="navigator"))
    results += scorer.close()
    return [each for each in results if isinstance(each, ShotResult)], notices(results), scorer


@pytest.mark.parametrize(("partition", "distance", "score"), [(50, 0, 2.5), (75, 0.5, 1), (0, 1, 0.625)])
def test_motion_counts_in_voxels_and_most_at_the_centre_of_k_space(partition, distance, score):
    (moved, after), *_ = scored([told(STILL), line(partition), told(MOVED), line(1), told(MOVED)])
    assert (moved.motion_mm, moved.motion_voxels) == pytest.approx((5, 2.5))
    assert (moved.k_distance, moved.score) == pytest.approx((distance, score))
    assert (moved.reacquire, after.reacquire) == (True, False)
    assert after.score == pytest.approx(0, abs=1e-4), "retrospective correction knows where the head now is"


def test_a_turn_about_the_slabs_centre_counts_as_its_arc_on_the_head():
    turned = OBLIQUE @ pose((0, 1, 0)) @ OBLIQUE.inverse()
    (shot, _), *_ = scored([told(STILL), line(50), told(turned), line(1), told(turned)])
    assert shot.motion_mm == pytest.approx(80 * math.radians(1))


@pytest.mark.parametrize(
    ("shots", "expected_mm"),
    [
        ([[line(1), line(2, MOVED)], (told(MOVED), MOVED), [line(3, MOVED)], (told(MOVED), MOVED)], [0, 0]),
        ([[line(1)], told(MOVED), [line(3, MOVED)], (told(MOVED), MOVED)], [5, 0]),
        ([[line(1)], told(MOVED), [line(3)], (told(MOVED), MOVED)], [5, 5]),
    ],
    ids=["at once", "from the next shot", "a shot late"],
)
def test_what_the_scanner_followed_does_no_harm(shots, expected_mm):
    found, *_ = scored(
        [told(STILL), *(n for each in shots for n in (each if type(each) is list else [each]))]
    )
    assert [shot.motion_mm for shot in found] == pytest.approx(expected_mm, abs=1e-4)


def test_a_rejected_navigator_spoils_the_shots_on_both_sides():
    items = [told(STILL), line(50), told(STILL, "rejected"), line(0), told(STILL), line(49), told(STILL)]
    shots, said, _ = scored(items)
    assert [(shot.score, shot.reacquire) for shot in shots] == [(1, True), (0.25, True), (0, False)]
    assert (
        "2 shot(s) are worth taking again, worst first: readouts 0 to 0 (line 0, partition 50): a rej" in said
    )


def test_a_shot_is_wanted_until_all_its_lines_have_come_again():
    items = [told(STILL), line(50), line(51), told(MOVED), line(1), told(STILL), line(50)]
    assert scored(items)[2].worst.counters["partition"] == (50, 51)
    assert scored([*items, line(51, repetition=1)])[2].worst.counters["partition"] == (50, 51)
    assert scored([*items, line(51)])[2].worst.counters["partition"] == (1, 1)


@pytest.mark.parametrize("counts_repetitions", [False, True])
def test_frames_that_fit_between_two_navigators_get_no_scores(counts_repetitions):
    items = []
    for n, head in enumerate([STILL, MOVED, STILL, MOVED]):
        items += [told(head), *(line(step, repetition=n * counts_repetitions) for step in range(0, 100, 3))]
    assert scored(items)[:2] == ([], "")


JUMP = pose(mm=(6, 0, 8))
SHOTS = [*((n, STILL) for n in range(5)), *((n, JUMP) for n in (5, 6, 7, 4, 3))]
"""The head jumps by 0.8 voxels across the central partition, which is readouts 75 to 90 and comes again."""


@pytest.mark.parametrize(("units", "tables"), [(None, "[motion]"), ("cycles_per_m", "[motion]\n[images]")])
def test_a_replay_gives_a_table_and_tells_the_operator(tmp_path, units, tables):
    write_raw(tmp_path / "raw.h5", XML, slab(SHOTS[:8], units=units))
    (tmp_path / "k.toml").write_text(tables)
    done = knav("replay", "raw.h5", "--config", "k.toml", "--out", "out", cwd=tmp_path)
    rows = table(tmp_path / "out/shots.tsv")
    assert rows["first_scan_counter"].tolist() == list(range(3, 7 * 18, 18))
    assert rows["partition_min"].tolist() == list(range(7))
    np.testing.assert_allclose(rows["k_distance"], np.abs(np.arange(7) - 4) / 4)
    np.testing.assert_allclose(rows["score"], [0, 0, 0, 0, 0.8, 0, 0], atol=0.01)
    named = "readouts 75 to 90 (lines 0 to 15, partition 4): 10.0 mm, score 0.80"
    assert f"notice: the shot most worth taking again is now {named}\n" in done.stderr
    assert f"notice: 1 shot(s) are worth taking again, worst first: {named}\n" in done.stderr


def test_listeners_get_each_shot_after_the_pose_that_ends_it(tmp_path):
    config, sent = parse_config("[motion]", tmp_path), []
    scan = Scan(config, parse_header(XML), [Messages(lambda *each: sent.append(each), config, lambda: None)])
    with open_raw(write_raw(tmp_path / "raw.h5", XML, slab(SHOTS[:6]))) as file:
        for item in file:
            scan.feed(item)
    (before, _), (topic, body) = [each for each in sent if each[0] != "status"][-2:]
    assert (before, topic, body["first_scan_counter"], body["scan_counter"]) == ("pose", "shot", 75, 90)
    assert (body["partition_max"], body["reacquire"]) == (4, True)


def test_the_scanner_finds_the_worst_shot_in_each_pose_until_it_has_taken_it_again(serve):
    answers = exchange(serve("[motion]").port, stream(XML, slab(SHOTS)))
    assert [(each.image_series_index, each.data.size) for each in answers] == [(1, 16)] * len(SHOTS)
    assert [each.user_int[3:5] for each in answers] == [[0, 0]] * 6 + [[75, 90]] * 3 + [[0, 0]]
    assert answers[6].user_float[7] == pytest.approx(0.8, abs=0.01)

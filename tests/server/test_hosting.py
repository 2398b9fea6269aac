"""`knav sequence --into`: where navigators go, what the new file keeps, and the guide's three commands."""

import re
import shlex
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pypulseq as pp
import pytest

import hosts
from exports import invoke
from insertion import events, read, timing_faults, unkept
from knav import InputError
from knav.pulseq.editing import Editor
from knav.pulseq.events import COUNTERS
from knav.pulseq.parsing import parse
from knav.pulseq.reading import checked_timeline
from knav_server.commands.sequence.hosted import write_hosted
from knav_server.formats.raw import open_raw
from knav_sim.pulseq.blocks import lasts_s
from knav_sim.pulseq.building import Request, build
from knav_sim.pulseq.hosting import costs
from knav_sim.pulseq.hosting.host import Host
from knav_sim.pulseq.hosting.insertion import Insertion
from lab_sequences import excite, hard, label, line, lobe, prephase, shot, sinc, wait, write
from support import doc_block, miss, poses_of, table


@cache
def built():
    """With a scout of a few lines, as a whole one takes seconds to write."""
    whole = build(Request(navigator_only=True, navigator_flip_deg=6))
    return replace(whole, scout=whole.scout[:20])


def inserted(path, interval_s=None, *, stretch=False):
    return Insertion(Host(path.read_bytes()), built(), interval_s, may_stretch=stretch)


def starts_s(insertion):
    return np.array([place.gap.start_s + s for place in insertion.plan.places for s in place.offsets_s])


def written(insertion, path):
    path.write_bytes(insertion.content())
    return path


def test_the_guide_goes_from_a_labs_sequence_to_poses_and_images(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hosts.save(hosts.gradient_echo((16, 16, 8)), tmp_path / "mine.seq")
    commands = re.findall(r"^knav (.*)", doc_block("docs/motion-correction.md", "--into mine.seq"), re.M)
    assert len(commands) == 3
    for command in commands:
        invoke(*shlex.split(command), *["--coils", 4] * command.startswith("simulate"))
    summary = capsys.readouterr().out
    assert "none; the host keeps its timing" in summary
    # Seven pulses of 6° in 0.1 ms, among 128 of 15° in 0.21 ms.
    added = float(re.search(r"RF energy added: +([\d.]+)%", summary)[1])
    assert added == pytest.approx(100 * 7 * 6**2 / 0.1 / (128 * 15**2 / 0.21), rel=0.02)
    found, true = (poses_of(table(name)) for name in ("results/motion.tsv", "scan.truth.tsv"))
    assert max(miss(true[0], each)[0] for each in true) > 4
    assert max(max(miss(*pair)) for pair in zip(found, true, strict=True)) < 0.3
    assert nibabel.load("results/images.nii.gz").shape[1:3] == (16, 8)
    with open_raw(tmp_path / "scan.h5") as file:  # The time between navigators is not the host's TR.
        assert b"<TR>" not in file.xml
    assert (tmp_path / "navigated.png").stat().st_size > 10_000
    assert "[roi]" not in (tmp_path / "navigated.toml").read_text()
    with pytest.raises(InputError, match="has spherical navigators or a scout already"):
        write_hosted(tmp_path / "navigated.seq", tmp_path / "twice.seq")


@pytest.mark.parametrize("old", [False, True])
def test_an_epi_keeps_its_timing_labels_definitions_and_version(tmp_path, old):
    path = hosts.save(hosts.epi(volumes=2, slices=4, matrix=32), tmp_path / "epi.seq", old=old, Name="mine")
    out = written(inserted(path, 0.12), tmp_path / "out.seq")
    host, navigated = read(path), read(out)
    assert (timing_faults(navigated), unkept(host, navigated)) == (0, 0)
    assert (navigated.definitions["Name"], navigated.definitions["EnablePmc"]) == ("mine", 1)
    assert parse(out.read_bytes()).version == parse(path.read_bytes()).version
    played = events(navigated)
    assert all(played[0][2][name] == 0 for name in COUNTERS if name != "ACQ" or not old)
    # Only the excitations of navigators and slices may follow the head.
    following = [name for _, name, labels in played if labels.get("PMC")]
    kinds = [event.kind for event in checked_timeline(parse(out.read_bytes())).events]
    assert kinds.count("navigator") == 4 + 4
    assert len(following) == kinds.count("navigator") + 8
    assert not any(" of " in name or name.endswith("-440") for name in following)
    fat_s = np.array([time_s for time_s, name, _ in played if name.endswith("-440")])
    navigators_s = [time_s for time_s, name, _ in played if name.startswith("420 of")]
    since_s = [fat_s[fat_s > time_s].min() - time_s for time_s in navigators_s]
    assert np.ptp(since_s) < 2e-4, "the reference navigators come as long after a saturation as the others"


def test_an_mprage_has_one_navigator_after_each_inversion_and_none_in_its_trains(tmp_path):
    path = hosts.save(hosts.mprage((16, 16, 3), tr_s=2.0), tmp_path / "mprage.seq")
    within_s = (starts_s(inserted(path)) % 2.0).round(5)
    train_s = 0.9 - 8 * 0.007, 0.9 + 8 * 0.007
    assert len(set(within_s)) * 3 == len(within_s), "each TR has them at the same points"
    (early_s,) = set(within_s[within_s < train_s[1] - 0.007])
    assert train_s[0] - 0.03 < early_s < train_s[0] - 0.005


@pytest.mark.parametrize(("interval_s", "count"), [(0.03, 64), (0.12, 16), (0.48, 4)])
def test_the_user_sets_the_rate(tmp_path, interval_s, count):
    path = hosts.save(hosts.gradient_echo((8, 16, 8)), tmp_path / "gre.seq")
    times_s = starts_s(inserted(path, interval_s))
    assert len(times_s) == pytest.approx(count, abs=1)
    assert np.median(np.diff(times_s)) == pytest.approx(interval_s)


def test_a_host_without_room_is_told_the_least_lengthening_which_stretch_applies(tmp_path):
    path = hosts.save(hosts.gradient_echo((8, 16, 8), tr_s=0.005), tmp_path / "gre.seq")
    with pytest.raises(InputError, match=r"has no room.*--stretch") as refusal:
        inserted(path)
    insertion = inserted(path, stretch=True)
    navigator_s, (place, *_) = lasts_s(insertion.plan.navigator), insertion.plan.places
    assert place.gap.room_s + place.stretch_s == pytest.approx(navigator_s)
    assert f"{1000 * place.stretch_s:.2f} ms at each" in str(refusal.value)
    reads = checked_timeline(parse(insertion.content())).events
    steps_s = np.diff([event.start_s for event in reads if event.kind == "imaging"]).round(6)
    assert set(steps_s) == {0.005, round(0.005 + place.stretch_s, 6)}


@pytest.mark.parametrize("stretch", [False, True])
def test_balanced_ssfp_is_refused_with_the_reason(tmp_path, stretch):
    path = hosts.save(hosts.gradient_echo((8, 16, 8), balanced=True), tmp_path / "ssfp.seq")
    with pytest.raises(InputError, match="balanced SSFP"):
        inserted(path, stretch=stretch)


def spin_echo():
    refocus = [[*sinc(180, "refocusing")]]
    echoes = [*wait(seconds=0.03), *refocus, *wait(seconds=0.03), *line()] * 2
    return [*excite(degrees=90), *prephase(1), *echoes]


def t2_preparation():
    pause = wait(seconds=0.03)
    pulses = [*hard(90, "preparation"), *pause, *hard(180, "refocusing"), *pause, *hard(90, "preparation")]
    return [*pulses, [lobe("z", 900)], *excite(), *prephase(1), *line()]


@pytest.mark.parametrize(
    "blocks", [spin_echo, t2_preparation, lambda: [*excite(), *wait(seconds=0.3), *line()]]
)
def test_no_navigator_comes_where_a_signal_must_survive(tmp_path, blocks):
    needed_s = lasts_s(blocks())
    path = write(tmp_path, [*blocks(), [lobe("z", 900)], *wait(seconds=0.999 - needed_s)] * 3)
    times_s = starts_s(inserted(path, 0.02))
    assert len(times_s) > 60
    assert (times_s % 1.0).min() > needed_s


def test_each_trid_still_stands_for_one_run_of_blocks(tmp_path):
    path = write(tmp_path, [*shot(label("TRID", 1)), [lobe("z", 900)]] * 30)
    sequence, segments = read(written(inserted(path), tmp_path / "out.seq")), []
    for number in sequence.block_durations:
        block = sequence.get_block(number)
        segments += [(each.value, []) for each in (block.label or {}).values() if each.label == "TRID"]
        segments[-1][1].append(tuple(bool(getattr(block, name)) for name in ("rf", "gx", "gy", "gz", "adc")))
    forms = {(trid, tuple(blocks)) for trid, blocks in segments}
    assert len(forms) == len({trid for trid, _ in forms}) > 4


def test_a_soft_delay_keeps_its_meaning_when_a_navigator_takes_from_it(tmp_path):
    delay = pp.make_soft_delay("TR", numID=0, offset=-0.01, default_duration=0.09)
    path = write(tmp_path, [*shot()[:-1], [lobe("z", 900)], [delay]] * 9)
    editor = Editor(inserted(path).content())
    delays = [(row.duration_s, *each) for row in editor.rows for each in editor.extensions(row, "DELAYS")]
    assert len(delays) == 9
    assert min(delays)[0] < 0.085
    assert {round(seconds - 1e-6 * offset_us, 6) for seconds, _, offset_us, *_ in delays} == {0.1}


def test_the_signal_lost_is_that_of_the_steady_state(tmp_path):
    path = hosts.save(hosts.gradient_echo((8, 16, 16), tr_s=0.05), tmp_path / "gre.seq")
    insertion = inserted(path, 0.05)
    host, navigated = (checked_timeline(parse(each)) for each in (path.read_bytes(), insertion.content()))
    recovery, kept = np.exp(-0.05 / costs.GREY_T1_S), np.cos(np.radians([15, 6]))
    lost = 1 - (1 - recovery * kept[0]) / (1 - recovery * kept.prod())
    assert -costs.signal_changes(host, navigated)[-1] == pytest.approx(lost, rel=0.25)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--into a.seq --tr-ms 80", "--tr-ms does not apply to --into"),
        ("--stretch", "--stretch is for --into"),
        ("--into missing.seq", "missing.seq"),
    ],
)
def test_options_that_would_be_ignored_are_refused(tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=said):
        invoke("sequence", "--out", "out.seq", *words.split())
    assert not list(tmp_path.iterdir())

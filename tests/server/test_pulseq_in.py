"""What a lab's Pulseq file says of its readouts: their roles, counters, places and order."""

import nibabel
import numpy as np
import pypulseq as pp
import pytest

from knav import InputError
from knav_server.config import parse_config
from knav_server.config.tables import TrajectorySettings
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.formats.raw import open_raw
from knav_server.formats.trajectories import load_source
from knav_server.intake.attaching import Attacher
from knav_server.pipeline.scan import Scan
from lab_sequences import (
    FOV_M,
    MATRIX,
    READ,
    SYSTEM,
    as_extension,
    echo_train,
    excite,
    hard,
    label,
    line,
    lobe,
    prephase,
    renamed,
    shot,
    sinc,
    spiral,
    spot,
    trajectories,
    wait,
    write,
)
from support import OBLIQUE, STILL, acquisition, answers, header_xml, notices, pose, texts_into
from trials import Collect

HEADER = parse_header(header_xml((240, 240, 5), (12, 12, 1), segments=1))
DISC = "center_mm = [40, 20, 0]\nradius_mm = 30"


def bare(data, counter, frame=STILL, **fields):
    item = acquisition(data, frame=frame, scan_counter=counter, **fields)
    return Acquisition(item.getHead(), item.traj, item.data)


def stream_of(blocks, at_mm=(40, 20, 0), each=lambda n: {}):
    return [bare(spot(k, at_mm), n + 1, **each(n)) for n, k in enumerate(trajectories(blocks))]


def scanned(path, stream, region=DISC, more=""):
    """The value of each frame, and the notices."""
    toml = f'[trajectory]\nfile = "{path.name}"\n{more}\n[roi]\nmatrix = 16\n[[roi.regions]]\nname = "a"\n'
    scan = Scan(parse_config(toml + region, path.parent), HEADER, [outlet := Collect()])
    for item in stream:
        scan.feed(item)
    scan.finish()
    return [answer.values["a"] for answer in answers(outlet.results)], notices(outlet.results)


def attached(path, stream, header=HEADER, **settings):
    """The stream's readouts as the MRD intake gets them, and the notices."""
    attacher = Attacher(header, TrajectorySettings(file=str(path), **settings), 2.5, texts_into(said := []))
    return [*(out for item in stream for out in attacher.attach(item)), *attacher.finish()], "\n".join(said)


def flags(head):
    return [bit + 1 for bit in range(64) if head.flags >> bit & 1]


def counters(path, *names):
    return [tuple(getattr(e, name) for name in names) for e in read_sequence(path).events]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """What a plain spiral gives for the blob."""
    (value,), _ = scanned(write(tmp_path_factory.mktemp("plain"), shot()), stream_of(shot()))
    assert value > 0
    return value


def fat_saturation():
    pulse = pp.make_gauss_pulse(np.radians(110), duration=8e-3, freq_offset=-430, use="saturation")
    return [[pulse], [lobe("z", 900)]]


def refocus(degrees):
    return [[lobe("z", 1000)], list(sinc(degrees, "refocusing")), [lobe("z", 1000)]]


def inversion():
    return [[pp.make_adiabatic_pulse("hypsec", system=SYSTEM, use="inversion")], [lobe("z", 900)]]


SPOIL = [[lobe("z", 1500)]]
PULSES = {
    "hard spin echo": [*excite(degrees=90), [lobe("x", 30)], *hard(180, "refocusing"), [lobe("x", 30)]],
    "crushed spin echo": excite(degrees=90) + refocus(180),
    "a train of low angles": excite(degrees=90) + refocus(120) + spiral() + refocus(60),
    "fat saturation": fat_saturation() + excite(),
    "inversion": inversion() + excite(),
    "excitation beyond 90°": excite(degrees=110),
    "a saturation band before it": excite(degrees=90, axis="y")[:1] + SPOIL + excite(degrees=120),
}


@pytest.mark.parametrize("how", ["1.4", "undefined", "marked"])
@pytest.mark.parametrize("name", PULSES)
def test_pulses_without_a_use_are_read_as_if_marked(tmp_path, name, how):
    blocks = 2 * (PULSES[name] + spiral() + SPOIL + wait())
    unmark = (lambda text: renamed("[ersi]", "u")(text)) if how == "undefined" else None
    timeline = read_sequence(write(tmp_path, blocks, old=how == "1.4", edit=unmark))
    for event, k in zip(timeline.events, trajectories(blocks), strict=True):
        np.testing.assert_allclose(event.full_k_per_m, k, atol=0.1)
        assert (event.kind, event.slice, event.slab.normal) == ("imaging", 0, (0, 0, 1))
    assert (timeline.notices, timeline.events[-1].repetition) == ((), 1)


def test_a_spin_echo_in_format_14_gives_the_whole_value(tmp_path, whole):
    blocks = 2 * (PULSES["hard spin echo"] + spiral() + wait())
    values, _ = scanned(write(tmp_path, blocks, old=True), stream_of(blocks))
    assert values == pytest.approx([whole] * 2, rel=1e-3)


def test_readouts_without_an_excitation_are_no_noise(tmp_path):
    with pytest.raises(InputError, match=r"no excitation pulse.*are for saturation"):
        read_sequence(write(tmp_path, shot(use="saturation")))
    blocks = line() + shot(use="preparation", degrees=50) + shot() + hard(180, "inversion") + spiral()
    timeline = read_sequence(write(tmp_path, blocks))
    assert [event.kind for event in timeline.events] == ["noise", "other", "imaging", "other"]
    assert ["preparation" in timeline.notices[0], "inversion" in timeline.notices[1]] == [True, True]


OFFSETS_MM = (-20, 20, 0)
STACK = [block for _ in range(2) for mm in OFFSETS_MM for block in fat_saturation() + shot(offset_mm=mm)]


def test_a_mask_meets_only_its_own_slice(tmp_path):
    mask, affine = np.zeros((12, 12, 1), np.uint8), np.diag([-5.0, -5, 5, 1])
    mask[:], affine[:3, 3] = 1, (-12.5, 7.5, 20)
    nibabel.save(nibabel.Nifti1Image(mask, affine), tmp_path / "top.nii")
    path = write(tmp_path, STACK, old=True, FOV=[FOV_M, FOV_M, 0.045])
    values, _ = scanned(path, stream_of(STACK), 'mask = "top.nii"')
    assert np.isfinite(values).tolist() == [False, True, False] * 2
    assert load_source(path).encodings[0].fov_mm == pytest.approx((240, 240, 5), rel=0.01)


@pytest.mark.parametrize("has_own", [False, True])
@pytest.mark.parametrize("mirror", [1, -1])
def test_slices_are_offset_once_whatever_the_stream_holds(tmp_path, has_own, mirror):
    true = [OBLIQUE @ pose(mm=(0, 0, mirror * mm)) for mm in 2 * OFFSETS_MM]
    stream = stream_of(STACK, each=lambda n: {"frame": true[n] if has_own else OBLIQUE})
    found, said = attached(write(tmp_path, STACK), stream, axes=["x", "y", "z" if mirror > 0 else "-z"])
    np.testing.assert_allclose(
        [item.head.position for item in found], [f.matrix[:3, 3] for f in true], atol=0.02
    )
    assert (said, [item.head.idx.slice for item in found]) == ("", [0, 1, 2] * 2)


def test_a_stream_that_ends_in_its_first_slice_loses_nothing(tmp_path):
    (found,), said = attached(write(tmp_path, STACK), stream_of(STACK)[:1])
    assert (found.head.position[2], "ended after 1" in said) == (pytest.approx(-20), True)


def test_pieces_and_waiting_slices_are_told_from_navigators_as_they_come(tmp_path):
    turn = np.linspace(0, 2 * np.pi, 241)
    circle = [
        pp.make_arbitrary_grad(axis, np.diff(30 * along) / 1e-5, first=0, last=0, system=SYSTEM)
        for axis, along in (("x", np.cos(turn)), ("z", np.sin(turn)))
    ]
    sphere = [*hard(3, "excitation"), [lobe("x", 30)], [*circle, pp.make_adc(480, dwell=5e-6)]]
    path = write(tmp_path, sphere + shot(offset_mm=-10) + shot(offset_mm=10))
    toml = f'[trajectory]\nfile = "{path.name}"\n[[roi.regions]]\nname = "a"\n{DISC}'
    scan, found = Scan(parse_config(toml + "\n[roi]\nmatrix = 16", tmp_path), HEADER, []), []
    for counter in range(6):
        scan.feed(bare(np.ones((1, 240)), counter))
        found.append(scan.was_navigator)
    assert found == [True] * 2 + [False] * 4


def test_definitions_place_slices_that_the_pulses_do_not(tmp_path):
    blocks = shot(label("SLC", 1)) + shot(label("SLC", 0))
    path = write(tmp_path, blocks, SlicePositions=[-0.01, 0.03], SliceThickness=0.004, SliceGap=0.036)
    found, said = attached(path, stream_of(blocks))
    assert ([item.head.position[2] for item in found], said) == (pytest.approx([30, -10]), "")
    assert load_source(path).encodings[0].fov_mm[2] == 4
    for positions, text in (([-20, 20, 0], "not a length in metres"), ([0.0, 0.01, 0.02], "disagrees")):
        assert text in read_sequence(write(tmp_path, STACK, SlicePositions=positions)).notices[0]


def test_an_offset_in_the_pulses_phase_moves_the_slice_and_one_in_ppm_does_not(tmp_path):
    modulated, fat = excite(), excite()
    pulse, select = modulated[0]
    pulse.signal = pulse.signal * np.exp(2j * np.pi * select.amplitude * 0.012 * pulse.t)
    fat[0][0].freq_ppm = -3.45
    events = read_sequence(write(tmp_path, modulated + spiral() + fat + spiral())).events
    assert [event.slab.offset_m for event in events] == [0.012, 0]


def test_a_slice_across_another_axis_gets_its_own_frame(tmp_path):
    blocks = excite(axis="x", offset_mm=15) + spiral(axes="yz")
    path, stream = write(tmp_path, blocks, FOV=[0.005, FOV_M, FOV_M]), stream_of(blocks, (0, 40, 20))
    ((found,), _), (k,) = attached(path, stream), trajectories(blocks)
    np.testing.assert_allclose(found.trajectory @ [found.head.read_dir, found.head.phase_dir], k, atol=0.05)
    np.testing.assert_allclose(found.head.position, [15, 0, 0], atol=0.02)
    (on,), (off,) = (
        scanned(path, stream, f"center_mm = [15, 40, {z}]\nradius_mm = 30")[0] for z in (20, -60)
    )
    assert on > 10 * off


def test_rotations_turn_the_gradients_of_their_blocks(tmp_path):
    angles = (70, 190)
    blocks = [b for n in (1, 2) for b in excite() + spiral(label("LIN", n))[:1] + wait()]
    rows = [f"{np.cos(half):.7f} 0 0 {np.sin(half):.7f}" for half in np.radians(angles) / 2]
    timeline = read_sequence(write(tmp_path, blocks, edit=as_extension("ROTATIONS", rows, "ROTATIONS")))
    turned = trajectories([b for angle in angles for b in excite() + spiral(turn_deg=angle)])
    np.testing.assert_allclose([event.full_k_per_m for event in timeline.events], turned, atol=0.05)
    assert [(event.repetition, event.interleaf) for event in timeline.events] == [(0, 0), (0, 1)]
    assert not timeline.notices


@pytest.mark.parametrize("stream_knows", [False, True])
def test_calibration_lines_join_no_frame(tmp_path, whole, stream_knows):
    blocks = [b for n in range(4) for b in excite(label("REF"), label("LIN", n)) + prephase(n - 2) + line()]
    blocks += shot(label("REF", 0), label("LIN", 0)) + shot() + shot()
    stream = stream_of(blocks, each=lambda n: {"flags": [20] * (stream_knows and n < 4)})
    values, said = scanned(write(tmp_path, blocks), stream)
    assert (values, "lab0.seq" in said) == (pytest.approx([whole] * 3, rel=1e-3), False)


def test_labels_become_counters_and_flags_and_the_stream_keeps_its_own(tmp_path):
    names = {
        "LIN": "kspace_encode_step_1",
        "SLC": "slice",
        "SEG": "segment",
        "REP": "repetition",
        "AVG": "average",
    }
    names |= {"SET": "set", "ECO": "contrast", "PHS": "phase"}
    blocks = shot() + shot(*(label(name, n) for n, name in enumerate([*names, "ACQ"], 2)))
    for marks in (["REV"], ["REF"], ["REF", "IMA"], ["NAV"], ["NOISE"], ["ONCE"], ["PMC", "NOSCL", "TRID"]):
        blocks += shot(*map(label, marks), label("REP", 1, "INC")) + wait(*(label(m, 0) for m in marks))
    path = write(tmp_path, blocks, edit=renamed("ONCE", "OFF"))
    found, said = attached(path, stream_of(blocks, each=lambda n: {"flags": [25] * (n == 8)}))
    idx = found[1].head.idx
    assert [*(getattr(idx, name) for name in names.values()), idx.user[0]] == list(range(2, 11))
    assert [flags(item.head) for item in found[2:]] == [[22], [20], [20, 21], [24], [19], [27], [25]]
    assert said == "lab0.seq: 1 readouts that are labelled OFF are skipped"
    all_off = read_sequence(write(tmp_path, shot(label("ONCE")), edit=renamed("ONCE", "OFF")))
    assert (all_off.events[0].kind, all_off.notices) == ("imaging", ())


def test_the_stream_supplies_counters_that_have_no_label_and_the_flags_of_every_piece(tmp_path):
    path, (k, _) = write(tmp_path, 2 * shot()), trajectories(2 * shot())
    stream = [bare(spot(k), 1, idx={"set": 3, "average": 2})]
    stream += [bare(spot(k[:240]), 2 + n, idx={"set": 1 + n}, flags=[25] * n) for n in range(2)]
    first, second = (item.head for item in attached(path, stream)[0])
    assert (first.idx.set, first.idx.average, second.idx.set, flags(second)) == (3, 2, 0, [25])


def test_labels_are_set_then_incremented_then_read(tmp_path):
    increment, setting = label("LIN", 2, "INC"), label("LIN", 5)
    blocks = excite() + spiral(increment, setting) + excite() + spiral(setting, increment, turn_deg=90)
    blocks += excite(label("LIN", -9, "INC")) + spiral(label("LIN", 3, "INC"), turn_deg=180)
    assert counters(write(tmp_path, blocks), "interleaf") == [(7,), (7,), (1,)]
    with pytest.raises(InputError, match="label SLC is -1"):
        read_sequence(write(tmp_path, shot() + shot(label("SLC", -1))))


def test_labels_that_are_only_initialised_count_nothing(tmp_path):
    blocks = wait(*(label(name, 0) for name in ("REP", "LIN", "SLC", "ECO"))) + STACK
    assert counters(write(tmp_path, blocks), "repetition", "slice") == [
        (r, s) for r in (0, 1) for s in range(3)
    ]


REWIND = [[lobe("y", -MATRIX / FOV_M)]]
ECHOES = {
    "spirals": (excite() + 3 * spiral(), [0, 1, 2]),
    "rotated spirals": (excite() + spiral() + spiral(turn_deg=137), [0, 1]),
    "labelled interleaves": (excite(label("LIN", 0)) + spiral() + spiral(label("LIN"), turn_deg=180), [0, 0]),
    "spin echoes": (excite(degrees=90) + 2 * (refocus(180) + spiral()), [0, 1]),
    "bipolar lines": (excite() + prephase(2) + line() + line(sign=-1) + line(), [0, 1, 2]),
    "EPI": (excite() + prephase(-6) + echo_train(), [0] * 12),
    "two EPI trains": (excite() + prephase(-6) + echo_train() + REWIND + echo_train(), [0] * 12 + [1] * 12),
    "phase correction": (
        excite() + prephase(0) + line() + line(sign=-1) + [[lobe("y", -6 / FOV_M)]] + echo_train(),
        [None] * 2 + [0] * 12,
    ),
}


@pytest.mark.parametrize("name", ECHOES)
def test_echoes_without_a_label(tmp_path, name):
    blocks, echoes = ECHOES[name]
    source = load_source(write(tmp_path, 2 * blocks))
    found = [(r.idx.repetition, r.idx.contrast) if not r.flags else None for r in source.rows]
    assert found == [None if echo is None else (n, echo) for n in (0, 1) for echo in echoes]
    space = source.encodings[0]
    assert (space.interleaves, space.contrasts, source.notices) == (echoes.count(0), 1 + echoes[-1], ())


def test_each_echo_is_a_whole_frame(tmp_path, whole):
    blocks = 2 * ECHOES["spirals"][0]
    assert scanned(write(tmp_path, blocks), stream_of(blocks))[0] == pytest.approx([whole] * 6, rel=1e-3)


def test_lines_that_are_all_read_twice_stay_in_one_frame(tmp_path):
    blocks = [b for _ in range(2) for n in range(3) for b in 2 * (excite() + prephase(n) + line())]
    assert counters(write(tmp_path, blocks), "repetition", "interleaf") == [
        (r, n) for r in (0, 1) for n in range(6)
    ]


def multiband():
    blocks = excite()
    pulse, select = blocks[0]
    pulse.signal = pulse.signal * np.cos(2 * np.pi * select.amplitude * 0.02 * (pulse.t - pulse.center))
    return blocks + spiral()


def partitions(*, labelled):
    steps = ([lobe("z", (n - 1.999) / 0.04), *[label("PAR", n)] * labelled] for n in range(4))
    return [block for step in steps for block in (*excite(thickness_m=0.04), step, *spiral())]


@pytest.mark.parametrize(
    ("blocks", "said"),
    [
        (multiband(), "several slices at once, and its readouts are not straight lines"),
        (shot(label("SMS")), "neither its pulses nor a definition MultibandFactor"),
        (shot() + shot(offset_mm=10) + shot(label("SLC")), "one number to slices at different positions"),
    ],
)
def test_what_is_no_single_slice_is_refused_for_regions_alone(tmp_path, blocks, said):
    path = write(tmp_path, blocks, FOV=[FOV_M, FOV_M, 0.04])
    with pytest.raises(InputError, match=rf"lab0.seq: \[roi\] needs slices or slabs.*{said}"):
        scanned(path, [])
    assert parse_config(f'[motion]\n[trajectory]\nfile = "{path.name}"', tmp_path).motion


def test_a_stack_keeps_its_kz_and_counts_its_partitions(tmp_path):
    blocks = 2 * partitions(labelled=False)
    found, _ = attached(write(tmp_path, blocks, FOV=[FOV_M, FOV_M, 0.04]), stream_of(blocks))
    np.testing.assert_allclose([item.trajectory for item in found], trajectories(blocks), atol=0.05)
    places = [(item.head.idx.repetition, item.head.idx.kspace_encode_step_2) for item in found]
    assert places == [(r, n) for r in (0, 1) for n in range(4)]


def test_receiver_offsets_move_the_field_of_view(tmp_path):
    x_m, y_m = 0.03, -0.05
    lines = []
    for n in (0, 3, -2, 1, -1, 2, -3):
        spoiled = excite()
        spoiled[0][0].phase_offset = rad = 2.04 * n**2 % (2 * np.pi)
        phase = (rad + 2 * np.pi * n / FOV_M * y_m) % (2 * np.pi)
        lines += spoiled + prephase(n) + line(freq_offset=READ.amplitude * x_m, phase_offset=phase)
    (k,) = trajectories(shot())
    for blocks in (lines, excite() + spiral(phase_modulation=2 * np.pi * k @ [x_m, y_m, 0])):
        found, said = attached(write(tmp_path, blocks), stream_of(blocks, each=lambda n: {"frame": OBLIQUE}))
        centre = (OBLIQUE @ pose(mm=(30, -50, 0))).matrix[:3, 3]
        np.testing.assert_allclose([item.head.position for item in found], [centre] * len(found), atol=0.05)
        assert not said
    off_resonance = read_sequence(write(tmp_path, excite() + spiral(freq_offset=400)))
    assert (off_resonance.events[0].shift_m, "no shift" in off_resonance.notices[0]) == (None, True)


def test_a_cpmg_train_and_a_receiver_on_fat_shift_nothing(tmp_path):
    blocks = excite(degrees=90)
    blocks[0][0].phase_offset = np.pi / 2
    for n in range(1, 5):
        undo = [[lobe("x", -READ.area / 2), lobe("y", -n / FOV_M)]]
        blocks += refocus(180) + prephase(n) + line(freq_ppm=-3.45) + undo
    timeline = read_sequence(write(tmp_path, blocks))
    assert ({event.shift_m for event in timeline.events}, timeline.notices) == ({None}, ())


def test_nopos_and_norot_keep_a_readout_from_following_the_field_of_view(tmp_path):
    frame = pose(mm=(10, 20, 30))
    blocks = shot(label("NOPOS")) + excite() + spiral(label("NOPOS", 0)) + excite() + spiral(label("NOPOS"))
    found, _ = attached(write(tmp_path, blocks), stream_of(blocks, each=lambda n: {"frame": frame}))
    assert [list(item.head.position) for item in found] == [[0, 0, 0], [10, 20, 0], [0, 0, 30]]
    balanced = [*excite(), [lobe("x", 90), label("NOROT")], [lobe("x", -90)], *spiral(label("NOROT", 0))]
    oblique = stream_of(balanced, each=lambda n: {"frame": OBLIQUE})
    assert len(attached(write(tmp_path, balanced), oblique)[0]) == 1
    fixed = write(tmp_path, excite() + spiral(label("NOROT")))
    assert len(attached(fixed, stream_of(balanced))[0]) == 1
    with pytest.raises(InputError, match="NOROT"):
        attached(fixed, oblique)


def test_once_leaves_readouts_out_of_the_later_and_the_earlier_runs(tmp_path):
    first, last = (
        excite(label("ONCE"), label("REF")) + prephase(0) + line(),
        shot(label("ONCE", 2), label("NAV")),
    )
    every = 2 * shot(label("ONCE", 0), label("REF", 0))
    path, played = write(tmp_path, first + every + last), first + 3 * every + last
    found, said = attached(path, stream_of(played), repeat=3)
    assert ([flags(item.head) for item in found], said) == ([[20], *[[]] * 6, [24]], "")
    assert [item.head.idx.repetition for item in found[1:-1]] == list(range(6))
    assert np.ptp(np.diff([item.head.acquisition_time_stamp for item in found[1:]])) <= 1
    assert len(attached(path, stream_of(first + every + last))[0]) == 4
    assert len(attached(write(tmp_path, first + every), stream_of(first + 4 * every), repeat=True)[0]) == 9
    with pytest.raises(InputError, match="must be the number of runs"):
        attached(path, [], repeat=True)
    with pytest.raises(InputError, match=r"ONCE of lab2\.seq changes between an excitation and its readout"):
        attached(write(tmp_path, excite(label("ONCE")) + spiral(label("ONCE", 0))), [], repeat=2)
    assert (
        parse_config(f'[motion]\n[trajectory]\nfile = "{path.name}"\nrepeat = 3', tmp_path).trajectory.repeat
        == 3
    )


def test_the_noise_of_every_run_is_the_sequences_own(tmp_path):
    blocks = [[pp.make_adc(480, dwell=1e-5), label("NOISE")], *shot(label("NOISE", 0))]
    stream = [bare(np.ones((1, 480)), 1 + n, flags=[19] * (1 - n % 2)) for n in range(4)]
    found, _ = attached(write(tmp_path, blocks), stream, repeat=True)
    assert [flags(item.head) for item in found] == [[19], [], [19], []]


@pytest.mark.parametrize(
    ("event", "waits"),
    [
        (pp.make_trigger("physio1", duration=1e-4), True),
        (pp.make_soft_delay("TR", default_duration=0.01), True),
        (pp.make_digital_output_pulse("osc0", duration=1e-4), False),
    ],
)
def test_only_triggers_and_soft_delays_excuse_other_timing(tmp_path, event, waits):
    blocks = [*shot(), [event], *shot()]
    stream = stream_of(2 * shot(), each=lambda n: {"acquisition_time_stamp": 100 + 400 * n})
    assert ("do not keep to the timing" in attached(write(tmp_path, blocks), stream)[1]) != waits


def test_what_knav_does_not_know_is_named(tmp_path):
    blocks = shot(label("LIN"))
    for edit, said in (
        (renamed("LIN", "XYZ"), "label XYZ is unknown"),
        (as_extension("WOBBLE", ["3 4"]), "extension WOBBLE is unknown"),
    ):
        assert said in attached(write(tmp_path, blocks, edit=edit), stream_of(blocks))[1]
    assert not read_sequence(
        write(tmp_path, blocks, edit=as_extension("RF_SHIMS", ["1 1 0"], "RF_SHIMS"))
    ).notices
    with pytest.raises(InputError, match="requires the extension WOBBLE"):
        read_sequence(write(tmp_path, blocks, edit=as_extension("WOBBLE", ["3 4"], "WOBBLE")))
    sagittal = write(tmp_path, blocks, OrientationMapping="SAG")
    assert "OrientationMapping SAG" in attached(sagittal, stream_of(blocks))[1]
    assert not attached(sagittal, stream_of(blocks), axes=["x", "y", "z"])[1]


@pytest.mark.parametrize(("name", "count"), [("ramp_epi", 96), ("water_oil_epi", 60), ("split_adc", 1)])
def test_measured_echoes_peak_where_their_sequence_has_the_centre_of_k_space(data, name, count):
    path = data / f"twix/pulseq_{name}.seq"
    with open_raw(path.with_suffix(".dat")) as file:
        found, said = attached(path, list(file), parse_header(file.xml))
    frames = {(i.head.idx.repetition, i.head.idx.slice, i.head.idx.contrast) for i in found}
    assert (len(found), frames, said) == (count, {(0, 0, 0)}, "")
    k, samples = np.vstack([item.trajectory for item in found]), np.hstack([item.data for item in found])
    peak = np.linalg.norm(k[np.linalg.norm(samples, axis=0).argmax()])
    print(f"peak at {peak:.1f} of {np.abs(k).max():.0f} cycles/m")
    assert peak < 0.1 * np.abs(k).max()


def test_an_interpreters_last_in_slice_flags_end_neither_the_scout_nor_a_frame(tmp_path):
    echoes = [
        pp.make_extended_trapezoid(
            "z",
            amplitudes=2e5 * np.array([0, 1, -1, 1, -1, 1, 0]),
            times=np.array([0, 1, 5, 9, 13, 17, 18]) * 1e-4,
            system=SYSTEM,
        )
    ]
    train = [[lobe("z", -20)], [*echoes, pp.make_adc(36, dwell=5e-5, system=SYSTEM), label("REF")]]
    scout = [*hard(2, "excitation"), *train, *wait(label("REF", 0))] * 3
    frame = [block for n in range(-6, 6) for block in (*excite(), *prephase(n), *line(), *wait())]
    stream = stream_of(scout + frame, each=lambda n: {"flags": [8, 14]})
    readouts, _ = attached(write(tmp_path, scout + frame), stream)
    assert [flags(each.head) for each in readouts] == [[20], [20], [8, 20]] + [[]] * 12


def test_a_delayed_readout_is_referred_to_the_centre_that_the_nominal_trajectory_gave(tmp_path):
    (k,), centre_mm = trajectories(shot()), np.array([70, -40, 0])
    played = k - np.gradient(k, 5e-6, axis=0) * 4e-6
    data = spot(played) * np.exp(2e-3j * np.pi * k @ centre_mm)
    stream = [bare(data, 1, pose(mm=centre_mm))]
    (readout,), _ = attached(write(tmp_path, shot()), stream, delays_us=[4, 4, 4])
    exact = spot(played, (40, 20, 0) - centre_mm)
    assert np.abs(readout.data - exact).max() < 0.1 * np.abs(data - exact).max()


def test_a_volumes_central_line_may_run_along_z(tmp_path):
    read = [
        [lobe("z", -READ.area / 2)],
        [pp.make_trapezoid("z", flat_area=50, flat_time=4.8e-4, system=SYSTEM), line()[0][1]],
    ]
    steps = [
        [[lobe(a, n / FOV_M) for a, n in (("x", x), ("y", y)) if n]] * bool(x or y)
        for x in range(-2, 2)
        for y in range(-2, 2)
    ]
    blocks = [block for step in steps for block in (*hard(10, "excitation"), *step, *read, *wait())]
    path = write(tmp_path, blocks, FOV=[FOV_M] * 3)
    scan = Scan(parse_config(f'[trajectory]\nfile = "{path.name}"\n[motion]', tmp_path), HEADER, [Collect()])
    for item in stream_of(blocks):
        scan.feed(item)
    with pytest.raises(InputError, match="held 16 readouts with a 3-D trajectory"):
        scan.finish()


def test_an_even_number_of_samples_about_the_centre_gives_as_many_voxels(tmp_path):
    planes = [
        [*hard(10, "excitation"), [lobe("z", z / 0.04)], *prephase(n), *line()]
        for z in (-1, 0)
        for n in (-6, 5)
    ]
    blocks = [block for plane in planes for block in plane]
    assert load_source(write(tmp_path, blocks, FOV=[FOV_M, FOV_M, 0.04])).encodings[0].matrix[:2] == (
        MATRIX,
        MATRIX,
    )

"""What interpreters need of knav's sequence, and the writer of long ones."""

import hashlib
import math
import warnings

import numpy as np
import pypulseq as pp
import pytest
from pypulseq.make_adc import calc_adc_segments

from knav import InputError
from knav.pulseq.events import COUNTERS
from knav_sim.gradients import Limits
from knav_sim.pulseq.acoustics import ResonanceBand
from knav_sim.pulseq.blocks import gradients_t_per_m, system_of
from knav_sim.pulseq.building import Request, build
from knav_sim.pulseq.navigator import navigator_blocks


def read_back(built, folder):
    built.program.write(folder / "knav.seq", format_141=built.request.format_141)
    sequence = pp.Sequence(built.system)
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(folder / "knav.seq"), remove_duplicates=False)
    return sequence


def labelled(sequence):
    """Each block, with the labels in force and those that it sets."""
    state = {}
    for number in sequence.block_events:
        block = sequence.get_block(number)
        own = {e.label: e.value for e in (block.label or {}).values() if e.type == "labelset"}
        state = state | own
        yield block, state, own


def assert_cuttable(samples, dwell_s, length, most):
    part = min(samples, length)
    assert (samples % part, part % 4, round(part * dwell_s * 1e9) % 10_000) == (0, 0, 0)
    assert part <= most
    assert samples // part <= 128


@pytest.mark.parametrize("seed", range(32))
def test_every_readout_can_be_played_whatever_the_options(seed):
    rng = np.random.default_rng(seed)
    hemispheres, vendor = seed % 2, "ge" if seed % 8 > 5 else "siemens"
    navigator_samples = int(rng.integers(1250, 5000) if hemispheres else rng.integers(400, 1650))
    request = Request(
        navigator="hemispheres" if hemispheres else "precessing",
        vendor=vendor,
        format_141=seed % 8 in (0, 1, 2, 3, 6),
        navigator_samples=navigator_samples if rng.random() < 0.7 else None,
        spiral_samples=int(rng.integers(900, 12000)) if rng.random() < 0.8 else None,
        radius_per_m=rng.uniform(25, 40),
        matrix=int(rng.integers(12, 28)),
        te_s=rng.uniform(0.004, 0.03),
        tr_s=rng.uniform(0.085, 0.12),
        limits=Limits(rng.uniform(20, 80), rng.uniform(90, 200)),
        forbidden=(ResonanceBand(1030, 1250),) * (rng.random() < 0.3),
        repetitions=2,
        dummies=1,
    )
    built = build(request)
    program = built.program
    sequence = program.sequence({*program.order[:9], *program.order[-3:]})
    assert sequence.check_timing() == (True, [])
    assert len(sequence.adc_library.data) >= 3
    for samples, dwell_s, *_ in sequence.adc_library.data.values():
        if vendor == "ge":
            assert round(dwell_s * 1e9) % 2000 == 0
        else:
            length = sequence.definitions["MaxAdcSegmentLength"]
            assert_cuttable(samples, dwell_s, length, 1000 if request.format_141 else 8192)
    for name, wanted in (("navigator", request.navigator_samples), ("spiral", request.spiral_samples)):
        if wanted:
            assert abs(built.readouts[name][0].num_samples - wanted) <= max(500, 0.25 * wanted)
    gradients = gradients_t_per_m(built.repetition(), built.system)
    assert len(gradients) * built.system.grad_raster_time == pytest.approx(request.tr_s, abs=1e-5)
    slews = np.linalg.norm(np.diff(gradients, axis=0), axis=1) / built.system.grad_raster_time
    assert slews.max() <= request.limits.slew_t_per_m_s


@pytest.mark.parametrize("navigator", ["precessing", "hemispheres"])
def test_the_default_file_is_cut_as_pypulseq_would_and_is_the_same_in_both_formats(tmp_path, navigator):
    old, new = (
        build(Request(navigator=navigator, repetitions=1, dummies=0, format_141=each))
        for each in (True, False)
    )
    np.testing.assert_array_equal(old.strongest_t_per_m(), new.strongest_t_per_m())
    sequence = read_back(old, tmp_path)
    for samples, dwell_s, *_ in sequence.adc_library.data.values():
        assert math.prod(calc_adc_segments(int(samples), dwell_s, old.system)) == samples
        assert_cuttable(samples, dwell_s, sequence.definitions["MaxAdcSegmentLength"], 1000)


@pytest.mark.parametrize(
    ("wanted", "format_141", "played"),
    [(3628, False, 3628), (3628, True, 3640), (3001, True, 3000), (1212, False, 1212)],
)
def test_a_number_of_samples_is_kept_if_it_can_be(wanted, format_141, played):
    built = build(Request(spiral_samples=wanted, format_141=format_141))
    assert built.readouts["spiral"][0].num_samples == played


@pytest.mark.parametrize("changes", [{}, {"vendor": "ge"}, {"format_141": True, "spiral_samples": 3628}])
def test_the_tr_that_a_refusal_names_is_enough(changes):
    with pytest.raises(InputError, match="TR must be") as refusal:
        build(Request(tr_s=0.038, **changes))
    build(Request(tr_s=float(str(refusal.value).split()[-2]) / 1000, **changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"repetitions": 170, "dummies": 85},
        {"navigator": "hemispheres", "repetitions": 120, "dummies": 90, "format_141": True},
        {"navigator": "hemispheres", "repetitions": 90, "dummies": 0, "vendor": "ge", "navigator_only": True},
    ],
)
def test_the_writer_gives_the_bytes_of_pypulseqs_and_signs_them(tmp_path, changes):
    built, steps = build(Request(**changes)), []
    assert len(built.program.runs) < len(built.program.order) - 7
    built.program.write(
        tmp_path / "a.seq", format_141=built.request.format_141, advance=lambda: steps.append(1)
    )
    with warnings.catch_warnings(action="ignore"):
        built.sequence.write(
            str(tmp_path / "b.seq"), check_timing=False, v141_compat=built.request.format_141
        )
    data = (tmp_path / "a.seq").read_bytes()
    assert data == (tmp_path / "b.seq").read_bytes()
    assert data.split()[-1].decode() == hashlib.md5(data.partition(b"\n[SIGNATURE]")[0]).hexdigest()
    assert len(steps) == len(built.program.order)


def test_rf_spoiling_goes_on_through_the_runs_that_come_again():
    program = build(Request(navigator="hemispheres", repetitions=200, dummies=100)).program
    played = [event for index in program.order for block in program.runs[index] for event in block]
    phases = [event.phase_offset for event in played if event.type == "rf"]
    assert len(phases) == 900
    np.testing.assert_allclose(np.degrees(np.diff(phases, 2)) % 360, 117, atol=1e-6)
    assert sum(event.type == "labelinc" for event in played) == 199


def test_ge_gets_its_rasters_and_segments_of_one_structure_and_pmc_spares_the_scout(tmp_path):
    sequence = read_back(build(Request(vendor="ge", repetitions=3, dummies=2)), tmp_path)
    rasters = ("GradientRasterTime", "BlockDurationRaster", "RadiofrequencyRasterTime", "AdcRasterTime")
    assert [sequence.definitions[name] for name in rasters] == [4e-6, 4e-6, 2e-6, 2e-6]
    assert "MaxAdcSegmentLength" not in sequence.definitions
    instances = []
    for block, state, own in labelled(sequence):
        if "TRID" in own:
            instances.append((own["TRID"], []))
        rf, adc = block.rf, block.adc
        shapes = [
            g and (g.shape_id if g.type == "grad" else (g.rise_time, g.flat_time, g.fall_time))
            for g in (block.gx, block.gy, block.gz)
        ]
        window = adc and (adc.num_samples, adc.dwell, adc.delay)
        instances[-1][1].append((round(block.block_duration, 9), *shapes, rf and len(rf.signal), window))
        assert not rf or (np.allclose(np.diff(rf.t), 2e-6, rtol=1e-6, atol=0) and rf.delay >= 72e-6)
        assert not adc or adc.delay > 39.9e-6
        assert state.get("PMC", 0) == (state["TRID"] == 4 and bool(rf))
    assert len({(trid, tuple(blocks)) for trid, blocks in instances}) == 4
    trids = [trid for trid, _ in instances]
    assert trids == [1] * 8 + [2] * (len(trids) - 13) + [3] * 2 + [4] * 3


def test_siemens_gets_pmc_and_no_trid(tmp_path):
    sequence = read_back(build(Request(navigator="hemispheres", repetitions=2, dummies=1)), tmp_path)
    states = [state for block, state, _ in labelled(sequence) if block.rf]
    assert [state.get("PMC", 0) for state in states] == [0] * 3 + [1, 0, 1] * 2
    assert next(iter(labelled(sequence)))[2] == {"NOISE": 1} | dict.fromkeys(COUNTERS, 0)
    assert "TRID" not in states[-1]


def test_the_public_blocks_keep_to_a_systems_own_rasters():
    system = system_of(Limits(), "ge")
    system.rf_dead_time, system.rf_ringdown_time = 72e-6, 54e-6
    made, sequence = navigator_blocks(system), pp.Sequence(system)
    for block in made.scout[:8] + made.navigator:
        sequence.add_block(*block)
    assert sequence.check_timing() == (True, [])


@pytest.mark.parametrize("bands", [[(540, 640), (1030, 1250)], [(1400, 1600)], [(1100, 1300), (1750, 1900)]])
def test_the_scout_and_the_navigator_leave_forbidden_bands(bands):
    def is_clear(forbidden):
        made = navigator_blocks(forbidden_hz=forbidden)
        waves = [e.waveform for e in made.scout[2] + made.navigator[1] if e.type == "grad"]
        peaks_hz = [np.abs(np.fft.rfft(wave, 100_000)).argmax() for wave in waves]
        return not any(low <= hz <= high for hz in peaks_hz for low, high in bands)

    assert (is_clear([]), is_clear(bands)) == (False, True)

"""knav's Pulseq parser against PyPulseq's, and on damaged files."""

import random
import re
import tracemalloc
import warnings

import numpy as np
import pypulseq as pp
import pytest

from knav import InputError
from knav.progress import watched_by
from knav.pulseq.blocks import decompressed
from knav.pulseq.editing import Editor
from knav.pulseq.parsing import parse
from knav.pulseq.reading import timeline_of
from knav_server.formats.pulseq import read_sequence
from knav_server.formats.trajectories import load_source
from knav_server.system.files import cached
from lab_sequences import (
    SYSTEM,
    as_extension,
    echo_train,
    excite,
    hard,
    label,
    prephase,
    sequence_of,
    shot,
    spiral,
    trajectories,
    wait,
    write,
)

RAMPS = pp.make_extended_trapezoid(
    "y", times=[0, 1e-4, 3e-4, 6e-4], amplitudes=[0, 4e4, -1e4, 0], system=SYSTEM
)
BLOCKS = [
    *excite(label("LIN", 3), degrees=90, offset_mm=7),
    [RAMPS],
    *hard(180, "refocusing"),
    *spiral(label("LIN", 1, "INC")),
    *wait(pp.make_trigger("physio1", duration=1e-4)),
    *excite(),
    *prephase(-2),
    *echo_train(4),
]


@pytest.mark.parametrize("old", [False, True])
def test_it_reads_what_pypulseq_reads(tmp_path, old):
    path, theirs = write(tmp_path, BLOCKS, old=old), pp.Sequence()
    with warnings.catch_warnings(action="ignore"):
        theirs.read(str(path))
    timeline = read_sequence(path)
    blocks = [block for each in timeline.shots for block in each.blocks]
    for ours, number in zip(blocks, theirs.block_events, strict=True):
        block = theirs.get_block(number)
        assert ours.duration_s == pytest.approx(block.block_duration)
        assert (bool(ours.pulse), bool(ours.window)) == (bool(block.rf), bool(block.adc))
        assert ours.labels == tuple(
            (e.label, e.value, e.type == "labelinc") for e in (block.label or {}).values()
        )
        if rf := block.rf:
            np.testing.assert_allclose(ours.pulse.b1_hz, rf.signal, atol=1e-6)
            np.testing.assert_allclose(ours.pulse.since_s, rf.t)
            found = ours.pulse.centre_s, ours.pulse.duration_s, ours.pulse.carrier.hz
            assert found == pytest.approx((rf.delay + rf.center, rf.shape_dur, rf.freq_offset))
    unwritten = timeline_of(sequence_of(BLOCKS))
    for event, same, k in zip(timeline.events, unwritten.events, trajectories(BLOCKS), strict=True):
        np.testing.assert_allclose([event.full_k_per_m, same.full_k_per_m], [k, k], atol=0.02)


def test_shapes_are_decompressed_as_they_were_compressed():
    rng = np.random.default_rng(0)
    for _ in range(50):
        shape = np.repeat(rng.integers(-2, 3, 12), rng.integers(1, 6, 12)).cumsum().astype(float)
        packed = pp.compress_shape.compress_shape(shape, force_compression=True)
        np.testing.assert_allclose(decompressed(len(shape), packed.data), shape, atol=1e-6)
        assert decompressed(len(shape) + 1, packed.data) is None


HEAD = "[VERSION]\nmajor 1\nminor {}\nrevision 1\n"
RASTERS = "[DEFINITIONS]\nGradientRasterTime 4e-6\nRadiofrequencyRasterTime 2e-6\nBlockDurationRaster 4e-6\n"


def test_an_oversampled_ramp_on_another_raster_has_its_exact_area(tmp_path):
    (path := tmp_path / "ramp.seq").write_text(
        HEAD.format(5)
        + RASTERS
        + "[BLOCKS]\n1 1 1 0 0 0 0 0\n2 3 0 1 0 0 1 0\n[RF]\n1 1e4 1 2 0 1 0 0 0 0 0 e\n"
        + "[GRADIENTS]\n1 6e5 0 6e5 3 -1 0\n[ADC]\n1 6 2000 0 0 0 0 0 0\n[SHAPES]\n"
        + "shape_id 1\nnum_samples 1\n1\n\nshape_id 2\nnum_samples 1\n0\n\nshape_id 3\nnum_samples 5\n"
        + f"{1 / 6}\n{1 / 6}\n3\n"
    )
    times_s = 2e-6 * (np.arange(6) + 0.5)
    np.testing.assert_allclose(read_sequence(path).events[0].k_per_m[:, 0], 6e5 / 12e-6 * times_s**2 / 2)


@pytest.mark.parametrize(("minor", "extension"), [(2, ""), (3, " 0")])
def test_before_format_14_a_block_lasts_as_long_as_its_events(tmp_path, minor, extension):
    rows = ("1 0 1 0 0 0 0", "2 1 0 0 0 0 0", "3 0 0 1 0 0 1")
    (path := tmp_path / "old.seq").write_text(
        HEAD.format(minor)
        + "[DEFINITIONS]\nFOV 220 220 3\n[BLOCKS]\n"
        + "".join(f"{row}{extension}\n" for row in rows)
        + "[RF]\n1 2500 1 2 0 0 0\n[TRAP]\n1 1e5 100 400 100 0\n[ADC]\n1 4 100000 100 0 0\n[DELAYS]\n1 5000\n"
        + "[SHAPES]\nshape_id 1\nnum_samples 100\n1\n0\n0\n97\n\nshape_id 2\nnum_samples 100\n0\n0\n98\n"
    )
    (event,) = (timeline := read_sequence(path)).events
    assert (event.start_s, *timeline.fov_mm) == pytest.approx((5.2e-3, 220, 220, 3))
    np.testing.assert_allclose(event.k_per_m[:, 0], [10, 20, 30, 40])


def test_a_measured_labs_file_in_format_13_is_read(data):
    source = load_source(data / "pulseq/spiralout_gre_fatsat_7T_15f2a.seq")
    assert (len(source.rows), sum(row.is_noise for row in source.rows)) == (141, 16)
    (notice,) = source.notices
    assert "label calibration lines REF" in notice


def test_the_signature_is_checked_whatever_the_line_ends(tmp_path):
    text = (path := write(tmp_path, shot())).read_bytes()
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text.decode(), encoding, newline="\r\n")
        assert not read_sequence(path).notices
    path.write_bytes(text.replace(b"FOV 0.24", b"FOV 0.25"))
    assert "signature does not match" in read_sequence(path).notices[0]


def test_an_edited_file_keeps_a_comment_in_any_code_page(tmp_path):
    comment = "# 10 µs\n".encode("latin-1")
    editor = Editor(comment + write(tmp_path, shot()).read_bytes())
    assert (edited := editor.content(editor.rows, {})).startswith(comment)
    assert not parse(edited).notices


@pytest.mark.parametrize(
    ("pattern", "new", "said"),
    [
        ("minor 5", "minor 6", r"format 1\.6\.0"),
        ("minor 5", "minor 4", r"\[RF\] is wrong: it has 12 columns"),
        (r"\A", "\x01pulseq\x02", "binary"),
        (r"GradientRasterTime.*", "", "GradientRasterTime"),
        (r"\[TRAP\]", "[TRAPS]", "TRAPS"),
        (r"(?s)\[ADC\].*", "", "cut short"),
        (r"(?m) e$", " x", "use 'x'"),
        (r"(?m)^(\s*3) +240", r"\1 24", "block 3: lasts 0.24 ms"),
        (r"num_samples 1000", "num_samples 999999999", "samples that knav holds"),
        (r"(?m)^1 1 1 0$", "1 1 1 1", "does not end"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(tmp_path, pattern, new, said):
    with pytest.raises(InputError, match=f"lab0.seq: .*{said}"):
        read_sequence(write(tmp_path, shot(label("LIN")), edit=lambda text: re.sub(pattern, new, text)))


def test_a_changed_file_is_read_again_and_reading_reports_progress(tmp_path):
    path, told = write(tmp_path, shot()), []
    assert len(cached(load_source, str(path)).rows) == 1
    write(tmp_path, 3 * shot()).replace(path)
    with watched_by(lambda *step: told.append(step)):
        assert len(cached(load_source, str(path)).rows) == 3
    assert ("reading the sequence's excitations", 3, 4) in told


WORDS = [
    "0",
    "-1",
    "1",
    "2",
    "3",
    "7",
    "0.5",
    "1e-30",
    "1e11",
    "-1e11",
    "99999999",
    "1e400",
    "nan",
    "",
    "é",
    "u",
]


def damaged(text, rng):
    tables = text.index("[SHAPES]") + 60
    at = rng.randrange(tables if rng.random() < 0.85 else len(text))
    start, end = text.rfind("\n", 0, at) + 1, text.find("\n", at) + 1
    how = rng.choice(["cut", "drop", "double", "byte", *["word"] * 8])
    if how == "word":
        word = rng.choice(list(re.finditer(r"(?m)(?<!\S)[-\d.e+]+(?!\S)", text[: max(at, tables)])))
        return text[: word.start()] + rng.choice(WORDS) + text[word.end() :]
    return {
        "cut": text[:at],
        "drop": text[:start] + text[end:],
        "double": text[:end] + text[start:],
        "byte": text[:at] + chr(rng.randrange(256)) + text[at + 1 :],
    }[how]


def outcomes(folder, seed, count):
    rotated = as_extension("ROTATIONS", ["0.6 0 0.8 0"], "ROTATIONS")
    paths = (
        write(folder, BLOCKS, edit=str, SlicePositions=[0.007, 0.0]),
        write(folder, BLOCKS, old=True, edit=str),
        write(folder, excite() + spiral(label("LIN"), freq_offset=100), edit=rotated),
    )
    texts, rng = [re.sub(r"(?m)^#.*\n", "", path.read_text()) for path in paths], random.Random(seed)
    for _ in range(count):
        text = damaged(rng.choice(texts), rng)
        (path := folder / "damaged.seq").write_text(text, encoding="utf-8")
        try:
            yield load_source(path)
        except InputError as error:
            yield str(error).replace(str(path), "FILE")


def test_a_cut_or_mutated_file_gives_a_result_or_one_message(tmp_path):
    found = outcomes(tmp_path, 0, 150)
    results = [next(found)]
    tracemalloc.start()
    try:
        results += found
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    messages = [result for result in results if isinstance(result, str)]
    assert 30 < len(messages) < 120
    assert all(text.startswith("FILE: ") and "\n" not in text and len(text) < 250 for text in messages)
    assert all(np.isfinite(row.trajectory).all() for r in results if r not in messages for row in r.rows)

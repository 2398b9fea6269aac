"""What people type: paths, units, b-values, motion traces and configurations, whole and damaged."""

import json
import logging
import random
import re
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
from typer.testing import CliRunner

from diffusion import crossing
from knav import Header, InputError
from knav.clean import CleanGadget
from knav.clean.settings import MAX_EVENTS
from knav.diffusion import OdfSettings, QTable, radial_table
from knav.diffusion.qspace import MAX_VOLUMES
from knav.regions.settings import MAX_REGIONS
from knav_server.commands import make_app
from knav_server.commands.odf import run_odf
from knav_server.config import PRESETS, Config, load_config, parse_config
from knav_server.config.explaining import _keys
from knav_server.config.overrides import apply_request, read_request
from knav_server.formats.events import load_events
from knav_server.formats.gradient_tables import doubts, load_table
from knav_server.formats.motion_traces import TraceFormat, read_trace
from knav_server.formats.mrd.messages import Id, Text
from knav_server.formats.susceptibility import load_susceptibility, load_tissues
from support import ROOT, header_xml

REGION = '[[roi.regions]]\nname = "{}"\ncenter_mm = [0, 1, 2]\nradius_mm = 5\n'
CLEAN = REGION.format("a") + "[clean]\n"
LINES = radial_table(30, 1, 1000, 30).bvecs[1:]
CHI = np.pad(np.random.default_rng(0).uniform(-9.4, -9, (6, 5, 4)), 2)


def save(path, data):
    nibabel.save(nibabel.Nifti1Image(np.float32(data), np.diag([2, 2, 2, 1])), path)
    return path


def command(*words):
    done = CliRunner().invoke(make_app(words[0]), list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.fixture
def said(caplog, monkeypatch):
    log = logging.getLogger("knav")
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    caplog.set_level(logging.INFO, "knav")
    return caplog


def test_the_manual_lists_every_key_and_the_limits():
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    top, *parts = re.split(r"^#+ `\[+([\w.]+)\]+`$", page, flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    for *table, key in _keys(Config):
        if table:
            assert re.search(rf"^- `{key}\b", sections[".".join(table)], re.M), (*table, key)
        else:
            assert key in sections or f"`{key} =" in top
    for limit in (MAX_REGIONS, MAX_EVENTS, MAX_VOLUMES):
        assert f" {limit:,} " in top


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for name in ("tap.txt", "work/~$odd.txt"):
        (tmp_path / name).write_text("1 2 1")
    (tmp_path / "own.py").write_text("from knav import Gadget")
    (tmp_path / "work/my.toml").write_text(
        CLEAN + 'events_file = ["~/tap.txt", "~$odd.txt"]\n[[gadgets]]\nfactory = "~/own.py:Gadget"'
    )
    config = load_config("~/work/my.toml")
    assert [event.trial_type for event in config.clean.task_blocks()] == ["tap", "~$odd"]
    with pytest.raises(InputError, match="a client may not set"):
        apply_request(config, {"clean.events_file": ["~/tap.txt"]})
    save(tmp_path / "chi.nii", CHI)
    command("field", "~/chi.nii", "--b0", 3, "--out=~/field.nii")
    assert (tmp_path / "field.nii").is_file()


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'events_file = "C:\Users\me\events.tsv"', "line 6.*Users.*Windows path with /"),
        (r"events_file = C:\data\events.tsv", "Windows path with /"),
        (r'events_file = "runs\new\task.tsv"', "clean.events_file is .* Windows path with /"),
        (r"events_file = ['C:\data\events.tsv']", r"events_file\[0\] is the Windows path"),
        ('events_file = "C:/data/events.tsv"', "is the Windows path"),
        ("events_file = “a.tsv”", "left double quotation mark"),
        ("start_s = \u22122", "minus sign"),
        ("start_s\xa0= 2", "no-break space"),
        ("start_s = 2,5", "'start_s = 2,5'; write decimals with a point"),
        ("rest = " + "[" * 5000 + "]" * 5000, "nested deeper"),
        ("rest = " + "{a = " * 40 + "1" + "}" * 40, "nested deeper"),
        ("'a'." * 100_000 + "a = 1", "nested deeper"),
        ("discard = " + "9" * 5000, "64 bits"),
        ("discard = 0x" + "f" * 5000, "64 bits"),
        ("events_file = '" + "a" * 5000 + "'", "too long"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_slip_in_toml_gets_its_hint(tmp_path, line, hint):
    with pytest.raises(InputError, match=hint):
        parse_config(CLEAN + line, tmp_path)


def test_dots_and_brackets_in_strings_and_comments_are_no_nesting():
    name = "a.[" * 50 + ".b" * 50
    assert parse_config(f"# {name}\n{REGION.format(name)}", Path()).roi.regions[0].name == name


@pytest.mark.parametrize("depth", [40, 900, 100_000])
def test_deep_json_and_overrides_get_a_message(tmp_path, depth):
    deep, config = "[" * depth + "]" * depth, load_config("motion")
    (tmp_path / "a.json").write_text(f'{{"configuration": {{"motion": {deep}}}}}')
    for attempt in (
        lambda: load_config(str(tmp_path / "a.json")),
        lambda: read_request(Text(Id.TEXT, f'{{"config": {deep}}}'.encode())),
        lambda: apply_request(config, {"motion.discard": deep}),
    ):
        with pytest.raises(InputError, match="nested deeper than the limit of 32"):
            attempt()


def test_the_limits_on_regions_and_file_size(tmp_path):
    text = "".join(map(REGION.format, range(MAX_REGIONS)))
    assert len(parse_config(text, tmp_path).roi.regions) == MAX_REGIONS
    save(tmp_path / "atlas.nii", np.arange(8).reshape(2, 2, 2))
    atlas = "[[roi.regions]]\nname = 'atlas'\nmask = 'atlas.nii'\neach_label = true"
    for more in (text + REGION.format("a"), text.partition("radius_mm = 5\n")[2] + atlas):
        with pytest.raises(InputError, match=r"roi.regions .* more than the limit of 2,000"):
            parse_config(more, tmp_path)
    with (tmp_path / "big").open("wb") as file:
        file.truncate(1 << 30)
    for load, mib in ((lambda path: load_config(str(path)), 16), (load_events, 64)):
        with pytest.raises(InputError, match=f"big: is larger than the limit of {mib} MiB"):
            load(tmp_path / "big")


@pytest.mark.parametrize(("unit", "per_ppm", "named"), [("ppb", 1e3, "in ppb"), ("si", 1e-6, "in SI")])
def test_a_susceptibility_in_another_unit_is_noticed_and_can_be_stated(tmp_path, said, unit, per_ppm, named):
    def fields(path, *option):
        command("field", path, "--b0", 3, "--out", tmp_path / "out.nii", *option)
        keys = f"susceptibility = '{path}'\nb0_tesla = 3\nmask = 'mask.nii'\n"
        config = parse_config(f"[motion]\n[field]\n{keys}" + f"unit = '{unit}'" * bool(option), tmp_path)
        return nibabel.load(tmp_path / "out.nii").get_fdata(), config.field.field_hz(config, Header()).data

    save(tmp_path / "mask.nii", CHI != 0)
    expected, other = fields(save(tmp_path / "chi.nii", CHI)), save(tmp_path / "other.nii", CHI * per_ppm)
    np.testing.assert_allclose(fields(other, "--unit", unit), expected, atol=0.01)
    assert not said.text
    fields(other)
    assert said.text.count(named) == 2
    load_susceptibility(save(tmp_path / "qsm.nii", (CHI + 9.2) * (CHI != 0) * per_ppm), None, None)
    assert said.text.count(named) == 3


def write_table(folder, bvals, bvecs):
    np.savetxt(folder / "bval", [bvals], "%g")
    np.savetxt(folder / "bvec", np.transpose(bvecs), "%.6f")
    return folder / "bval", folder / "bvec"


@pytest.mark.parametrize(
    ("low", "threshold", "b0s", "notice"),
    [
        ([0, 5, 15], None, 3, None),
        ([55, 60, 65], None, 3, "b = 55 to 65 count as b = 0"),
        ([0, 45, 60], None, 3, "b = 45 to 60 count as b = 0"),
        ([0, 10, 20, 50, 80, 100, 200], None, 4, "b = 10 to 50 count as b = 0"),
        ([0, 10, 100, 200], None, 2, "b = 10 count as b = 0"),
        ([0, 10, 20, 50, 100, 200], 0, 1, None),
        ([0, 5, 200], None, 2, None),
        ([0, 60, 60], 50, 1, "ODFs can come out negative"),
        ([0, 80, 160, 240], None, 1, None),
        ([150, 150], None, 0, "if b = 150 stands for 0, raise --b0-threshold"),
        ([150, 150], 150, 2, None),
    ],
)
def test_which_low_b_values_count_as_zero(tmp_path, low, threshold, b0s, notice):
    files = write_table(tmp_path, [*low, *[1000] * 30], [*LINES[: len(low)], *LINES])
    table = load_table(*files, threshold)
    assert np.sum(~table.weighted) == b0s
    keys = "" if threshold is None else f"b0_threshold = {threshold}"
    config = parse_config(f"[diffusion]\nbvals = 'bval'\nbvecs = 'bvec'\n{keys}", tmp_path)
    config.diffusion.gadget(config, Header(xml=header_xml()), (live := []).append)
    assert f"{b0s} of them at b = 0" in live[0]
    assert live[1:] == doubts(table, OdfSettings())
    assert [notice in text for text in live if "b0-threshold" in text] == [True] * bool(notice)


def test_the_innermost_radius_of_a_radial_scheme_stays_a_shell():
    assert radial_table(10, 8, 4000).weighted.sum() == 80


def test_b_of_60_and_zero_vectors_give_the_odfs_of_b_0_but_a_trace_image_is_refused(tmp_path, said):
    bvals, bvecs = np.r_[0, 0, 0, [2000] * 30], np.r_[np.zeros((3, 3)), LINES]
    signals = crossing(QTable(bvals, bvecs), 80, 8, snr=100)[1].reshape(2, 2, 2, -1)
    dwi = save(tmp_path / "dwi.nii", signals)

    def gfa(first, vectors, *options):
        said.clear()
        b, g = write_table(tmp_path, [*first, *bvals[3:]], [*vectors, *LINES])
        command("odf", dwi, "--bvals", b, "--bvecs", g, "--out", tmp_path / "out", *options)
        return nibabel.load(tmp_path / "out/gfa.nii.gz").get_fdata()

    right = gfa([0, 0, 0], bvecs[:3])
    np.testing.assert_array_equal(gfa([55, 60, 65], LINES[:3]), right)
    np.testing.assert_array_equal(gfa([150] * 3, LINES[:3], "--b0-threshold", 150), right)
    np.testing.assert_array_equal(gfa([0, 2000, 2000], bvecs[:3]), right)
    assert "2 volume(s) have a zero b-vector and count as b = 0" in said.text
    assert json.loads((tmp_path / "out/odf.json").read_text())["b0_volumes"] == [0, 1, 2]
    signals[..., 2] = signals[..., 3:].mean(axis=-1)
    with pytest.raises(InputError, match=r"volume 2 .* too dark for b = 0; leave out trace-weighted"):
        run_odf(save(dwi, signals), tmp_path / "bval", tmp_path / "bvec", tmp_path / "out", OdfSettings())


DFILE = "   0 0 0 0 0 0 0  0 0\n   1 0.1 -0.2 0.3 0.4 -0.5 0.6  88.4 87.3\n"


def test_afnis_nine_columns_are_its_six_under_any_name(tmp_path):
    expected = [[0] * 6, [-0.5, 0.6, 0.4, *np.radians([-0.2, 0.3, 0.1])]]
    for name, text in (
        ("a.1D", "0 0 0 0 0 0\n0.1 -0.2 0.3 0.4 -0.5 0.6 # a remark"),
        ("dfile.1D", DFILE),
        ("motion.txt", DFILE.replace("-", "\u2212").replace(".", ",").replace(" ", "\xa0")),
    ):
        (tmp_path / name).write_text(text, encoding="utf-16")
        np.testing.assert_allclose(read_trace(tmp_path / name), expected)
    with pytest.raises(InputError, match="afni trace, not spm"):
        read_trace(tmp_path / "motion.txt", TraceFormat.SPM)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 0 0 0 0\n#DIV/0! 0 0 0 0 0\n0 0 0 0 0 0", "line 2: the value '#DIV/0!'"),
        ("X,Y,Z,RotX,RotY,RotZ\n#REF!,0,0,0,0,0\n0,0,0,0,0,0", "line 2: x '#REF!'"),
        ("# 3dAllineate parameters:\n" + "0 0 0 0 0 0\n" * 2, "3dAllineate"),
        (DFILE + "2 0 0 0 0 0", "line 3 must"),
    ],
)
def test_no_row_of_a_trace_is_dropped_or_misread(tmp_path, text, cause):
    (tmp_path / "a.1D").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trace(tmp_path / "a.1D")


ROUNDS = 150
SPLINTERS = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"#',-.;=[]\\{}~0e\xff"),
    *(
        text.encode()
        for text in ("\xa0", "\u2212", "\ufeff", "\u2028", "\u0663", "²", "n/a", "#REF!", "\\u0000")
    ),
    *(b"nan", b"inf", b"1e308", b"1e-320", b"9" * 400, b"[" * 2000, b'"""', b"true", b"null", b"[]", b"{}"),
]


def mutated(raw, chance):
    for _ in range(chance.randint(1, 3)):
        at, other = chance.randint(0, len(raw)), chance.randint(0, len(raw))
        word = chance.choice([*re.finditer(rb"[\w.-]+|$", raw)])
        raw = chance.choice(
            [
                raw[:at],
                raw[:at] + raw[at + chance.randint(1, 8) :],
                raw[:at] + raw[other : other + 40] + raw[at:],
                raw[:at] + chance.choice(SPLINTERS) + raw[at:],
                raw[:at] + chance.randbytes(1) + raw[at + 1 :],
                *[raw[: word.start()] + chance.choice(SPLINTERS) + raw[word.end() :]] * 2,
            ]
        )
    return raw


def use_events(path):
    events = load_events(path).events
    list(
        CleanGadget(events=[event for event in events if event.onset + event.duration < 1e4]).on_header(
            Header()
        )
    )


def use_request(path):
    request = read_request(Text(Id.CONFIG_TEXT, path.read_bytes()))
    apply_request(parse_config("[motion]", path.parent), request)


def use_gradients(path):
    doubts(load_table(path.with_name("bval"), path.with_name("bvec")), OdfSettings())


TASK = (PRESETS / "task.toml").read_text(encoding="utf-8")
SAMPLES = {
    "events.tsv": (
        'onset\tduration\ttrial_type\tmodulation\n1.5\t2\t"a b"\t1\nn/a\t0\tb\t2\n9\t1\tc\t-1',
        use_events,
    ),
    "tap.txt": ("1,5 2 1\n10 2 0,5\n20 1 -1\n", use_events),
    "tissues.csv": ("label,ppm\n0,0.36\n1,-9.05\n2,-11.4\n", load_tissues),
    "a.1D": (DFILE * 2, read_trace),
    "confounds.tsv": ("trans_x trans_y trans_z rot_x rot_y rot_z\n" + "1 2 3 .1 .2 .3\n" * 3, read_trace),
    "bval": (None, use_gradients),
    "bvec": (None, use_gradients),
    "my.toml": (re.sub(r"#.*\n", "", TASK), lambda path: load_config(str(path))),
    "roi.json": (
        json.dumps({"configuration": load_config("task").model_dump(exclude_unset=True)}),
        lambda path: load_config(str(path)),
    ),
    "request": (
        '{"parameters": {"motion.discard": "3", "feedback.fire_axes": ["x", "-y", "z"]}}',
        use_request,
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_input_gives_a_result_or_one_message(tmp_path, name):
    (text, use), path, chance, messages = SAMPLES[name], tmp_path / name, random.Random(name), []
    write_table(tmp_path, [0, *[1000] * 8, *[2000] * 8], [[0, 0, 0], *LINES[:16]])
    whole = text.encode() if text else path.read_bytes()
    path.write_bytes(whole)
    use(path)
    tracemalloc.start()
    try:
        for _ in range(ROUNDS):
            path.write_bytes(mutated(whole, chance))
            try:
                use(path)
            except InputError as error:
                messages.append(str(error))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < len(messages) < ROUNDS
    for message in messages:
        assert ("client" if name == "request" else str(path)) in message
        assert len(message.splitlines()) == 1
        assert len(message.replace(str(tmp_path), "")) < 600
    assert peak < 32 << 20

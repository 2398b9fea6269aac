import json
from pathlib import Path

import pytest

from knav import InputError
from knav_server.config import load_config, parse_config, presets
from support import doc_block

REGION = '[[roi.regions]]\nname = "a"\ncenter_mm = [0, 1, 2]\nradius_mm = 5\n'


def test_the_presets_and_the_documented_example_load():
    assert {name: bool(load_config(name).roi) for name in presets()} == {
        "demo": True,
        "diffusion": False,
        "fire": False,
        "motion": False,
        "task": True,
    }
    config = parse_config(doc_block("docs/configuration.md", "[[roi.regions]]"), Path())
    assert config.roi.regions[0].center_mm == [0, 60, 5]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[motion]\nrefrence = 2", "unknown key motion.refrence; the nearest known one is motion.reference"),
        ('"roi.regions" = []', "the key roi.regions is one name with a dot in it"),
        ("[moton]", "nearest known one is motion"),
        ("[motion]\nmatrix = 2", "nearest known one is roi.matrix"),
        (
            REGION.replace("center", "centre"),
            "roi.regions[0].centre_mm; the nearest known one is roi.regions.center_mm",
        ),
        (REGION.replace("radius_mm = 5", ""), "roi.regions[0] needs exactly one of radius_mm (a disc)"),
        (REGION + "angle_deg = 3", "is a disc, which takes no angle_deg"),
        (REGION.replace("center_mm = [0, 1, 2]", ""), "center_mm is missing"),
        ("[motion]\n[clean]", "[clean] works on the values of an [roi] table"),
        (REGION + '[clean]\nevents_file = "none.tsv"', "clean.events_file"),
        (REGION + '[monitor]\nregions = ["b"]', "monitor.regions names 'b'"),
        (REGION.replace("5", "nan"), "radius_mm = nan"),
        (REGION.replace("5", "-1"), "greater than 0"),
        (REGION.replace(", 2]", "]"), "center_mm = [0, 1]"),
        (REGION.replace('"a"', '"time_s"'), "cannot be 'time_s'"),
        (REGION.replace('"a"', '"a\\tb"'), "without tabs"),
        (REGION.replace("[[", "[").replace("]]", "]"), "write [[roi.regions]]"),
        (REGION * 2, "two regions named 'a'"),
        ("[roi]", "roi.regions is missing"),
        ("motion = true", "motion must be a table"),
        ("[motion]\nreference = true", "motion.reference = True"),
        ('[input]\ntrajectory_units = "mm"', "'cycles_per_fov'"),
        ("version = 2\n[motion]", "version = 2"),
        ("[motion\n", "line 1"),
        ("", "no gadget would run"),
        ('[[gadgets]]\nfactory = "nowhere.py:Thing"', "nowhere.py"),
        ('[[gadgets]]\nfactory = "knav:Gadget"\noptions = {a = 1}', "unexpected keyword argument 'a'"),
    ],
)
def test_a_bad_configuration_names_file_key_and_cause(tmp_path, text, said):
    path = tmp_path / "my.toml"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        load_config(str(path))
    assert str(caught.value).startswith(f"{path}: ")
    assert said in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_read_as_editors_save_them(tmp_path, encoding):
    path = tmp_path / "my.toml"
    path.write_bytes(REGION.replace('"a"', '"précunéus"').replace("\n", "\r\n").encode(encoding))
    assert load_config(str(path)).roi.regions[0].name == "précunéus"


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "my.toml").write_bytes(REGION.replace('"a"', '"кора"').encode("cp1251"))
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        load_config(str(tmp_path / "my.toml"))


def test_a_missing_file_lists_the_presets():
    with pytest.raises(InputError, match=r"dmeo: No such file.*demo, diffusion, fire, motion"):
        load_config("dmeo")


def test_a_sidecar_of_the_first_release_loads(tmp_path):
    region = {"name": "visual", "center_mm": [0.0, 60.0, 5.0], "radius_mm": 8.5, "slice": 2}
    feedback = {"carrier": "fire", "fire_name": "a", "fire_axes": ["x", "-y", "-z"], "pass_imaging": False}
    tables = {
        "version": 1,
        "input": {"trajectory_units": "auto", "conjugate": False, "tick_ms": 2.5},
        "motion": {"discard": 0, "reference": 1, "max_shot_motion_mm": 0.3},
        "roi": {"regions": [region], "matrix": 64, "max_noise_gain": 1.15},
        "gadgets": [],
        "feedback": feedback | {"smoothing_s": 0.0, "prediction_s": 0.0},
    }
    (tmp_path / "roi.json").write_text(json.dumps({"format_version": 1, "configuration": tables}))
    assert load_config(str(tmp_path / "roi.json")).model_dump(exclude_unset=True) == tables

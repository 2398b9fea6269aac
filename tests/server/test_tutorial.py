"""The first study of docs/neurofeedback.md, as it is written: only its ports and its pace are changed."""

import json
import re
import shlex
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from exports import bids_errors, invoke
from support import PATIENCE_S, ROOT, doc_block, served, table

PAGE = "docs/neurofeedback.md"


@pytest.mark.filterwarnings("ignore:.*a mask was given at masker creation")
def test_from_a_t1_and_an_atlas_to_feedback_and_a_glm(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^knav (.*--.*)", (ROOT / PAGE).read_text(encoding="utf-8"), re.M)
    subject, sequence, serve, scan, export = map(shlex.split, lines)
    invoke(*subject)
    invoke(*sequence)
    (tmp_path / "study.toml").write_text(doc_block(PAGE, "[anatomy]"))
    ports = {"tcp://127.0.0.1:5556": "tcp://127.0.0.1:*", "8080": "0"}
    with served(tmp_path, *(ports.get(word, word) for word in serve[1:])) as (server, port):
        program = doc_block(PAGE, "waiting for the scan").replace(
            "tcp://127.0.0.1:5556", server.stdout.readline().split()[-1]
        )
        with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as display:
            try:
                assert display.stdout.readline() == "waiting for the scan\n"
                invoke(*(word.replace("9002", str(port)) for word in scan), "--no-pace", "--coils", 2)
                shown = display.communicate(timeout=PATIENCE_S)[0]
            finally:
                display.kill()
    times_s, levels = np.array([line.split()[:3:2] for line in shown.splitlines()], float).T
    for onset_s in (4, 22):
        assert levels[np.abs(times_s - onset_s) < 1].max() < 0.2
        assert levels[np.abs(times_s - onset_s - 9) < 1].min() > 0.5

    (folder,) = (tmp_path / "results").iterdir()
    # A busy machine may fall behind, and rightly say so.
    assert not re.findall("notice: (?!backlog).*", (tmp_path / "log").read_text(encoding="utf-8"))
    np.testing.assert_allclose(
        table(folder / "neurofeedback.tsv")["thermometer"][-100:], levels[-100:], atol=0.006
    )
    found, true = (
        np.array(json.loads(path.read_text())["anatomy_to_scanner"])
        for path in (folder / "anatomy.json", next(tmp_path.glob("truth-*.json")))
    )
    assert np.abs((found - true) * [80, 80, 80, 1]).max() < 1
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert all(
        text in report for text in ("Regions on the anatomy", "anatomy through motor", "Feedback (0 to 1)")
    )

    invoke(*export)
    assert not bids_errors(tmp_path / "bids")
    capsys.readouterr()
    exec(doc_block(PAGE, "first_level_from_bids"), {})
    peak_mm = np.array(re.search(r"peak z \S+ at (.*) \(", capsys.readouterr().out)[1].split(), float)
    atlas = nibabel.load(tmp_path / "atlas.nii.gz")
    label_mm = nibabel.affines.apply_affine(true @ atlas.affine, np.argwhere(atlas.get_fdata() == 1))
    assert np.linalg.norm(label_mm - peak_mm, axis=1).min() < 2

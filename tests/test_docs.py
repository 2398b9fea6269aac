"""What `make docs` cannot check: that the manual's lists and plots keep up with their sources."""

import importlib
import re

import pytest
from PIL import Image

from plots import DOCS, PLOTS, first_table
from support import ROOT


def test_the_python_page_lists_exactly_the_public_names():
    lines = (DOCS / "python.md").read_text(encoding="utf-8").splitlines()
    rows = [line.split("|") for line in lines if line.startswith("| `knav")]
    listed = {row[1].strip("` "): sorted(re.findall(r"`(\w+)`", row[3])) for row in rows}
    assert listed.pop("knav_server.client") == ["Client"]  # a file to be copied, with no __all__
    packages = [f"knav.{path.parent.name}" for path in (ROOT / "gadgets/knav").glob("*/__init__.py")]
    modules = ["knav", "knav_server", *packages, "knav_sim.pulseq.navigator"]
    exported = {name: sorted(getattr(importlib.import_module(name), "__all__", [])) for name in modules}
    assert listed == {name: names for name, names in exported.items() if names}


@pytest.mark.parametrize("page", PLOTS)
def test_a_plot_shows_the_table_on_its_page(page):
    with Image.open(DOCS / f"{page}.png") as plot:
        assert plot.text["Description"] == first_table(page), "run python benchmarks/plots.py"


def test_the_readme_links_to_every_page():
    linked = set(
        re.findall(r"^\| \[.+?\]\(docs/([\w-]+)\.md\)", (ROOT / "README.md").read_text("utf-8"), re.M)
    )
    assert linked == {path.stem for path in DOCS.glob("*.md")} - {"index"}

"""What `make docs` cannot check: that the manual's lists and plots keep up with their sources."""

import importlib
import re
import runpy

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


def test_the_readme_and_the_site_list_every_page_in_one_order():
    linked = re.findall(r"^\| \[.+?\]\(docs/([\w-]+)\.md\)", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert set(linked) == {path.stem for path in DOCS.glob("*.md")} - {"index"}
    assert linked == re.findall(r"^[\w-]+$", (DOCS / "index.md").read_text("utf-8"), re.M)


@pytest.mark.parametrize("page", ["configuration", "commands"])
def test_the_reference_is_that_of_the_code(page):
    renewed = runpy.run_path(str(DOCS / "reference.py"))["renewed"]
    assert (DOCS / f"{page}.md").read_text("utf-8") == renewed(page), "run python docs/reference.py"


def anchors(page):
    """Those that a git host and MyST give the page's headings."""
    prose = "".join(page.read_text("utf-8").split("```")[::2])
    titles = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_each_page_and_anchor_that_is_mentioned_exists():
    folders = ("benchmarks", "clients", "config", "examples", "gadgets", "server", "simulator", "tests")
    suffixes = {".py", ".c", ".toml", ".xml", ".html", ".js"}
    sources = [path for name in folders for path in (ROOT / name).rglob("*") if path.suffix in suffixes]
    mentions = [
        (source.name, *found)
        for source in [ROOT / "README.md", *sources, *DOCS.glob("*.md")]
        for found in re.findall(
            (r"\]\(" if source.parent == DOCS else "docs/") + r"([\w-]+\.(?:md|png|svg))(?:#([\w-]+))?",
            source.read_text("utf-8", errors="replace"),
        )
    ]
    assert len(mentions) > 50
    assert not [
        (source, name, anchor)
        for source, name, anchor in mentions
        if not (DOCS / name).exists() or (anchor and anchor not in anchors(DOCS / name))
    ]

"""Sphinx settings for `make docs`."""

import re

from sphinx.application import Sphinx

from knav import __version__

project = "knav"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "literal"  # the docstrings put code in single backticks
autoclass_content = "both"
autodoc_inherit_docstrings = False
# Expanded aliases and validators would bury the names. Each entry links to its source, which has the types.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "exclude-members": "model_config"}


def append_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Add a section per module in python.md's table. The page holds no directive, so GitHub can show it."""
    if page == "python":
        for module in re.findall(r"^\| `(knav[\w.]*)` \|", source[0], re.MULTILINE):
            source[0] += f"\n## `{module}`\n\n```{{eval-rst}}\n.. automodule:: {module}\n```\n"


def drop_pydantic_text(
    app: Sphinx, kind: str, name: str, item: object, options: object, lines: list[str]
) -> None:
    """The settings inherit pydantic's constructor, whose docstring says nothing about them."""
    if lines and lines[0].startswith("Create a new model by parsing"):
        lines.clear()


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", drop_pydantic_text)
    app.connect("source-read", append_reference)

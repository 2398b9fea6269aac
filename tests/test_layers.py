"""The simulator shares no signal model with the gadgets, and the gadgets know no edges."""

import ast

from support import ROOT


def imports(folder):
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def test_the_simulator_takes_only_plumbing_from_the_rest():
    taken = {
        ".".join(name.split(".")[:2]) for name in imports("simulator") if name.split(".")[0] != "knav_sim"
    }
    own = {name for name in taken if name.startswith("knav")}
    assert own == {"knav.__version__", "knav.arrays", "knav.errors", "knav.text"}


def test_gadgets_import_no_edges():
    packages = {name.split(".")[0] for name in imports("gadgets")}
    assert "numpy" in packages
    assert not packages & {
        "knav_sim",
        "knav_server",
        "socket",
        "zmq",
        "h5py",
        "ismrmrd",
        "pathlib",
        "logging",
    }

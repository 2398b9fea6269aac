"""Imports go one way, so that each folder can be understood from those below it."""

import ast

import pytest

from support import ROOT

SERVER = ROOT / "server/knav_server"
# From the top down. Those in one row know nothing of each other.
LAYERS = [
    {"gadgetron", "commands", "client"},
    {"sources"},
    {"scan"},
    {"pipeline"},
    {"intake", "outlets", "monitor"},
    {"config"},
    {"stages"},
    {"formats"},
    {"system"},
]
ROOMS = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PLUMBING = {"knav.__version__", "knav.arrays", "knav.errors", "knav.progress", "knav.text"}
READERS = ("knav.pulseq", *(f"knav_server.formats.{name}" for name in ("delimited", "physio", "typed")))


def imports(place):
    """All that a file or folder imports, also within functions, as `module.name`."""
    paths = list(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]
    found = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def parts_of(package, names):
    return {name[len(package) + 1 :].split(".")[0] for name in names if name.startswith(f"{package}.")}


def test_the_manual_explains_each_folder_of_the_server():
    present = {
        path.relative_to(SERVER).parts[0].removesuffix(".py")
        for path in SERVER.rglob("*.py")
        if not (path.parent == SERVER and path.name.startswith("__"))
    }
    assert present == set(ROOMS)
    page = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    assert not [name for name in present if f"`{name}/`" not in page and f"`{name}.py`" not in page]


@pytest.mark.parametrize("room", sorted(ROOMS))
def test_the_server_imports_only_downwards(room):
    taken = parts_of("knav_server", imports(SERVER / room)) - {room}
    assert not {other for other in taken if ROOMS[other] <= ROOMS[room]}


def test_a_scan_names_no_gadget_and_no_particular_outlet():
    names = imports(SERVER / "scan")
    assert parts_of("knav", names) == {"chain", "errors", "progress", "stream"}
    assert parts_of("knav_server.stages", names) == {"stage", "tally"}
    assert parts_of("knav_server.outlets", names) == {"Outlet", "ReadoutOutlet"}
    assert not [name for name in names if name.endswith("Result")]


def test_only_commands_use_the_simulator():
    assert [room for room in ROOMS if parts_of("knav_sim", imports(SERVER / room))] == ["commands"]


def test_the_client_can_be_copied_on_its_own():
    assert not [name for name in imports(SERVER / "client") if name.startswith("knav")]


def test_the_simulator_shares_no_signal_model_with_the_gadgets():
    """It reads Pulseq files and tables through the server's readers, which take nothing from the gadgets."""
    names = imports(ROOT / "simulator")
    for module in READERS:
        names |= imports(ROOT / ("server" if "server" in module else "gadgets") / module.replace(".", "/"))
    others = {
        name for name in names if name.startswith("knav") and not name.startswith(("knav_sim", *READERS))
    }
    assert {".".join(name.split(".")[:2]) for name in others} == PLUMBING


def test_gadgets_import_no_edges():
    packages = {name.split(".")[0] for name in imports(ROOT / "gadgets")}
    assert "numpy" in packages
    assert not packages & {
        "knav_sim",
        "knav_server",
        "socket",
        "zmq",
        "h5py",
        "ismrmrd",
        "logging",
    }

"""What the fork server of `processes.py` does once, and every new interpreter would do again."""

import gc
import importlib

import distributed  # noqa: F401
import pytest  # noqa: F401  (multiprocessing imports the main script in each child)

import processes  # noqa: F401
import shortcuts
from knav_server.commands import COMMANDS
from knav_server.system.runtime import prepare

for name in (
    "knav_server.gadgetron",
    "knav_server.monitor.process",
    *(f"knav_server.commands.{command}" for command in COMMANDS),
):
    importlib.import_module(name)
prepare()
shortcuts.take()
gc.freeze()

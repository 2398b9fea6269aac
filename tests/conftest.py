"""The run as a whole. The process that only hands tests to the workers imports nothing of knav."""

import atexit
import os
import shutil
import tempfile

if "KNAV_TEST_SCANS" not in os.environ:  # the workers inherit these, and so share each scan and table
    scratch = tempfile.mkdtemp(prefix="knav-tests-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    os.environ |= {"KNAV_TEST_SCANS": scratch, "KNAV_CACHE": f"{scratch}/cache"}


def pytest_addoption(parser):
    parser.addoption(
        "--first", type=int, metavar="N", help="Run each file's first N tests, in one case each."
    )


def pytest_configure(config):
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("testbed")


def pytest_collection_modifyitems(config, items):
    if count := config.getoption("--first"):
        files = {}
        for item in items:
            files.setdefault(item.path, {}).setdefault(item.nodeid.partition("[")[0], item)
        items[:] = [item for tests in files.values() for item in list(tests.values())[:count]]

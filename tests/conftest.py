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
    parser.addoption("--first-cases", action="store_true", help="Run only the first case of each test.")


def pytest_configure(config):
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("testbed")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        first = {}
        for item in items:
            first.setdefault(item.nodeid.partition("[")[0], item)
        items[:] = first.values()

import gc
import os
import signal
import sys

import psutil
import pytest
from hypothesis import settings

from coded_runtime.machine import blas_environment, usable_cores
from tests.soak import quick_tests
from tests.support import SHARED_DATA

# A background job ignores SIGINT, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests start hundreds of interpreters. None should compile the package or spin up BLAS threads.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.update(blas_environment(1))


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="add the long tests, and whole grids")


def pytest_configure(config):
    count = 100 if config.getoption("soak") else 25
    seeded = {"derandomize": True, "deadline": None, "database": None}
    settings.register_profile("seeded", max_examples=count, **seeded)
    settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)  # after -k, so that a grid is thinned from what was asked for
def pytest_collection_modifyitems(config, items):
    if not config.getoption("soak"):
        quick = quick_tests(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in quick])
        items[:] = [item for item in items if item in quick]


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all that the tests have imported


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Tests that wait for a timeout leave their core to a spare process."""
    return min(usable_cores() + 1, 8)


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True, scope="module")
def no_leaked_process():
    before = set(psutil.Process().children(recursive=True))
    yield
    leaked = [
        child
        for child in set(psutil.Process().children(recursive=True)) - before
        # multiprocessing keeps its tracker until the interpreter ends.
        if child.status() == psutil.STATUS_ZOMBIE or "resource_tracker" not in str(child.cmdline())
    ]
    for child in leaked:
        child.kill()
    assert not leaked

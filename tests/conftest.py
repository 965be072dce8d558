import signal

import psutil
import pytest
from hypothesis import settings

from tests.support import SHARED_DATA

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A background job ignores SIGINT, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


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

"""What needs no engine. scripts/checks/containers runs the rest under a real one."""

import fcntl
import os
import runpy

import pytest

from tests.support import ROOT


@pytest.fixture
def lock(tmp_path):
    opened = [os.open(tmp_path, os.O_RDONLY) for _ in ("master", "worker")]
    yield opened
    for each in opened:
        os.close(each)


def test_a_worker_gives_up_on_a_master_that_never_starts(lock, monkeypatch):
    wait_for_master = runpy.run_path(str(ROOT / "workers/entrypoint.py"))["wait_for_master"]
    monkeypatch.setitem(wait_for_master.__globals__, "MASTER_START_SECONDS", 0.0)
    masters, workers = lock
    assert not wait_for_master(workers)
    fcntl.flock(masters, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert wait_for_master(workers)

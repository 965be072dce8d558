import os
import subprocess
import sys

import psutil
import pytest

from coded_runtime import Cluster
from coded_runtime.bench.hogs import cpu_hogs

HOST = """
import sys
from coded_runtime.bench.hogs import cpu_hogs
with cpu_hogs(2, []):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux pins processes")
def test_a_hog_shares_a_core_with_one_worker_and_all_is_undone():
    cores = os.sched_getaffinity(0)
    with Cluster.local(2) as cluster:
        before = set(psutil.Process().children())
        with cpu_hogs(1, cluster.pids) as hogged:
            (hog,) = set(psutil.Process().children()) - before
            victim, other = map(os.sched_getaffinity, cluster.pids)
            assert hogged == [0]
            assert len(victim) == 1
            assert os.sched_getaffinity(hog.pid) == victim
            assert other == os.sched_getaffinity(0) == (cores - victim or cores)
        assert not hog.is_running()
        assert [os.sched_getaffinity(pid) for pid in (0, *cluster.pids)] == [cores] * 3


def test_hogs_end_when_their_parent_is_killed():
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", HOST], stdin=pipe, stdout=pipe, stderr=pipe
    ) as host:
        host.stdout.readline()
        hogs = psutil.Process(host.pid).children()
        host.kill()
        # The hogs inherited this pipe, so it ends only when they have.
        assert host.communicate(timeout=30)[1] == b""
    assert len(hogs) == 2

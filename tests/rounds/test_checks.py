"""The check of long replies. Live liars are in tests/cluster/test_wrong_replies.py."""

import os
import subprocess
import sys

import numpy as np
import pytest

from coded_runtime import Simulator

# A BLAS thread that is told not to spin goes back to sleep after each use, which Linux counts.
COUNT_WAKINGS = """
import os, numpy as np, psutil
helpers = [psutil.Process(int(t)) for t in os.listdir("/proc/self/task") if int(t) != os.getpid()]
from coded_runtime import Simulator

def wakings(work):
    before = sum(helper.num_ctx_switches().voluntary for helper in helpers)
    for _ in range(100):
        work()
        os.sched_yield()
    return sum(helper.num_ctx_switches().voluntary for helper in helpers) - before

z = np.ones(50_000)
checks = Simulator(1).store([[np.ones((1, len(z)))]])._checks
print(wakings(lambda: checks.passes(0, 0, 1, np.zeros(1), z)), wakings(lambda: z @ z))
"""


@pytest.mark.parametrize("shape", [(3, 20_000), (20_000, 3)])
@pytest.mark.parametrize("vectors", [(), (1,), (4,)])
def test_one_wrong_entry_is_found_among_many(shape, vectors):
    rng = np.random.default_rng(0)
    matrix, z = rng.standard_normal(shape), rng.standard_normal((shape[1], *vectors))
    checks, reply = Simulator(1).store([[matrix]])._checks, matrix @ z
    assert checks.passes(0, 0, 1, reply, z)
    for error in (1e-4, 1e308, np.inf, np.nan):
        reply.flat[-1] += error
        assert not checks.passes(0, 0, 1, reply, z)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_check_wakes_no_blas_thread():
    settings = {"OPENBLAS_NUM_THREADS": "2", "OPENBLAS_THREAD_TIMEOUT": "4"}
    command = [sys.executable, "-c", COUNT_WAKINGS]
    in_checks, in_blas = map(
        int, subprocess.check_output(command, env=os.environ | settings).split()
    )
    if in_blas < 20:
        pytest.skip("this BLAS gives a long dot product to no other thread")
    assert in_checks < 5

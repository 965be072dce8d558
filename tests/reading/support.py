import contextlib
import os
import subprocess

import numpy as np

from coded_runtime import Cluster
from tests.support import COMMAND, free_address, running

WIDE, TALL = (60, 900), (3000, 12)


def problem(shape=WIDE, seed=0):
    """F has a constant column, an empty one and one with a far mean."""
    rng = np.random.default_rng(seed)
    F = rng.standard_normal(shape)
    b = F[:, [0, 3, -1]] @ [3, -2, 2] + 0.1 * rng.standard_normal(shape[0])
    F[:, 5], F[:, 6], F[:, 7] = 1.0, 0.0, 300 + F[:, 7]
    return F, b, 0.1 * shape[0]


@contextlib.contextmanager
def workers(flags, command=COMMAND, size=None, **options):
    """A cluster of workers that were started by hand, each with its own flags."""
    address = free_address()
    env = {name: value for name, value in os.environ.items() if "PROXY" not in name.upper()}
    with contextlib.ExitStack() as stack:

        def start(number, own):
            words = ["worker", "--connect", address, "--name", f"host-{number}", *own]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            return stack.enter_context(running(*words, command=command, env=env, **quiet))

        processes = [start(number, own) for number, own in enumerate(flags)]
        cluster = stack.enter_context(Cluster.listen(address, size or len(flags), **options))
        cluster.wait_for_workers(min(len(flags), cluster.workers))
        cluster.start_worker = start
        yield cluster, processes


def said(result):
    return " ".join(result.explanation)

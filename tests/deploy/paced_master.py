"""A master that stops at given iterations until the test lets it go on."""

import logging
import sys

import numpy as np

from coded_runtime import solve_lasso
from coded_runtime.io.report import write_report


def main(gamma, scheme, redundancy, *pauses):
    def pause(progress):
        if str(progress.iteration) in pauses:
            print(f"paused at {progress.iteration}.", flush=True)
            input()

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    result = solve_lasso(
        np.load("F.npy"),
        np.load("b.npy"),
        float(gamma),
        listen="tcp://*:5555",
        keys="keys",
        workers=4,
        scheme=scheme,
        redundancy=float(redundancy),
        tol=1e-8,
        heartbeat_timeout=2,
        wait_timeout=60,
        callback=pause,
    )
    write_report("run.json", result)


if __name__ == "__main__":
    main(*sys.argv[1:])

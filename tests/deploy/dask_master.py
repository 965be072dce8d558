"""Solve from a Dask array that the Dask workers generate, and save the answer."""

import sys
import time

import dask.array as da
import distributed
import numpy as np

from coded_runtime import Cluster, solve_lasso

SHAPE, CHUNKS, GAMMA = (500, 20_000), (250, 5000), 250.0


def features():
    return da.random.default_rng(0).standard_normal(SHAPE, chunks=CHUNKS)


if __name__ == "__main__":
    scheduler, target, answer = sys.argv[1:]
    with distributed.Client(scheduler, timeout=60) as client:
        client.wait_for_workers(3, timeout=60)
        with Cluster.from_dask(client) as cluster, cluster.prepare(features()) as data:
            first = solve_lasso(data, np.load(target), GAMMA, tol=1e-9)
            names = set(cluster.names)
            print("solved", flush=True)
            while not set(cluster.names) - names - {None}:  # a lost worker's successor
                time.sleep(0.02)
            cluster.wait_for_workers()
            print("all hold their blocks", flush=True)
            np.save(answer, [first.x, solve_lasso(data, np.load(target), GAMMA, tol=1e-9).x])

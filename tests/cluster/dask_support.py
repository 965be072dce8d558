"""Real Dask clusters, bound to loopback."""

import contextlib

import pytest

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

# Dask's watch on itself would take a fifth of a core.
UNWATCHED = {
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def dask_client(workers, scratch, processes=True, **scheduler):
    with (
        dask.config.set(UNWATCHED),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=2,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", **scheduler},
            worker_dashboard_address="127.0.0.1:0",
            local_directory=str(scratch),
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client

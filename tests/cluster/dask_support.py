"""Real Dask clusters, bound to loopback."""

import contextlib

import pytest

distributed = pytest.importorskip("distributed")


@contextlib.contextmanager
def dask_client(workers, scratch, processes=True, **scheduler):
    with (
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
        ) as dask,
        distributed.Client(dask, set_as_default=False) as client,
    ):
        yield client

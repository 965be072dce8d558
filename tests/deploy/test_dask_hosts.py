"""A Dask scheduler, three Dask workers and the master, each in a network namespace of its own."""

import sys

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.support import ROOT

pytest.importorskip("distributed")

WORKERS = ("w0", "w1", "w2")


@pytest.mark.soak
def test_the_array_stays_on_the_dask_workers_even_when_one_is_lost(network, tmp_path):
    from tests.deploy.dask_master import GAMMA, features

    F = features().compute(scheduler="sync")
    b = F[:, ::4001].sum(axis=1) + np.random.default_rng(1).standard_normal(len(F))
    np.save(tmp_path / "b.npy", b)

    def dask(host, *arguments):
        own = ["--host", network.plug_in(host), "--no-dashboard"]
        own += ["--dashboard-address", "127.0.0.1:0"]
        return network.start(host, sys.executable, "-m", "dask", *arguments, *own, cwd=tmp_path)

    scheduler = f"tcp://{network.plug_in('scheduler')}:8786"
    dask("scheduler", "scheduler")
    flags = ["--no-nanny", "--nthreads", "1", "--local-directory"]
    workers = [dask(name, "worker", scheduler, *flags, tmp_path / name) for name in WORKERS]
    network.plug_in("master")
    script, files = ROOT / "tests/deploy/dask_master.py", (tmp_path / "b.npy", tmp_path / "x.npy")
    master = network.start("master", sys.executable, script, scheduler, *files)

    master.expect("solved")
    assert network.received_bytes("master") < 0.05 * F.nbytes
    assert [len(list((tmp_path / name).glob("**/blocks/*"))) for name in WORKERS] == [1, 1, 1]
    # The namespaces share a disk, but a share for another address must still go by the network.
    assert sum(map(network.received_bytes, WORKERS)) > F.nbytes / 2

    workers[0].popen.kill()
    master.expect("all hold their blocks")
    assert master.wait() == 0, master.output
    assert network.received_bytes("master") < 0.05 * F.nbytes
    expected = Lasso(GAMMA / len(b), fit_intercept=False, tol=1e-12).fit(F, b).coef_
    assert expected.any()
    np.testing.assert_allclose(np.load(files[1]), [expected, expected], atol=1e-6)

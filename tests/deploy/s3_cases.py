"""The cases that test_s3.py runs inside its namespace."""

import os
import socket

import numpy as np
import pytest
from obstore.store import S3Store

from coded_runtime import InputError, solve_lasso
from coded_runtime.runtime.master import loading
from tests.reading.support import TALL, problem, workers
from tests.reading.test_formats import write
from tests.references import assert_solves_lasso
from tests.support import run_cli

pytestmark = [
    pytest.mark.skipif([n for _, n in socket.if_nameindex()] != ["lo"], reason="it has a network"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]


def upload(folder):
    store = S3Store("data", client_options={"allow_http": True})
    for file in filter(os.path.isfile, folder.rglob("*")):
        store.put(f"open/{folder.name}/{file.relative_to(folder)}", file)
    return f"s3://data/open/{folder.name}"


@pytest.fixture(scope="module")
def cluster():
    with workers([["--data", "s3://data/open"]] * 3) as (started, _):
        yield started


@pytest.mark.parametrize("kind", ["F.npy", "F*.npy", "F.h5", "F.zarr", "F.h5ad sparse", "parts"])
def test_each_format(cluster, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(loading, "_CACHES_SECONDS", 60)  # so that no cache is heard of too late
    F, b, gamma = problem(TALL)
    name, F = write(kind, tmp_path, F)
    options = {"cluster": cluster, "read_on": "workers", "layout": "rows", "redundancy": 2}
    source = f"{upload(tmp_path)}/{name}"
    first, second = (solve_lasso(source, b, gamma, **options) for _ in range(2))
    assert_solves_lasso(first, F, b, gamma)
    assert second.bytes_read == 0 < first.bytes_read


def test_an_object_that_is_replaced_is_read_again(cluster, tmp_path):
    for seed in (0, 1):
        F, b, gamma = problem(TALL, seed)
        np.save(tmp_path / "F.npy", F)
        options = {"cluster": cluster, "read_on": "workers", "layout": "rows"}
        assert_solves_lasso(
            solve_lasso(f"{upload(tmp_path)}/F.npy", b, gamma, **options), F, b, gamma
        )


def test_an_empty_prefix_is_no_table():
    with pytest.raises(InputError, match="neither a table nor a folder"):
        solve_lasso("s3://data/open/nothing/", [1.0], 1)


@pytest.mark.parametrize("secret", ["another-secret", None])
def test_wrong_keys_are_named_and_not_shown(tmp_path, monkeypatch, secret):
    F, b, gamma = problem(TALL)
    np.save(tmp_path / "F.npy", F)
    source = f"{upload(tmp_path)}/F.npy"
    with monkeypatch.context() as patch:
        patch.setenv("AWS_SECRET_ACCESS_KEY", secret or "")
        done = run_cli("solve", "lasso", source, source, "--gamma", 1, "--verbose")
        with workers([["--data", "s3://data"]] * 2) as (cluster, _):
            patch.undo()
            with pytest.raises(InputError, match=r"worker 0 .*F\.npy: access is denied") as error:
                solve_lasso(source, b, gamma, cluster=cluster, read_on="workers", layout="rows")
    assert (done.returncode, "access is denied" in done.stderr) == (2, True)
    for text in (done.stderr, str(error.value)):
        assert "secret" not in text
        assert "made-up" not in text

"""The master reads URLs, lists and patterns, and a worker opens nothing outside its roots."""

import gzip
import os
import shutil
import ssl
import subprocess

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from coded_runtime import InputError, open_matrix, solve_lasso
from coded_runtime.io.problems import ReadOptions, read_matrix, read_regression
from coded_runtime.io.report import read_report
from coded_runtime.store.matrices.intake import description_of
from coded_runtime.store.sources import remote
from coded_runtime.store.sources.access import Access
from coded_runtime.store.sources.registry import open_source
from tests.http_store import serving
from tests.reading.support import problem
from tests.references import assert_solves_lasso, lasso_optimum
from tests.support import call_cli, run_cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
F = np.random.default_rng(0).standard_normal((30, 4))


def on_disk(name):
    return read_matrix(name, ReadOptions(for_workers=True)).values


def test_a_fit_and_a_prediction_from_urls(folder, url):
    X, b, gamma = problem((50, 20))
    table = pd.DataFrame(X).add_prefix("c")
    (folder / "X.csv.gz").write_bytes(gzip.compress(table.to_csv(index=False).encode()))
    table.to_parquet(folder / "new data.parquet")
    np.save(folder / "b.npy", b)
    flags = ["--gamma", gamma, "--model", "m.json", "--out", "x.npy", "--workers", 1]
    done = call_cli("solve", "lasso", f"{url}/X.csv.gz", f"{url}/b.npy", *flags, cwd=folder)
    assert done.returncode == 0, done.stderr
    done = call_cli("predict", "m.json", f"{url}/new%20data.parquet", "--out", "p.npy", cwd=folder)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load(folder / "p.npy"), X @ np.load(folder / "x.npy"))


@pytest.mark.parametrize(
    ("settings", "is_described"),
    [({"ranges": False}, False), ({"validator": "none"}, False), ({"validator": "time"}, True)],
)
def test_a_plain_server_is_read_all_the_same(folder, store, url, settings, is_described):
    np.save(folder / "F.npy", F)
    vars(store).update(settings)
    matrix = on_disk(f"{url}/F.npy")
    np.testing.assert_array_equal(np.asarray(matrix), F)
    assert (description_of(matrix) is not None) == is_described


@pytest.mark.parametrize("name", ["F.npy", "parts/", "F*.npy"])
def test_what_is_absent_is_an_error(url, name):
    with pytest.raises(InputError, match=r"no such file|no file matches"):
        open_matrix(f"{url}/{name}")


def test_a_zarr_chunk_that_has_gone_is_not_read_as_zeros(folder, url):
    zarr.create_array(folder / "F.zarr", data=F, chunks=(10, 4))
    matrix = on_disk(f"{url}/F.zarr")
    os.remove(folder / "F.zarr" / "c" / "1" / "0")
    with pytest.raises(InputError, match="no such file"):
        np.asarray(matrix)
    with pytest.raises(InputError, match="changed while it was read"):
        open_source(description_of(matrix))


@pytest.mark.parametrize("form", ["http://me:SECRET@{}/F.npy", "http://{}/F.npy?token=SECRET*"])
def test_a_credential_in_a_url_is_refused_and_not_shown(store, form):
    name = form.format(store.url.removeprefix("http://"))
    for words in (["solve", "lasso", name, "b.npy", "--gamma", 1], ["plan", name]):
        done = call_cli(*words)
        assert (done.returncode, "must have no user" in done.stderr) == (2, True)
        assert "SECRET" not in done.stderr + done.stdout
    assert not store.requests


@pytest.mark.parametrize(
    ("address", "allowed"),
    [
        ("http://127.0.0.1/data/F.npy", True),
        ("HTTP://127.0.0.1:80/data/deep/F%20.npy", True),
        ("s3://bucket/data/F.npy", True),
        ("http://127.0.0.1/data2/F.npy", False),
        ("https://127.0.0.1/data/F.npy", False),
        ("http://127.0.0.1:81/data/F.npy", False),
        ("http://127.0.0.10/data/F.npy", False),
        ("http://127.0.0.1/data/../F.npy", False),
        ("http://127.0.0.1/data/%2e%2e/F.npy", False),
        ("http://127.0.0.1/data/..%2fF.npy", False),
        ("http://127.0.0.1@127.0.0.2/data/F.npy", False),
        ("s3://bucket2/data/F.npy", False),
        ("/data/F.npy", False),
    ],
)
def test_a_url_is_matched_by_whole_segments(address, allowed):
    access = Access(["http://127.0.0.1/data/", "s3://bucket/data"])
    if allowed:
        assert access.granted([address]) is access
    else:
        with pytest.raises(InputError, match="cannot read"):
            access.check_address(address)


@pytest.mark.parametrize(("keys", "role", "signs"), [(0, 0, False), (1, 0, True), (0, 1, True)])
def test_without_keys_no_request_is_signed(monkeypatch, keys, role, signs):
    """The library is not reached, since with a role it would ask a metadata address."""
    monkeypatch.setattr("obstore.store.S3Store", lambda bucket, **options: options)
    settings = (("AWS_ACCESS_KEY_ID", "a"), ("AWS_SECRET_ACCESS_KEY", "b")) * keys
    options = remote._store.__wrapped__("s3://bucket", settings, role)
    assert options.get("skip_signature", False) is not signs


@pytest.mark.parametrize("kind", ["link", "virtual", "external", "zarr", "stack"])
def test_no_format_leads_a_worker_out_of_its_root(folder, tmp_path, kind):
    with h5py.File(tmp_path / "secret.h5", "w") as file:
        file["F"] = F
    F.tofile(tmp_path / "secret.raw")
    with h5py.File(name := folder / "F.h5", "w") as file:
        if kind == "link":
            file["F"] = h5py.ExternalLink(tmp_path / "secret.h5", "F")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(F.shape, F.dtype)
            layout[:] = h5py.VirtualSource(tmp_path / "secret.h5", "F", F.shape)
            file.create_virtual_dataset("F", layout)
        else:
            file.create_dataset("F", F.shape, F.dtype, external=[(tmp_path / "secret.raw", 0, 960)])
    if kind == "zarr":
        zarr.create_array(name := folder / "F.zarr", data=F, chunks=F.shape, compressors=None)
        os.remove(name / "c" / "0" / "0")
        os.symlink(tmp_path / "secret.raw", name / "c" / "0" / "0")
    elif kind == "stack":
        name = [tmp_path / "secret.h5"] * 2
    honest = description_of(matrix := on_disk(name))
    np.testing.assert_array_equal(np.asarray(matrix)[:30], F)
    # A description need not be honest about the files that it leads to.
    inside = [file for file in honest["files"] if file[0].startswith(str(folder))]
    for description in (honest, honest | {"files": inside or [[str(folder / "F.h5"), None]]}):
        with pytest.raises(InputError, match=r"outside this worker|description lacks"):
            open_source(description, Access([str(folder)]))


@pytest.mark.parametrize("suffix", ["npy", "csv", "parquet", "npz"])
def test_files_whose_rows_follow_each_other(folder, local, suffix):
    X, b, _ = problem((120, 20))
    for number, rows in enumerate(np.array_split(np.arange(120), 12)):
        path, table = folder / f"X{number}.{suffix}", pd.DataFrame(X[rows]).add_prefix("c")
        np.save(folder / f"b{number}.npy", b[rows])
        if suffix == "npy":
            np.save(path, X[rows])
        elif suffix == "npz":
            sparse.save_npz(path, sparse.csr_array(X[rows]))
        else:
            getattr(table, f"to_{suffix}")(path, index=False)
    data = read_regression(folder / f"X*.{suffix}", folder / "b*.npy")
    np.testing.assert_array_equal(sparse.csr_array(data.features).toarray(), X)
    np.testing.assert_array_equal(data.target, b)
    files = [str(folder / f"X{number}.{suffix}") for number in (1, 0)]
    rows = np.r_[10:20, :10]
    assert_solves_lasso(solve_lasso(files, b[rows], 1, cluster=local), X[rows], b[rows], 1)


def test_files_that_are_not_one_table(folder):
    np.save(folder / "a.npy", F)
    np.save(folder / "b.npy", F[:, :3])
    (folder / "a.csv").write_text("x,y\n1,2\n")
    (folder / "b.csv").write_text("y,x\n1,2\n")
    for files, words in (
        ("*.npy", "do not have the same columns"),
        ("a.*", "cannot be joined"),
        ("*.csv", "'y'"),
        ("*.h5", "no file matches"),
    ):
        with pytest.raises(InputError, match=words):
            open_matrix(folder / files)


def test_an_output_does_not_replace_a_file_of_a_pattern(folder):
    np.save(folder / "F1.npy", F)
    flags = ["--gamma", 1, "--out", "F1.npy"]
    assert (
        "also an input" in call_cli("solve", "lasso", "F*.npy", "b.npy", *flags, cwd=folder).stderr
    )


@pytest.mark.soak
@pytest.mark.skipif(not shutil.which("openssl"), reason="it needs openssl")
def test_https_needs_a_certificate_that_is_trusted(folder, monkeypatch):
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=store"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*request, "-keyout", "key", "-out", "cert"], cwd=folder, capture_output=True)
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(
        folder / "cert", folder / "key"
    )
    F, b, gamma = problem((600, 900))
    np.save(folder / "F.npy", np.asfortranarray(F))
    np.save(folder / "b.npy", b)
    with serving(folder, tls) as store:
        job = ["solve", "lasso", f"{store.url}/F.npy", "b.npy", "--gamma", gamma, "--workers", 2]
        refused = run_cli(*job, cwd=folder)
        monkeypatch.setenv("SSL_CERT_FILE", str(folder / "cert"))
        done = run_cli(*job, "--report", "r.json", cwd=folder)
    assert (refused.returncode, refused.stderr.count("certificate is not trusted")) == (2, 1), (
        refused.stderr
    )
    assert done.returncode == 0, done.stderr
    report = read_report(folder / "r.json")
    assert report["objective"] == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)
    assert report["bytes_read"] >= F.nbytes

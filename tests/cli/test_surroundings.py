"""A job's work is not lost to its streams, its limits, its signals or its disk."""

import json
import os
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from coded_runtime import ConvergenceWarning, load_model
from coded_runtime.io.atomic import atomic_write
from coded_runtime.io.checkpoint import read_checkpoint
from tests.support import COMMAND, call_cli, running, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux and a shell")
SOLVE = ["solve", "lasso", "t.csv", "--target", "y", "--gamma", "1", "--workers", "2"]


@pytest.fixture(autouse=True)
def table(tmp_path):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((30, 3))
    rows = np.c_[F, 50 + F @ [3, 2, 1]]  # a target so far from zero gets a notice
    header = {"header": "größe,b,c,y", "comments": "", "encoding": "utf-8"}
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", **header)


def in_shell(folder, *flags, before="", after=""):
    line = f"set -o pipefail; {before} {shlex.join([*COMMAND, *SOLVE, *flags])} {after}"
    return subprocess.run(["bash", "-c", line], cwd=folder, capture_output=True, text=True)


@pytest.mark.soak
@pytest.mark.parametrize("after", ["2>&1 | head -1", "2>&1 | true", "2>/dev/full", "2>&-", ">&-"])
@pytest.mark.parametrize(("flags", "code"), [([], 0), (["--scheme", "mds", "--max-iter", "1"], 3)])
def test_the_outputs_are_written_whatever_becomes_of_the_streams(tmp_path, after, flags, code):
    assert in_shell(tmp_path, "-v", "--out", "x.npy", *flags, after=after).returncode == code
    assert np.load(tmp_path / "x.npy").shape == (3,)


def test_a_name_that_standard_output_cannot_encode_is_escaped(tmp_path):
    done = in_shell(tmp_path, before="PYTHONIOENCODING=ascii")
    assert done.returncode == 0, done.stderr
    assert r"gr\xf6\xdfe = " in done.stdout


@pytest.mark.parametrize("limit", ["-v 150", "-v 250", "-v 460", "-v 500", "-d 100"])
def test_too_low_a_limit_on_memory_gets_one_line(tmp_path, limit):
    done = in_shell(tmp_path, before=f"ulimit {limit}000;")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"out of memory under a ulimit {limit[:2]}" in done.stderr


@pytest.mark.soak
@pytest.mark.parametrize("limit", ["-v 530", "-d 270"])
def test_a_small_solve_fits_the_least_limit_that_is_allowed(tmp_path, limit):
    done = in_shell(tmp_path, before=f"ulimit {limit}000;")
    assert done.returncode == 0, done.stderr


@pytest.mark.soak
def test_a_full_disk_under_a_workbook_gets_one_line(tmp_path):
    limit = "ulimit -f 1; PYTHONDONTWRITEBYTECODE=1"  # or Python would cut its own caches short
    done = in_shell(tmp_path, "--intercept", "--out", "x.xlsx", before=limit)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "cannot write x.xlsx" in done.stderr


ENDLESS = ["--scheme", "mds", "--tol", 0, "--delay", "exp:0.02", "--checkpoint", "run.npz"]
ENDLESS += ["--checkpoint-interval", 0]


def interrupt(folder, *flags, signals=(signal.SIGTERM,), **options):
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    env = os.environ | {"TMPDIR": str(scratch)}
    with running(*SOLVE, *ENDLESS, *flags, cwd=folder, env=env, **options) as process:
        wait_until((path := folder / "run.npz").exists)
        wait_until(lambda: read_checkpoint(path).series[0].iterations)  # so it has an iterate
        for number in signals:
            process.send_signal(number)
        _, errors = process.communicate(timeout=60)
    assert not os.listdir(scratch)
    return process.returncode, errors


@pytest.mark.soak
def test_a_hang_up_is_like_sigterm(tmp_path):
    heed = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # noqa: E731
    assert interrupt(tmp_path, "--out", "x.npy", signals=[signal.SIGHUP], preexec_fn=heed)[0] == 130
    assert (tmp_path / "x.npy").exists()


@pytest.mark.soak
def test_an_ignored_hang_up_stays_ignored(tmp_path):
    ignore = lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)  # noqa: E731
    flags, signals = ["--max-iter", 30], [signal.SIGHUP]
    assert interrupt(tmp_path, *flags, signals=signals, preexec_fn=ignore)[0] in (0, 3)


@pytest.mark.soak
def test_an_unfinished_fit_never_replaces_a_good_model_and_says_what_it_is(tmp_path):
    assert call_cli(*SOLVE, "--model", "m.json", cwd=tmp_path).returncode == 0
    good = (tmp_path / "m.json").read_text()
    code, errors = interrupt(tmp_path, "--model", "m.json")
    assert (code, (tmp_path / "m.json").read_text()) == (130, good)
    assert "m.unfinished.json" in errors
    assert "unfinished" not in json.loads(good)
    done = call_cli("predict", "m.unfinished.json", "t.csv", "--out", "p.csv", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("is unfinished: interrupted")) == (0, 1)
    with pytest.warns(ConvergenceWarning, match="unfinished"):
        load_model(tmp_path / "m.unfinished.json").predict(np.eye(3))


@pytest.mark.soak
def test_interrupted_folds_write_what_they_have_and_say_what_they_lack(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "F.npy", F := rng.standard_normal((200, 2000)))
    np.save(tmp_path / "b.npy", F[:, :150] @ rng.standard_normal(150))
    flags = ["--cv", 3, "--count", 60, "--workers", 2, "--delay", "shifted:0.5,0.001"]
    flags += ["--checkpoint", "run.npz", "--checkpoint-interval", 0, "--report", "r.json"]
    with running("solve", "lasso", "F.npy", "b.npy", *flags, "--out", "x.npy", cwd=tmp_path) as job:
        wait_until((path := tmp_path / "run.npz").exists)
        wait_until(lambda: all(series.finished for series in read_checkpoint(path).series))
        job.send_signal(signal.SIGINT)
        _, errors = job.communicate(timeout=60)
    done = len(json.loads((tmp_path / "r.json").read_text())["errors"])
    assert (job.returncode, np.load(tmp_path / "x.npy").shape) == (130, (2000,))
    assert f"{done} of 60 weights were finished on all 3 folds" in errors


def test_the_draft_of_a_killed_writer_goes_but_that_of_a_live_one_stays(tmp_path):
    (left := tmp_path / ".x.npy.0123456789ab.tmp").write_text("half")
    with atomic_write(tmp_path / "x.npy") as slow:
        assert not left.exists()
        with atomic_write(tmp_path / "x.npy") as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert (tmp_path / "x.npy").read_bytes() == b"slow"
    assert sorted(os.listdir(tmp_path)) == ["t.csv", "x.npy"]

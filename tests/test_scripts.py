"""Short forms of the scripts. They check their own products and answers; no time is asserted."""

import re
import subprocess
import sys

import pytest

from tests.soak import soak_except
from tests.support import ROOT, assert_drawn


def run_script(name, *arguments):
    command = [sys.executable, ROOT / "scripts" / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="it adopts orphans, as only Linux lets it")
@pytest.mark.parametrize("solves", soak_except(["2", "8"], ["2"]))
def test_chaos(solves):
    output = run_script("checks/chaos.py", "--first-seed", "7", "--solves", solves)
    assert "0 wrong, 0 hung, 0 leaked a process, 0 left a file" in output
    assert "master killed" in output
    assert int(re.search(rf"{solves} solves, (\d+) faults", output)[1]) > 0


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_pauses_reach_a_commands_children_and_let_them_go_on():
    child = "import os, signal as s; s.signal(s.SIGCONT, lambda *_: os._exit(7)); s.pause()"
    parent = f"import subprocess, sys; print(subprocess.call([sys.executable, '-c', {child!r}]))"
    assert run_script("checks/pauses.py", sys.executable, "-c", parent) == "7\n"


def rows_of(markdown):
    """The cells of each table row, by its first."""
    rows = (line.strip("| ").split(" | ") for line in markdown.splitlines() if line[:1] == "|")
    return {first: cells for first, *cells in rows}


@pytest.mark.soak
def test_footprint():
    assert "it has thawed" in rows_of(
        run_script("benchmarks/footprint.py", "frozen", "--rounds", "200")
    )


@pytest.mark.soak
def test_peers():
    flags = "rounds --blocks 10x50 --seconds 0.05 --skip dask mpi"
    assert len(rows_of(run_script("benchmarks/peers.py", *flags.split()))) == 2 + 5


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's byte counts of sockets")
def test_on_dask():
    pytest.importorskip("distributed")
    flags = "--rows 300 --columns 3000 --dask-workers 1 --workers 2 --repeats 1 --skip-celer"
    share = re.search(r"at most ([\d.]+)%", run_script("benchmarks/on_dask.py", *flags.split()))[1]
    assert 0 < float(share) < 100


@pytest.mark.soak
def test_honest_replies():
    rows = rows_of(run_script("benchmarks/honest_replies.py", "--replies", "999"))
    assert rows["All 0.1"] == ["120", "0"]
    assert all(1e-16 < float(size) <= 1e-9 for size in rows["40 x 500"])


@pytest.mark.soak
def test_least_time():
    rows = rows_of(run_script("benchmarks/least_time.py", "--rounds", "2", "--seconds", "0.01"))
    assert float(rows["4, one 2 times slower"][1].split()[0]) >= 1.75


def test_decoding():
    rows = rows_of(run_script("benchmarks/decoding.py", "--workers", "32", "--rounds", "50"))
    assert 0 < float(rows["32"][1]) <= 1e-9


@pytest.mark.soak
def test_schemes(tmp_path):
    flags = f"storage --shrink 6 --repeats 1 --figures {tmp_path}"
    uncoded, _, mds, *_ = rows_of(run_script("benchmarks/schemes.py", *flags.split()))["2.0"]
    assert (uncoded.split("; ")[1:], mds.split("; ")[1:]) == (["1.00", "no"], ["2.00", "yes, 4"])
    assert_drawn(tmp_path / "storage.png")


def test_a_section_that_fails_is_named_and_fails_the_run(tmp_path):
    words = ["fermentation", "--data", tmp_path / "absent", "--figures", tmp_path]
    command = [sys.executable, ROOT / "scripts/benchmarks/sections.py", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "needs the public data" in done.stderr
    assert "This section failed" in done.stdout


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="it reads peak memory from /proc")
def test_reading():
    assert (
        run_script("benchmarks/reading.py", "--megabytes", "1", "--repeats", "1").count("refused")
        == 2
    )


@pytest.mark.soak
def test_published_tables():
    assert "right" in run_script("checks/published_tables.py", "--tables", "3")


@pytest.mark.first_case
@pytest.mark.parametrize(
    "target",
    [
        "to-master",
        "to-worker",
        "delays",
        "tables",
        "manifest",
        "recipes",
        "to-reader",
        "from-readers",
    ],
)
def test_the_fuzzers_examples_reach_their_parsers(target):
    assert "inputs passed" in run_script("checks/fuzz.py", "--replay", target)


@pytest.mark.soak
@pytest.mark.skipif(sys.platform != "linux", reason="it reads peak memory from /proc")
def test_large():
    flags = "files --rows 100 --columns 500 --file-repeats 1"
    assert run_script("benchmarks/large.py", *flags.split()).count("a worker killed") == 2


@pytest.mark.soak
def test_loss_peers():
    pytest.importorskip("glum")
    rows = rows_of(
        run_script("benchmarks/loss_peers.py", "poisson", "--scale", "0.02", "--repeats", "1")
    )
    assert float(rows["glum"][-1]) <= 1e-6

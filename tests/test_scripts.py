"""Short forms of the scripts. They check their own products and answers; no time is asserted."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT


def run_script(name, *arguments):
    command = [sys.executable, ROOT / "scripts" / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="it adopts orphans, as only Linux lets it")
def test_chaos():
    output = run_script("chaos.py", "--first-seed", "7", "--solves", "8")
    assert "0 wrong, 0 hung, 0 leaked a process, 0 left a file" in output
    assert "master killed" in output
    assert int(re.search(r"8 solves, (\d+) faults", output)[1]) > 0


@pytest.mark.skipif(sys.platform != "linux", reason="it reads peak memory from /proc")
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [("size --rows 40 --columns 400", "converged"), ("frozen --rounds 200", "thawed")],
)
def test_footprint(arguments, expected):
    assert expected in run_script("footprint.py", *arguments.split())


def test_peers():
    flags = "rounds --blocks 10x50 --seconds 0.2 --skip dask mpi"
    assert run_script("peers.py", *flags.split()).count("ours / this") == 4


def test_decoding():
    row = run_script("decoding.py", "--workers", "32", "--rounds", "50").splitlines()[1]
    assert float(row.split()[2]) <= 1e-9


@pytest.mark.skipif(sys.platform != "linux", reason="it reads peak memory from /proc")
def test_reading():
    assert run_script("reading.py", "--megabytes", "1", "--repeats", "1").count("refused") == 2


def test_published_tables():
    assert "right" in run_script("published_tables.py", "--tables", "3")


@pytest.mark.parametrize("target", ["to-master", "to-worker", "delays", "tables"])
def test_the_fuzzers_examples_reach_their_parsers(target):
    assert "inputs passed" in run_script("fuzz.py", "--replay", target)

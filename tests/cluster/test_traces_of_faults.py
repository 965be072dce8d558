"""Machines that come and go as a trace says, in the simulator and on a local pool."""

import json

import numpy as np
import pytest

from coded_runtime import Cluster, ConvergenceWarning, InputError, Simulator, solve_lasso
from coded_runtime.delays.faults import Change, parse_faults
from tests.references import assert_solves_lasso
from tests.support import call_cli, wait_until

rng = np.random.default_rng(0)
F = rng.standard_normal((128, 640))
B, GAMMA = F[:, :60] @ rng.standard_normal(60), 20.0


def trace(folder, first, *events):
    lines = [f"0,add,m{number}" for number in range(first)] + list(events)
    (folder / "faults.csv").write_text("\n".join(lines))
    return folder / "faults.csv"


def test_a_machine_takes_the_place_that_has_been_empty_longest(tmp_path):
    path = trace(tmp_path, 3, "# a comment", "2000,remove,m0", "1000,remove,m2", "3000,add,x")
    later = [Change(0.5, 2, False), Change(1.0, 0, False), Change(1.5, 2, True)]
    assert list(parse_faults(f"{path},0.5").changes[3:]) == later


def test_the_spot_trace_has_the_losses_that_its_authors_count(shared_data):
    changes = parse_faults(shared_data / "spot_p3.csv").changes
    assert sum(not change.is_up for change in changes) == 167
    assert max(change.slot for change in changes) == 31


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "has no line"),
        (b"time,event,machine\n", "has no line"),
        (b"0,add,a\n5,remove,b", "line 2: 'b' is removed, but is not up"),
        (b"0,add,a\n5,add,a", "line 2: 'a' is added, but is up already"),
        (b"0,add,a\n5,rem", "line 2"),
        (b"0,add,a\n5,remove,a,b", "line 2"),
        (b"nan,add,a", "line 1"),
        (b"-1,add,a", "line 1"),
        (b"0;add;a", "line 1"),
        (bytes(range(128, 256)), "line 1"),
    ],
)
def test_a_damaged_trace_gets_one_line(tmp_path, content, words):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"t\.csv.*{words}"):
        solve_lasso(F, B, GAMMA, faults=tmp_path / "t.csv")


def test_a_simulated_round_takes_what_the_machines_that_are_up_need(tmp_path):
    events = ["20000,add,x", "20000,add,y", "40000,remove,m0", "40000,remove,x", "40000,remove,y"]
    pool = Simulator((1, 4), delay="work:0.001,0", faults=trace(tmp_path, 2, *events))
    columns, seconds = pool.prepare(F, layout="columns").columns, {}
    while (started := pool.now()) < 50:
        np.testing.assert_allclose(columns.multiply(B[:, None])[:, 0], F.T @ B, atol=1e-9)
        seconds[int(started) // 10] = pool.now() - started
    np.testing.assert_allclose([seconds[0], seconds[2], seconds[4]], [0.32, 0.16, 0.64], rtol=0.02)


@pytest.mark.first_case
@pytest.mark.parametrize("size", [(2, 5), 5])
@pytest.mark.parametrize("delay", ["work:1e-4,1e-4", "exp:0.01"])
@pytest.mark.parametrize(
    "options",
    [{}, {"layout": "rows"}, {"redundancy": 1}, {"algorithm": "admm"}, {"scheme": "uncoded"}],
    ids=str,
)
def test_a_simulated_solve_outlives_its_machines(tmp_path, size, delay, options):
    quiet = Simulator(size, delay=delay)
    solve_lasso(F, B, GAMMA, cluster=quiet, **options)
    events, step = [], 1000 * quiet.now() / 40
    for number in range(0, 30, 2):  # two go at once, and two others come a little later
        events += [f"{step * (number + 1)},remove,m{number + each}" for each in (0, 1)]
        events += [f"{step * (number + 2)},add,m{number + each + 5}" for each in (0, 1)]
    pool = Simulator(size, delay=delay, faults=trace(tmp_path, 5, *events))
    result = solve_lasso(F, B, GAMMA, cluster=pool, **options)
    assert_solves_lasso(result, F, B, GAMMA)
    assert sum(worker.deaths for worker in result.workers) >= 10


@pytest.mark.parametrize("size", [(2, 3), 3])
def test_a_simulated_solve_ends_when_no_machine_will_come(tmp_path, size):
    pool = Simulator(size, delay="exp:1", faults=trace(tmp_path, 3, "1,remove,m0", "1,remove,m1"))
    with pytest.warns(ConvergenceWarning, match="needed 2 workers but had only 1"):
        assert solve_lasso(F, B, GAMMA, cluster=pool).status == "workers_lost"


@pytest.mark.soak
def test_a_local_pool_follows_a_trace_and_can_start_it_again(tmp_path):
    path = trace(tmp_path, 2, "100,add,x", "200,remove,m0")
    with Cluster.local((1, 3), faults=path) as cluster:
        for deaths in (1, 2):
            wait_until(lambda: cluster.status().states == ["lost", "working", "working"])
            assert [slot for _, slot in cluster.status().deaths].count(0) == deaths
            assert len(cluster.pids) == 2
            assert_solves_lasso(solve_lasso(F, B, GAMMA, cluster=cluster), F, B, GAMMA)
            cluster.set_faults(path)


@pytest.mark.first_case
@pytest.mark.parametrize("simulate", [["--simulate"], []])
def test_each_run_of_a_benchmark_meets_the_trace(tmp_path, simulate):
    path = trace(tmp_path, 3, "20,remove,m0")
    flags = ["--workers", "2:3", "--faults", path, "--delay", "shifted:0.1,0.001", "--repeats", 2]
    flags += ["--algorithm", "working-set", "--schemes", "auto", "--report", "r.json", *simulate]
    done = call_cli("bench", "solve", "--rows", 20, "--columns", 90, *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"faults {path.name}" in done.stdout
    assert json.loads((tmp_path / "r.json").read_text())["settings"]["workers"] == "2:3"


def test_faults_need_workers_that_can_be_killed(tmp_path):
    with pytest.raises(InputError, match="local pool"):
        solve_lasso(F, B, GAMMA, faults=trace(tmp_path, 1), listen="127.0.0.1:0")

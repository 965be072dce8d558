import contextlib
import csv
import json
import subprocess

import numpy as np
import pytest

from coded_runtime import Cluster
from coded_runtime.methods import SCHEMES
from tests.support import COMMAND, assert_drawn, free_address, run_cli, running

SMALL = "--rows 30 --columns 60 --share 0.3"


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.soak
def test_measure_then_plan_then_replay(cli, tmp_path):
    code, out, _ = cli(
        "bench latency --workers 2 --delay slow:1,0.1 --rounds 24 --coded-rounds 2 "
        "--trace t.csv --report r.json --csv c.csv --plot p.png"
    )
    assert code == 0
    assert "Worker 0 (local-0) is slow throughout" in out
    assert max(map(len, out.splitlines())) <= 80
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["format"], report["version"]) == ("coded-runtime/bench-latency", 1)
    assert report["environment"]["versions"]["numpy"] == np.__version__
    total = np.array(report["seconds"]["total"])
    assert report["workers"][1]["total"]["p95"] == pytest.approx(np.percentile(total[:, 1], 95))
    assert [r["name"] for r in read_csv(tmp_path / "c.csv")[:2]] == ["local-0", "local-1"]
    assert "# worker_1 is local-1\n" in (tmp_path / "t.csv").read_text()
    assert "\n1 local-1 " in out
    assert [float(r["total_seconds"]) for r in read_csv(tmp_path / "c.csv")] == list(total.flat)
    assert_drawn(tmp_path / "p.png")

    np.save("F.npy", np.eye(12))
    assert cli("plan F.npy --workers 2 --delay trace:t.csv")[0] == 0
    cli("bench latency --workers 2 --delay trace:t.csv --rounds 5 --coded-rounds 0 --report r.json")
    replayed = json.loads((tmp_path / "r.json").read_text())["seconds"]["delay"]
    assert (replayed >= total[:5] - 1e-7).all()


@pytest.mark.soak
def test_latency_of_a_worker_started_by_hand():
    address = free_address()
    with subprocess.Popen([*COMMAND, "worker", "--connect", address]) as worker:
        try:
            done = run_cli("bench", "latency", "--listen", address, "--workers", 1, "--rounds", 5)
        finally:
            worker.kill()
    assert done.returncode == 0
    assert done.stdout.startswith("1 remote worker,")


@pytest.mark.soak
def test_all_schemes_are_reported(cli, tmp_path):
    code, out, _ = cli(f"bench solve {SMALL} --simulate --report r.json --csv c.csv --plot p.png")
    assert code == 0
    assert max(map(len, out.splitlines())) <= 80
    report, rows = json.loads((tmp_path / "r.json").read_text()), read_csv(tmp_path / "c.csv")
    assert [row["scheme"] for row in rows] == 3 * [*SCHEMES, "auto"]
    assert "ignore-stragglers is not exact" in out
    for summary in (each for each in report["schemes"] if each["scheme"] != "ignore-stragglers"):
        median = np.median(
            [float(r["solve_seconds"]) for r in rows if r["scheme"] == summary["scheme"]]
        )
        assert summary["median_seconds"] == median
        assert f"{median:.3f}" in out
    assert_drawn(tmp_path / "p.png")


def test_the_gain_of_each_algorithm_and_scheme_is_split_in_two(cli, tmp_path):
    flags = "--algorithms ista,working-set,metric --schemes uncoded,mds,anchored --repeats 1"
    code, out, _ = cli(f"bench solve {SMALL} --simulate {flags} --csv c.csv --plot p.png")
    rows = read_csv(tmp_path / "c.csv")
    seconds = {(r["algorithm"], r["scheme"]): float(r["solve_seconds"]) for r in rows}
    assert (code, len(seconds)) == (0, 3 + 2 + 2)
    first, uncoded = seconds["ista", "uncoded"], seconds["metric", "uncoded"]
    coded = seconds["metric", "mds"]
    gains = [f"{gain:.2f}" for gain in (first / uncoded, uncoded / coded, first / coded)]
    assert ["metric,", "mds", *gains] in [line.split() for line in out.splitlines()]
    assert_drawn(tmp_path / "p.png")


def test_a_config_goes_to_the_schemes_that_can_use_it(cli, tmp_path):
    cli(f"bench solve {SMALL} --simulate --workers 3 --config 9,21,0 --repeats 1 --report r.json")
    runs = json.loads((tmp_path / "r.json").read_text())["runs"]
    assert [r["scheme"] for r in runs if r["config"] == [9, 21, 0]] == [
        "sequential",
        "anchored",
        "auto",
    ]


@pytest.mark.parametrize(
    ("sweep", "field", "expected"),
    [
        ("workers=3,5", "config", [[0, 30, 0], [0, 0, 0, 30, 0]]),
        ("redundancy=1,2", "spare_workers", [0, 2]),
        ("replies=1,3", "config", [[30, 0, 0, 0], [0, 0, 30, 0]]),
        ("delay=1,3", "solve_seconds", None),
    ],
)
def test_a_sweep_changes_its_setting(cli, tmp_path, sweep, field, expected):
    flags = f"--workers 4 --delay exp:9 --schemes mds --repeats 1 --sweep {sweep}"
    assert cli(f"bench solve {SMALL} --simulate {flags} --report r.json --plot p.svg")[0] == 0
    found = [run[field] for run in json.loads((tmp_path / "r.json").read_text())["runs"]]
    assert found == (expected or pytest.approx([found[0], 3 * found[0]], rel=1e-3))


@pytest.mark.soak
def test_a_users_table_beside_a_hog(cli, tmp_path):
    (tmp_path / "t.csv").write_text("a,y\n-1,3\n1,7\n")
    code, *_ = cli(
        "bench solve t.csv --target y --alpha 0.5 --intercept --workers 2 --hogs 1 --repeats 1 "
        "--csv c.csv"
    )
    assert code == 0
    # x = 1.5 leaves residuals of 0.5, and gamma is 1.
    exact = [row for row in read_csv(tmp_path / "c.csv") if row["scheme"] != "ignore-stragglers"]
    assert [float(row["objective"]) for row in exact] == pytest.approx([1.75] * len(SCHEMES))


def test_a_run_that_stops_short_has_no_time(cli, tmp_path):
    code, out, err = cli(
        f"bench solve {SMALL} --simulate --schemes mds --max-iter 3 --csv c.csv --plot p.svg"
    )
    assert code == 3
    assert ["mds", "0/3", "-", "-", "-", "-"] in [line.split()[:6] for line in out.splitlines()]
    assert "did not converge" in err
    assert {row["solve_seconds"] for row in read_csv(tmp_path / "c.csv")} == {""}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "BENCHMARK"),
        ("latency --rounds 0", "rounds"),
        ("latency --rows 1000000 --columns 1000000", "GB"),
        ("latency --rounds 30000 --trace t.csv", "at most 25000"),
        ("latency --csv missing/c.csv", "does not exist"),
        ("latency --plot p.txt", ".png"),
        ("latency --csv a --trace a", "another output"),
        ("latency --delay trace:t.csv,2 --trace t.csv", "an input"),
        ("latency --hogs 1 --listen 127.0.0.1:5555", "local pool"),
        ("latency --hogs -1", "hogs"),
        ("solve --schemes mds,fast", "'fast' is not a scheme"),
        ("solve --schemes mds,mds", "twice"),
        ("solve --workers 1", "at least 2 workers"),
        ("solve --repeats 0", "repeats"),
        ("solve --delay often", "not a delay"),
        ("solve --spectrum pink", "not a spectrum"),
        ("solve --gamma -1", "gamma"),
        ("solve --target y", "need a file"),
        ("solve F.npy b.npy --rows 3", "generated"),
        ("solve F.npy b.npy --csv b.npy", "an input"),
        ("solve --simulate --hogs 1", "--simulate"),
        ("solve --algorithms fista,quick", "'quick' is not an algorithm"),
        ("solve --algorithm ista --algorithms fista", "not allowed with"),
        ("solve --algorithm metric --schemes anchored", "one layer"),
        ("solve --schemes mds --workers 2 --config 20,100", "can use this config"),
        ("solve --schemes mds --schedule 3:5,full", "can use this schedule"),
        ("solve --config 20,100", "2 entries"),
        ("solve --workers 2 --config 20,100 --sweep workers=2,4", "cannot be swept"),
        ("solve --sweep size=1,2", "not a sweep"),
        ("solve --sweep workers=2,2.5", "whole"),
        ("solve --sweep redundancy=0.5", "at least 1"),
        ("solve --sweep delay=1,2 --delay none", "needs one"),
        ("solve --equal-storage --redundancy 3", "sets the redundancy"),
        ("solve --sweep replies=2 --sweep redundancy=2", "sets the redundancy"),
        ("solve --sweep replies=9", "fewer workers"),
        ("solve --workload cg --loss logistic", "does not go with"),
        ("solve --workload pagerank --schemes gradient-coding", "coded products"),
        ("solve --loss hinge", "loss must be one of"),
        ("solve --delay speeds:t.csv,-1", "at least 0"),
        ("latency --workers all", "--listen"),
        ("plot t.csv --out f.pdf", "no 'format' key"),
        ("plot a.json ./a.json --out f.pdf", "twice"),
    ],
)
def test_bad_input_is_one_line(cli, tmp_path, line, words):
    (tmp_path / "t.csv").write_text("0.001\n")
    code, out, err = cli(f"bench {line}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.soak
def test_latency_compares_the_schemes_and_draws_a_round(cli, tmp_path):
    flags = "--rounds 3 --rows 240 --columns 5 --delay work:2e-4,0+slowdown:2,0"
    code, out, _ = cli(f"bench latency {flags} --round-plot round.png --report r.json")
    assert (code, "A round on all 960 rows" in out) == (0, True)
    assert_drawn(tmp_path / "round.png")
    schemes = json.loads((tmp_path / "r.json").read_text())["schemes"]
    assert [each["scheme"] for each in schemes] == ["uncoded", "mds", "partial"]
    assert schemes[2]["least"] == pytest.approx([960 * 2e-4 / 3.5] * 3)
    assert "parity" in {stretch["kind"] for stretch in schemes[2]["typical"]}
    assert cli("bench latency --scheme-rounds 0 --round-plot round.png")[0] == 2


def test_two_sweeps_form_a_grid_and_say_when_storage_is_free(cli, tmp_path):
    sweeps = "--sweep workers=3,5 --sweep replies=2,4 --schemes uncoded,mds,gradient-coding"
    code, _, err = cli(
        f"bench solve {SMALL} --simulate --repeats 1 {sweeps} --csv c.csv --plot p.png"
    )
    assert (code, "1 of 4 points" in err, "storage looks free" in err) == (0, True, True)
    names = ("swept_workers", "swept_replies", "spare_workers")
    rows = [row for row in read_csv(tmp_path / "c.csv") if row["scheme"] != "uncoded"]
    found = [tuple(float(row[name]) for name in names) for row in rows]
    assert found == [point for point in [(3, 2, 1), (5, 2, 3), (5, 4, 1)] for _ in range(2)]
    assert_drawn(tmp_path / "p.png")


@pytest.mark.parametrize(("workers", "words"), [(2, "only its first 2"), (5, "columns in turn")])
def test_a_trace_that_does_not_fit_the_pool_gets_one_notice(cli, tmp_path, workers, words):
    (tmp_path / "t.csv").write_text("1,2,3\n2,1,1\n")
    flags = f"--simulate --schemes uncoded --workers {workers} --delay speeds:t.csv"
    code, _, err = cli(f"bench solve {SMALL} {flags}")
    assert (code, err.count("\n"), words in err) == (0, 1, True)


@pytest.mark.soak
@pytest.mark.parametrize("flags", ["--workload cg", "--workload pagerank", "--loss logistic"])
def test_other_workloads_take_the_same_steps_under_every_scheme(cli, tmp_path, flags):
    size = "--rows 60" + " --columns 20" * ("pagerank" not in flags)
    assert cli(f"bench solve {size} {flags} --workers 3 --repeats 1 --csv c.csv")[0] == 0
    rows = [row for row in read_csv(tmp_path / "c.csv") if row["scheme"] != "ignore-stragglers"]
    assert {row["scheme"] for row in rows} >= {"uncoded", "mds", "partial", "rateless"}
    assert max(float(row["distance"]) for row in rows) < 1e-3
    assert np.ptp([int(row["rounds"]) for row in rows]) <= 3


@pytest.mark.soak
def test_all_the_workers_of_a_standing_pool_are_measured(cli):
    address = free_address()
    with contextlib.ExitStack() as stack:
        for name in "abc":
            slow = ["--delay", "shifted:0.1,0"] * (name == "c")
            stack.enter_context(running("worker", "--connect", address, "--name", name, *slow))
        Cluster.listen(address, 3).close()  # so that all three have started
        flags = f"--listen {address} --rounds 24 --coded-rounds 0"
        code, out, _ = cli(f"bench latency {flags} --workers all")
    assert (code, out.startswith("3 remote workers")) == (0, True)
    assert "(c) is slow throughout, mostly in its injected delay" in out

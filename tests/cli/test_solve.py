import os
import pty
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

from coded_runtime import __version__
from coded_runtime.cli.main import main
from coded_runtime.io.report import read_report
from tests.support import assert_drawn, run_cli, running

SOLVE = ["solve", "lasso", "F.npy", "b.npy", "--workers", "2"]


def test_fermentation_spectra_on_four_delayed_workers(shared_data, tmp_path):
    files = [shared_data / f"fermentation_{name}.csv" for name in ("spectra", "glucose")]
    flags = "--intercept --gamma 30 --workers 4 --delay exp:0.001 --out x.csv --report run.json"
    done = run_cli("solve", "lasso", *files, *flags.split(), cwd=tmp_path)
    assert done.returncode == 0
    assert "903.664438" in done.stdout
    assert "header of numbers" in done.stderr
    report = read_report(tmp_path / "run.json")
    assert (report["status"], report["nonzeros"]) == ("converged", 8)
    assert report["objective"] == pytest.approx(903.664438, abs=1e-5)
    assert sum(report["rounds"].values()) >= report["iterations"]
    table = pd.read_csv(tmp_path / "x.csv")
    assert table["feature"].iloc[[0, -1]].tolist() == ["428.0", "(intercept)"]
    assert table["coefficient"].tolist() == pytest.approx(
        [*report["x"], report["intercept"]], rel=1e-14
    )


def test_a_table_with_a_target_and_scikit_learns_alpha(lasso):
    table = pd.DataFrame(lasso.F).add_prefix("f").assign(Price=lasso.b + 5)
    table.to_csv("table.csv", sep=";", decimal=",")
    flags = "table.csv --target price --alpha 1e-5 --intercept --workers 1 --tol 1e-10 --out x.npy"
    assert main(["solve", "lasso", *flags.split()]) == 0
    reference = Lasso(1e-5, tol=1e-12, max_iter=10**6).fit(lasso.F, lasso.b + 5)
    np.testing.assert_allclose(np.load("x.npy"), reference.coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [3, -4]),
        ("--l1 1", [2, -3]),
        ("--l2 1", [1.5, -2]),
        ("--lower -1e-1 --upper upper.csv", [2, -0.1]),
        ("--lower -inf --upper 1", [1, -4]),
        ("--simplex --algorithm admm", [1, 0]),
        ("--ball 1", [0.6, -0.8]),
        ("--group-l2 2.5 --groups groups.csv", [1.5, -2]),
    ],
)
def test_qp_flags_against_closed_forms(tmp_path, monkeypatch, flags, expected):
    monkeypatch.chdir(tmp_path)
    for name, text in {"H": "1,0\n0,1", "h": "-3\n4", "upper": "2\ninf", "groups": "7\n7"}.items():
        Path(f"{name}.csv").write_text(text)
    command = f"solve qp H.csv h.csv --workers 1 --tol 1e-12 --out x.npy {flags}"
    assert main(command.split()) == 0
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("F.npy short.npy --gamma 1", "30 rows"),
        ("nan.npy b.npy --gamma 1", "row 2"),
        ("F.npy inf.npy --gamma 1", "row 1"),
        ("F.npy b.npy --gamma -1", "gamma must not be negative"),
        ("F.npy b.npy --gamma nan", "NaN"),
        ("F.npy b.npy --gamma much", "neither a number nor a file"),
        ("F.npy b.npy", "--gamma"),
        ("absent.npy b.npy --gamma 1", "absent.npy"),
        ("F.npy b.npy --gamma 1 --listen tcp://127.0.0.1:PORT", "in use"),
        ("F.npy b.npy --gamma 1 --listen tcp://0.0.0.0:PORT", "keygen"),
        ("F.npy b.npy --gamma 1 --workers -1", "workers"),
        ("F.npy b.npy --gamma 1 --delay exp", "not a delay"),
        ("F.npy b.npy --gamma 1 --config 30,0,0,0 --redundancy 2", "120 coded rows, but has 60"),
        ("F.npy b.npy --gamma 1 --schedule 5-10", "RANK:ITERATIONS"),
        ("F.npy b.npy --gamma 1 --report no/run.json", "no/run.json"),
        ("F.npy b.npy --gamma 1 --report b.npy", "also an input"),
        ("F.npy b.npy --gamma 1 --resume absent.npz", "absent.npz"),
    ],
)
def test_bad_input_gives_one_line_and_loses_nothing(lasso, capsys, command, cause):
    np.save("short.npy", lasso.b[:-2])
    np.save("nan.npy", np.where(np.arange(30)[:, None] == 1, np.nan, lasso.F))
    np.save("inf.npy", lasso.b * np.inf)
    Path("x.csv").write_text("an earlier answer")
    before = psutil.Process().children()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = command.replace("PORT", str(taken.getsockname()[1])).split()
        assert main(["solve", "lasso", *words, "--out", "x.csv"]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert cause in output.err
    assert Path("x.csv").read_text() == "an earlier answer"
    assert psutil.Process().children() == before


def test_running_out_of_iterations_writes_the_best_iterate(lasso, capsys):
    flags = ["--algorithm", "fista", "--max-iter", "3", "--out", "x.npy"]
    assert main([*SOLVE, "--gamma", str(lasso.gamma), *flags]) == 3
    assert "not converged after 3 iterations: relative duality gap" in capsys.readouterr().err
    assert np.load("x.npy").any()


def test_a_schedule_short_of_the_exact_level_says_so(lasso, capsys):
    assert main([*SOLVE, "--gamma", str(lasso.gamma), "--schedule", "3:10,9:20"]) == 0
    assert "the answer is approximate" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--schedule 6:200 --max-iter 20", "raise the iteration limit"),
        ("--schedule 6:20,30:5", "the schedule's last count ran out"),
    ],
)
def test_a_schedule_that_is_cut_short_names_the_limit_that_did_it(lasso, capsys, flags, advice):
    assert main([*SOLVE, "--gamma", str(lasso.gamma), *flags.split()]) == 3
    assert advice in capsys.readouterr().err


def test_a_fallback_and_a_fragile_plan_are_announced(lasso, capsys):
    assert main([*SOLVE, "--gamma", "1", "--scheme", "anchored", "--redundancy", "1"]) == 0
    output = capsys.readouterr()
    assert "no room for a first layer" in output.err
    assert "needs every worker" in output.out


@pytest.mark.usefixtures("lasso")
def test_flags_may_stand_between_the_files_and_a_solution_can_be_piped():
    line = "solve lasso F.npy --gamma 1 b.npy --workers 1 --out /dev/stdout"
    done = run_cli(*line.split())
    assert done.stdout.splitlines() == ["feature,coefficient", *(f"x{i},0.0" for i in range(80))]
    assert "converged" in done.stderr


def test_a_dense_first_layer_that_cannot_fit_is_refused_at_once(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("F.npz", sparse.eye_array(1_000_000, format="csr"))
    assert main(["plan", "F.npz", "--schedule", "500000:20,full", "--delay", "exp:1"]) == 2
    assert "a first layer of 500000 rows is dense" in capsys.readouterr().err


@pytest.mark.parametrize("words", ["lasso F.npy --gamma 1 b.npy", "qp H.npy --simplex --tol 1e-4"])
def test_a_solves_command_line_can_be_planned(lasso, capsys, words):
    np.save("H.npy", lasso.F.T @ lasso.F)
    assert main(["plan", *words.split(), "--delay", "exp:1", "--algorithm", "admm"]) == 0
    assert capsys.readouterr().out.endswith("--algorithm admm\n")


@pytest.mark.soak
def test_a_plan_can_be_followed(lasso, capsys):
    assert (
        main(["plan", "F.npy", "--workers", "5", "--delay", "exp:0.01", "--report", "p.json"]) == 0
    )
    *explanation, advice = capsys.readouterr().out.splitlines()
    assert any(line.endswith("<- chosen") for line in explanation)
    flags = advice.removeprefix("To use it: ").split()
    assert main([*SOLVE, "--gamma", str(lasso.gamma), *flags, "--report", "run.json"]) == 0
    plan, report = pd.read_json("p.json", typ="series"), read_report("run.json")
    assert (report["scheme"], report["config"]) == ("anchored", plan["config"])


def test_a_plan_without_a_delay_measures_one(lasso, capsys):
    assert main(["plan", "F.npy", "b.npy", "--workers", "3"]) == 0
    assert "probe rounds" in capsys.readouterr().out


@pytest.mark.soak
def test_progress_goes_to_a_terminal_and_results_to_standard_output(lasso):
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with running(*SOLVE, "--gamma", lasso.gamma, stderr=terminal, env=environment) as solve:
        os.close(terminal)
        shown = subprocess.run(["cat"], stdin=reader, capture_output=True).stdout
        assert solve.stdout.read().startswith("status     converged")
    os.close(reader)
    assert b"iteration" in shown


@pytest.mark.soak
def test_the_demo_compares_a_coded_run_with_an_uncoded_one(capsys, tmp_path):
    flags = f"--workers 4 --delay exp:0.0002 --round-plot {tmp_path}/round.png"
    assert main(["demo", *flags.split()]) == 0
    out = capsys.readouterr().out
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert re.search(r"(?s)\npartial: .*worker 0 .*#.*\+.*\|\n# plain rows", out)
    assert_drawn(tmp_path / "round.png")
    assert rows["status"] == ["converged"] * 3
    assert rows["scheme"] == ["uncoded", "sequential", "partial"]
    assert rows["algorithm"] == ["fista", "fista", "working-set"]
    first, *others = map(float, rows["objective"])
    assert others == pytest.approx([first, first], rel=2e-6)


@pytest.mark.parametrize(
    "command", ["", "demo", "solve", "solve lasso", "solve qp", "plan", "worker", "keygen"]
)
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert "\n  coded-runtime " in capsys.readouterr().out


def test_version():
    assert run_cli("--version").stdout == f"coded-runtime {__version__}\n"


@pytest.mark.parametrize(
    ("before", "spin"),
    [
        ("", "18"),
        ("os.environ[name] = '25'", "25"),
        ("import numpy", "None"),
    ],
)
def test_the_command_keeps_blas_from_spinning_in_a_process_of_its_own(before, spin):
    code = f"""import os
os.environ.pop(name := "OPENBLAS_THREAD_TIMEOUT", None)
{before}
from coded_runtime.cli.main import main
main([])
print(os.environ.get(name))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == spin

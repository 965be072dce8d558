import json

import numpy as np
import pytest

from coded_runtime import Simulator, solve_lasso
from coded_runtime.cli.main import main
from tests.references import lasso_problem


@pytest.mark.parametrize("shape", ["wide", "tall"])
def test_a_plan_leads_with_what_a_default_solve_does(shape, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    F, b, gamma = lasso_problem(shape)
    np.save("F.npy", F)
    assert main(["plan", "F.npy", "--delay", "exp:0.01", "--report", "p.json"]) == 0
    ours, _, others = capsys.readouterr().out.partition("FISTA")
    result = solve_lasso(F, b, gamma, cluster=Simulator(4))
    assert ours.startswith(f"The default is {result.algorithm}: ")
    assert f"\n{result.scheme}: " in ours
    assert f"{result.storage:.2f} times" in ours
    assert ours.count("\n") > others.count("\n")
    report = json.loads((tmp_path / "p.json").read_text())
    assert report["default_plan"]["config"] == list(result.config)
    assert (report["default"], report["algorithm"]) == (result.algorithm, "fista")


@pytest.mark.first_case
@pytest.mark.parametrize(
    ("delay", "spare"), [("none", 1), ("slow:2,5", 2), ("work:1e-3,0+slowdown:50,0,1", 2)]
)
def test_the_redundancy_is_chosen_from_predicted_times(cli, tmp_path, delay, spare):
    F, b, gamma = lasso_problem("wide")
    np.save("F.npy", F)
    np.save("b.npy", b)
    code, out, _ = cli(f"plan F.npy --delay {delay} --report p.json")
    chosen = json.loads((tmp_path / "p.json").read_text())["chosen"]
    assert (code, chosen["spare_workers"], out.count("<- chosen")) == (0, spare, 1)
    flags = out.partition("For these delays, use: ")[2].partition("\n")[0]
    assert cli(f"solve lasso F.npy b.npy --gamma {gamma} {flags} --report r.json")[0] == 0
    assert json.loads((tmp_path / "r.json").read_text())["spare_workers"] == spare


@pytest.mark.soak
def test_copies_of_rows_are_chosen_from_predicted_times(cli):
    np.save("F.npy", np.random.default_rng(0).standard_normal((900, 5)))
    out = cli("plan F.npy --layout rows --delay work:1e-3,0+slowdown:50,0,1")[1]
    assert "For these delays, use: --workers 4 --layout rows --redundancy 3 " in out

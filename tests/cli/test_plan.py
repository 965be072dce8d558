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

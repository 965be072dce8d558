import json
import runpy

import numpy as np
import pytest

from tests.support import ROOT, assert_drawn


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "scripts/benchmarks")
        return runpy.run_path(str(ROOT / "scripts/benchmarks/paper_examples.py"))


@pytest.mark.parametrize("spectrum", ["gaussian", "decaying"])
def test_the_reference_meets_the_optimality_conditions(script, spectrum):
    F, b, x, *_ = script["make_instance"](spectrum, 0)
    pull = F.T @ (b - F @ x)
    assert abs(pull).max() <= 5 + 1e-8
    np.testing.assert_allclose(pull[x != 0], 5 * np.sign(x[x != 0]))


def test_the_exact_run_is_plain_ista(script):
    instance = F, b, optimum, *_ = script["make_instance"]("gaussian", 0)
    path = script["trace"](instance, "exact", script["Simulator"](4), 1.0, max_iter=50)
    x, step = np.zeros(500), np.linalg.norm(F, 2) ** -2
    for _ in range(50):
        x = x - step * F.T @ (F @ x - b)
        x = np.sign(x) * np.maximum(abs(x) - 5 * step, 0)
    error = np.linalg.norm(x - optimum) / np.linalg.norm(optimum)
    assert path.errors[50] == pytest.approx(error, rel=0.02)  # the solver's step has a margin


@pytest.mark.soak
def test_a_tiny_run_draws_both_figures_and_claims_no_time_it_lacks(script, tmp_path, capsys):
    arguments = ["--seeds", "1", "--max-iter", "40", "--out", str(tmp_path)]
    assert script["main"](arguments) == 0
    for name in ("example1.png", "example2.png"):
        assert_drawn(tmp_path / name, 0.15)  # cheap rounds end early, so their line is short
    report = json.loads((tmp_path / "paper_examples.json").read_text())
    assert report["simulated"]["gaussian"][0]["ratio"] is None
    assert "live, decaying" in report["seed_0"]
    assert "hindsight" in capsys.readouterr().out

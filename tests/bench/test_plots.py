import dataclasses
import math
import subprocess
import sys

import pytest

from coded_runtime import solve_lasso
from coded_runtime.bench.plots import plot_runs, runs_figure
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.runtime.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def solve(share=0.3, **options):
    lasso = generate_lasso(20, 40, share=share)
    return solve_lasso(*lasso, cluster=Simulator(4, delay="exp:1"), **options)


def test_the_figure_names_the_criterion_and_marks_the_switch():
    result = solve(schedule="3:10,20")
    (axes,) = runs_figure({"run": result}).axes
    curve, switch = axes.lines
    assert axes.get_ylabel() == result.criterion
    assert list(curve.get_ydata()[:-1]) == [check.gap for check in result.history]
    assert switch.get_xdata()[0] == result.switches[0].seconds


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: solve(schedule="3:10"), "no exact round"),
        (lambda: solve(share=2), "gap 0 "),
        (lambda: dataclasses.replace(solve(), gap=math.inf, history=()), "gap inf"),
    ],
)
def test_runs_without_a_curve_are_explained(make, words, tmp_path):
    plot_runs({"run": make()}, tmp_path / "run.SVG")
    assert words in (tmp_path / "run.SVG").read_text()


def test_matplotlib_loads_only_to_draw():
    code = "import sys, coded_runtime.cli.bench; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

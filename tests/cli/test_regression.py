"""What solve lasso says of a table, and the flags that it refuses."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coded_runtime.cli.main import main
from coded_runtime.store.matrices import dense


@pytest.fixture
def table(tmp_path, monkeypatch):
    """The feature with the smallest coefficient has the largest effect."""
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(60, 3)) * [0.01, 1000, 1]
    frame = pd.DataFrame(values, columns=["small", "large", "unit"])
    frame["y"] = values @ [100, 0.005, 3]
    frame.to_csv("t.csv", index=False)
    return frame


def solve(flags):
    return main(f"solve lasso {flags} --target y --workers 1".split())


@pytest.mark.parametrize("flags", ["t.csv --alpha 0.01", "t.csv --cv 2", "t.parquet --alpha 0.01"])
def test_the_largest_coefficients_are_ranked_by_effect(table, flags, capsys, monkeypatch):
    if "parquet" in flags:
        table.to_parquet("t.parquet")
        monkeypatch.setattr(dense, "LARGE_ENTRIES", 1)
    assert solve(f"{flags} --standardize") == 0
    assert re.findall(r"(\w+) = ", capsys.readouterr().out) == ["large", "unit", "small"]


@pytest.mark.parametrize(
    ("shift", "flag", "noticed"), [(50, "", True), (50, "--intercept", False), (0, "", False)]
)
def test_a_target_far_from_zero_needs_an_intercept(table, shift, flag, noticed, capsys):
    table.assign(y=table.y - shift).to_csv("t.csv", index=False)
    assert solve(f"t.csv --alpha 0.01 {flag}") == 0
    assert ("--intercept fits one" in capsys.readouterr().err) == noticed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--path --model m.json", "--model holds one fit"),
        ("--alpha 1 --model t.csv", "it is also an input"),
        ("--alpha 1 --model m.json --report m.json", "it is also another output"),
        ("--alpha 1 --model nowhere/m.json", "does not exist"),
        ("--alpha 1 --model m.json --weights unit", "--weights 'unit' holds -"),
    ],
)
def test_refusals(table, flags, message, capsys):
    assert solve(f"t.csv {flags}") == 2
    assert message in capsys.readouterr().err
    assert not Path("m.json").exists()

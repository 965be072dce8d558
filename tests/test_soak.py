"""What the quick run keeps, seen in a pytest of its own."""

import subprocess
import sys

from tests.support import ROOT

SAMPLE = """
import pytest
from tests.soak import examples, soak_except

@pytest.fixture(params="xy")
def fixed(request): ...

@pytest.mark.grid
@pytest.mark.parametrize("seed", soak_except(range(9), [1, 2]))
@pytest.mark.parametrize(("a", "b"), ["pq", "pr", "sq", "sr"])
def test_grid(fixed, a, b, seed): ...

@pytest.mark.parametrize("a", "pq")
@pytest.mark.parametrize("count", [examples(40)] * 2)
def test_whole(a, count): ...

@pytest.mark.soak
def test_long(): ...
"""


def collected(folder, *flags):
    (folder / "test_sample.py").write_text(SAMPLE)
    command = [sys.executable, "-m", "pytest", "-c", "pyproject.toml", "-p", "tests.conftest"]
    listing = subprocess.check_output([*command, "--co", "-q", folder, *flags], cwd=ROOT, text=True)
    return [line.partition("::test_")[2] for line in listing.splitlines() if "::" in line]


def test_a_quick_grid_uses_every_value_and_a_soak_leaves_nothing_out(tmp_path):
    quick, whole = collected(tmp_path), collected(tmp_path, "--soak")
    grid = [name[5:-1].split("-") for name in quick if name.startswith("grid")]
    assert sorted(a + b for _, a, b, _ in grid) == ["pq", "pr", "sq", "sr"]
    assert {case[0] for case in grid} | {case[3] for case in grid} == set("xy12")
    assert [name[:8] for name in quick[4:]] == ["whole[10"] * 4
    assert [name[:8] for name in whole[2 * 4 * 9 :]] == [*["whole[40"] * 4, "long"]

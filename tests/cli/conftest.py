import numpy as np
import pytest

from coded_runtime.bench.problems import generate_lasso
from coded_runtime.cli.main import main


@pytest.fixture
def lasso(tmp_path, monkeypatch):
    """A problem saved as F.npy and b.npy in the working folder."""
    problem = generate_lasso(30, 80)
    np.save(tmp_path / "F.npy", problem.F)
    np.save(tmp_path / "b.npy", problem.b)
    monkeypatch.chdir(tmp_path)
    return problem


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a fresh folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run

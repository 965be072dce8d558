import numpy as np
import pytest

from coded_runtime.bench.problems import generate_lasso


@pytest.fixture
def lasso(tmp_path, monkeypatch):
    """A problem saved as F.npy and b.npy in the working folder."""
    problem = generate_lasso(30, 80)
    np.save(tmp_path / "F.npy", problem.F)
    np.save(tmp_path / "b.npy", problem.b)
    monkeypatch.chdir(tmp_path)
    return problem

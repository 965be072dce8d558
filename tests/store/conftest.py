import numpy as np
import pytest

from coded_runtime import Cluster
from coded_runtime.store.matrices import dense
from coded_runtime.store.sources import files
from coded_runtime.store.sources import source as sources


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    """Every path for large matrices is taken by small ones, in many pieces."""
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 1000)
    monkeypatch.setattr(dense, "_SURVEYED_ENTRIES", 700)
    monkeypatch.setattr(sources, "_PIECE_ENTRIES", 700)
    monkeypatch.setattr(sources, "_EFFICIENT_WRITE", 50)
    monkeypatch.setattr(files, "_MAPPED_ENTRIES", 900)
    monkeypatch.setattr(files, "_WORTH_A_CALL", 20)


@pytest.fixture(scope="module")
def cluster():
    with Cluster.local(4) as started:
        yield started


@pytest.fixture
def data():
    """F has columns of unlike sizes, a constant one, an empty one and one with a far mean."""
    rng = np.random.default_rng(0)
    F = rng.standard_normal((40, 131))
    b = F[:, [3, 60, 130]] @ [3, -2, 2] + 0.1 * rng.standard_normal(40)
    F[:, 5], F[:, 50], F[:, 70] = 1.0, 0.0, 1e-6 * F[:, 70]
    F[:, 100] = 3 + 1e-4 * F[:, 100]
    return F, b

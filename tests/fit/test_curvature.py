"""The linear systems on the face of a group lasso, beside dense solves."""

import numpy as np
import pytest

from coded_runtime.fit.local.curvature import Explicit, Factored
from coded_runtime.fit.penalties.group_lasso import GroupL2
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix


def face_of_groups(size, step, kept, rng):
    """A face on which the prox keeps about the share ``kept`` of each group's length."""
    labels, v = np.arange(size) // 4, rng.standard_normal(size)
    lengths = np.sqrt(np.bincount(labels, v**2))
    g = GroupL2((1 - kept * rng.uniform(0.5, 1, len(lengths))) * lengths / step, labels)
    return g.face(v, step, g.prox(v, step))


def system(face, gram):
    transposed = face.transposed_times(np.eye(len(gram)))
    return np.eye(len(gram)) + transposed @ gram @ transposed.T


def test_the_preconditioner_inverts_the_system_of_a_diagonal_hessian():
    rng = np.random.default_rng(0)
    face, diagonal = face_of_groups(40, 1e4, 1e-3, rng), np.repeat(rng.uniform(1, 9, 10), 4)
    z = rng.standard_normal(40)
    found = face.preconditioner(diagonal)(system(face, np.diag(diagonal)) @ z)
    np.testing.assert_allclose(found, z, atol=1e-8)


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(("kept", "factorisations"), [(1e-6, 0), (0.9, 2)])
def test_a_system_is_factored_only_if_conjugate_gradients_fail(
    factored, kept, factorisations, monkeypatch
):
    rng, size, step = np.random.default_rng(1), 800, 1e6
    A = rng.standard_normal((760, size)) / np.sqrt(760)
    rows = Centred(DenseMatrix(A), np.ones(len(A)), np.zeros(size))
    curvature = Factored(rows) if factored else Explicit(DenseMatrix(A.T @ A))
    face, rhs = face_of_groups(size, step, kept, rng), rng.standard_normal(size)
    calls, cholesky = [], np.linalg.cholesky
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: calls.append(1) or cholesky(a))
    for _ in range(2):
        z = curvature.solve(face, rhs, np.ones(size))
        assert np.linalg.norm(system(face, A.T @ A) @ z - rhs) < 2e-4 * np.linalg.norm(rhs)
    assert len(calls) == factorisations
    assert not curvature.iterated

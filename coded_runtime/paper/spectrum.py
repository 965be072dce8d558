"""The leading singular values and directions of a matrix, without a full SVD."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from coded_runtime.arrays import Array
from coded_runtime.fit.lapack import eigenpairs

_OVERSAMPLING = 10
_POWER_STEPS = 3
_LANCZOS_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Spectrum:
    """The leading part of the singular value decomposition of a factor A, where H = A'A."""

    values: Array
    """Falling singular values."""
    basis: Array
    """Their left singular vectors, as orthonormal columns."""
    lipschitz: float
    """The largest eigenvalue of H, or a little more."""


def from_gram(gram: Array, count: int) -> Spectrum:
    """Find the ``count`` leading singular pairs from A A' itself."""
    size = len(gram)
    count = min(count, size)
    squares, basis = eigenpairs(gram.copy(), size - count, size)
    if len(squares) < count:  # LAPACK's subset driver can come back short on tight clusters
        squares, basis = np.linalg.eigh(gram)
    values = np.sqrt(np.maximum(squares[::-1][:count], 0.0))
    return Spectrum(values, basis[:, ::-1][:, :count], float(values[0]) ** 2)


def from_products(gram: Callable[[Array], Array], size: int, count: int, seed: int) -> Spectrum:
    """Find the ``count`` leading pairs by randomised subspace iteration, from products with A A'.

    The directions need only be roughly right, since any orthogonal choice keeps the last level
    exact.
    """
    width = count + _OVERSAMPLING
    if width >= size:
        return from_gram(gram(np.eye(size)), count)
    rng = np.random.default_rng(seed)
    subspace = rng.standard_normal((size, width))
    for _ in range(_POWER_STEPS):
        subspace = np.linalg.qr(gram(subspace))[0]
    small = from_gram(subspace.T @ gram(subspace), count)
    top = small.lipschitz and _largest_eigenvalue(gram, small.lipschitz, rng.standard_normal(size))
    return Spectrum(small.values, subspace @ small.basis, top)


def _largest_eigenvalue(gram: Callable[[Array], Array], estimate: float, start: Array) -> float:
    """Bound the largest eigenvalue from above, by the Lanczos method.

    On a flat spectrum the subspace's ``estimate`` falls well short, and too long a step would
    diverge.
    """
    # Scaled to about 1, since ARPACK's tolerance turns absolute for tiny eigenvalues.
    operator = LinearOperator(
        (len(start), len(start)), matvec=lambda v: gram(v) / estimate, dtype=np.float64
    )
    try:
        found = eigsh(operator, 1, v0=start, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False)[0]
    except ArpackError:
        found = 2.0
    return max(1.0, float(found)) * estimate * (1 + 10 * _LANCZOS_TOLERANCE)

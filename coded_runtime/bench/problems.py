"""Generated lasso problems with a chosen spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, as_count
from coded_runtime.errors import InputError

SPECTRA = "gaussian, harmonic (1/i), power:P (1/i^P) or geometric:Q (Q^i)"

_NOISE = 0.01


class Lasso(NamedTuple):
    F: Array
    b: Array
    gamma: float


def generate_lasso(
    rows: int, columns: int, spectrum: str = "harmonic", seed: int = 0, share: float = 0.02
) -> Lasso:
    """b is F times a sparse x, plus 1% of noise; gamma is ``share`` of max|F'b|."""
    rng = np.random.default_rng(as_count(seed, "seed"))
    F = generate_matrix(rows, columns, spectrum, rng)
    x = np.zeros(columns)
    support = rng.choice(columns, max(1, min(rows, columns) // 15), replace=False)
    x[support] = rng.standard_normal(len(support))
    b = F @ x
    b += _NOISE * np.sqrt(np.mean(b**2)) * rng.standard_normal(rows)
    return Lasso(F, b, share * float(np.abs(F.T @ b).max()))


def generate_matrix(rows: int, columns: int, spectrum: str, rng: np.random.Generator) -> Array:
    """Independent Gaussian entries, or given singular values between random directions."""
    rank = min(as_count(rows, "rows", 1), as_count(columns, "columns", 1))
    if spectrum == "gaussian":
        return rng.standard_normal((rows, columns))
    values = _singular_values(spectrum, rank)
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in (rows, columns))
    matrix: Array = (left * values) @ right.T
    return matrix


def _singular_values(spectrum: str, rank: int) -> Array:
    name, _, text = ("power:1" if spectrum == "harmonic" else spectrum).partition(":")
    index = np.arange(rank, dtype=np.float64)
    try:
        if name == "power" and 0 <= float(text) < np.inf:
            return (index + 1) ** -float(text)
        if name == "geometric" and 0 < float(text) <= 1:
            return float(text) ** index
    except ValueError:
        pass
    raise InputError(f"{spectrum!r} is not a spectrum; use {SPECTRA}")

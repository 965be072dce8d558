"""Generated problems: lassos with a chosen spectrum, wide or sparse, and graphs of links."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, as_count, pieces
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import Loss

SPECTRA = "gaussian, harmonic (1/i), power:P (1/i^P) or geometric:Q (Q^i)"

_NOISE = 0.01
_LINKS = 10


class Lasso(NamedTuple):
    F: Any
    b: Array
    gamma: float


def generate_lasso(
    rows: int, columns: int, spectrum: str = "harmonic", seed: int = 0, share: float = 0.02
) -> Lasso:
    """Generate a lasso whose b is F times a sparse x, plus 1% of noise.

    Its gamma is ``share`` of max|F'b|.
    """
    rng = np.random.default_rng(as_count(seed, "seed"))
    F = generate_matrix(rows, columns, spectrum, rng)
    x = np.zeros(columns)
    support = rng.choice(columns, max(1, min(rows, columns) // 15), replace=False)
    x[support] = rng.standard_normal(len(support))
    b = F @ x
    b += _NOISE * np.sqrt(np.mean(b**2)) * rng.standard_normal(rows)
    return Lasso(F, b, share * float(np.abs(F.T @ b).max()))


def target_for(loss: Loss, b: Array, seed: int) -> Array:
    """Draw a target that suits a loss, whose linear predictor is ``b`` at unit size."""
    if loss.name == "squared":
        return b
    rng, means = np.random.default_rng([seed, 1]), loss.mean(b / np.sqrt(np.mean(b**2)))
    if loss.binary:
        return (rng.random(len(b)) < means).astype(np.float64)
    if loss.name == "poisson":
        return rng.poisson(means).astype(np.float64)
    return means * rng.exponential(size=len(b))


def sparse_text(documents: int, words: int, seed: int = 0) -> tuple[Any, Array]:
    """Documents of 25 words under Zipf's law as rows of tf-idf, and two classes for them."""
    from scipy import sparse

    rng, chances = np.random.default_rng(seed), np.arange(1, words + 1) ** -1.05
    drawn = rng.choice(words, 25 * documents, p=chances / chances.sum()).astype(np.int32)
    rows = np.arange(len(drawn), dtype=np.int32) // 25
    F: Any = sparse.csr_array((np.ones(len(drawn)), (rows, drawn)), shape=(documents, words))
    F.data *= 1 + np.log((1 + documents) / (1 + np.bincount(F.indices)))[F.indices]
    F.data /= np.repeat(np.sqrt((F * F).sum(axis=1)), np.diff(F.indptr))
    eta = F @ (rng.standard_normal(words) * (rng.random(words) < 0.1))
    return F, 1.0 * (rng.random(documents) < 1 / (1 + np.exp(1 - 4 * eta / eta.std())))


def generate_links(pages: int, seed: int = 0) -> Any:
    """Generate a sparse graph. A page links to near ones, and now and then to a popular one."""
    from scipy import sparse

    rng, sources = (
        np.random.default_rng(as_count(seed, "seed")),
        np.arange(_LINKS * pages) // _LINKS,
    )
    near, popular = sources + rng.integers(1, 20, len(sources)), rng.zipf(1.5, len(sources))
    targets = np.where(rng.random(len(sources)) < 0.9, near, popular) % pages
    places: Any = sources.astype(np.int32), targets.astype(np.int32)
    return sparse.csr_array((np.ones(len(sources)), places), shape=(pages, pages))


def wide_lasso(
    rows: int = 2000,
    columns: int = 50_000,
    seed: int = 0,
    out: Array | None = None,
    weights: int = 100,
) -> Lasso:
    """Generate a wide, dense lasso with correlated columns.

    Neighbouring columns have correlation 0.9, and ten common factors add a variance of 0.25.

    F is written to ``out`` if that is given, which may be a mapped file. ``weights`` of the true
    x are not zero.
    """
    from scipy.signal import lfilter

    rng, correlation, factors = np.random.default_rng(seed), 0.9, 10
    loadings = np.sqrt(0.25 / factors) * rng.standard_normal((factors, columns))
    F = np.empty((rows, columns)) if out is None else out
    for span in pieces(rows, columns):
        fresh = rng.standard_normal(F[span].shape)
        fresh[:, 1:] *= np.sqrt(1 - correlation**2)
        F[span] = lfilter([1.0], [1.0, -correlation], fresh)
        F[span] += rng.standard_normal((len(fresh), factors)) @ loadings
    return _with_target(F, min(weights, columns), 1.0, rng)


def sparse_lasso(
    rows: int = 20_000,
    columns: int = 200_000,
    weights: int = 200,
    seed: int = 0,
    noise: float = 0.1,
) -> Lasso:
    """Generate a sparse lasso, in which one entry in a thousand is a unit Gaussian.

    ``weights`` entries of the true x are not zero.
    """
    from scipy import sparse

    rng, count = np.random.default_rng(seed), rows * columns // 1000
    places = (rng.integers(rows, size=count), rng.integers(columns, size=count))
    indices: Any = tuple(place.astype(np.int32) for place in places)
    F = sparse.csc_array((rng.standard_normal(count), indices), shape=(rows, columns))
    return _with_target(F, weights, noise, rng)


def _with_target(F: Any, weights: int, noise: float, rng: np.random.Generator) -> Lasso:
    x = np.zeros(F.shape[1])
    x[rng.choice(len(x), weights, replace=False)] = rng.standard_normal(weights)
    b = F @ x + noise * rng.standard_normal(F.shape[0])
    return Lasso(F, b, 0.02 * float(np.abs(F.T @ b).max()))


def generate_matrix(rows: int, columns: int, spectrum: str, rng: np.random.Generator) -> Array:
    """Generate a Gaussian matrix, or one with given singular values and random directions."""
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

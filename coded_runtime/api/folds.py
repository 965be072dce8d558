"""Read the ``folds`` of a cross-validation, which say what rows each fold fits and tests."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, as_count
from coded_runtime.errors import InputError
from coded_runtime.fit.cross_validation import Fold


def as_folds(
    folds: Any, weights: Array, classes: Array | None = None, seed: int | None = None
) -> list[Fold]:
    """Check a number of folds, a label for each row, or (train, test) pairs.

    A number of folds shares out the ``classes`` evenly, and shuffles the rows if given a ``seed``.
    """
    rows = len(weights)
    if isinstance(folds, np.ndarray) and not folds.ndim:
        folds = folds.item()
    if isinstance(folds, numbers.Number):
        count = as_count(folds, "folds", 2)
        if count > rows:
            raise InputError(f"{count} folds need as many rows, but there are {rows}")
        strata = np.zeros(rows) if classes is None else classes
        folds = _stratified_folds(count, strata, seed)
    elif seed is not None:
        raise InputError("shuffle goes with a number of folds, not with folds that are given")
    if isinstance(folds, str) or not isinstance(folds, Iterable):
        raise InputError("folds must be a number, a label for each row, or (train, test) pairs")
    plain = isinstance(folds, np.ndarray) and folds.ndim == 1 and folds.dtype.kind in "biu"
    given: Any = folds if plain else list(folds)
    if len(given) and (plain or all(np.isscalar(label) for label in given)):
        if len(given) != rows:
            raise InputError(f"folds has {len(given)} labels, but F has {rows} rows")
        if not plain and (gaps := [row for row, label in enumerate(given) if label != label]):
            raise InputError(f"folds has no label at index {gaps[0]}: it is NaN")
        labels = np.unique(given, return_inverse=True)[1]
        given = [(labels != label, labels == label) for label in range(labels.max() + 1)]
    if not len(given) or any(np.isscalar(pair) or len(pair) != 2 for pair in given):
        raise InputError("folds must be a number, a label for each row, or (train, test) pairs")
    checked = [Fold(_counts(train, rows), _counts(test, rows)) for train, test in given]
    for number, fold in enumerate(checked):
        if not (fold.train.dot(weights) and fold.test.dot(weights)):
            raise InputError(f"fold {number} has no weighted row to fit, or none to test")
    return checked


def _counts(chosen: Any, rows: int) -> Array:
    """How often each row occurs among the ``chosen`` indices."""
    try:
        places = np.arange(rows)[np.asarray(chosen) if len(chosen) else []]
        return np.bincount(places, minlength=rows).astype(np.float64)
    except (IndexError, TypeError, ValueError):
        raise InputError(f"a fold must list rows by their indices, from 0 to {rows - 1}") from None


def group_folds(labels: Array, count: int) -> Indices:
    """Assign each row a fold, keeping equal labels together and the folds about equally large."""
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(sizes) == count:
        return groups
    places, filled = np.empty(len(sizes), dtype=np.intp), np.zeros(count)
    for group in np.argsort(sizes, kind="stable")[::-1]:
        places[group] = filled.argmin()
        filled[places[group]] += sizes[group]
    return places[groups]


def _stratified_folds(count: int, strata: Any, seed: int | None) -> Indices:
    """Assign each row a fold. Without a seed, they are those of KFold and StratifiedKFold."""
    labels, turns = np.empty(len(strata), dtype=np.intp), np.arange(len(strata)) % count
    generator = np.random.default_rng(seed or 0)
    for first in np.sort(np.unique(strata, return_index=True)[1]):
        members = strata == strata[first]
        own, turns = np.split(turns, [members.sum()])
        labels[members] = np.sort(own) if seed is None else generator.permutation(own)
    return labels

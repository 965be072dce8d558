"""Gradient coding: Tandon, Lei, Dimakis and Karampatziakis, arXiv 1612.03301.

To do without any s of L workers, each holds s + 1 consecutive shards of the rows, and sends one
weighted sum of their gradients. This is that paper's cyclic scheme, with random weights.
"""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.paper.schemes import GradientScheme

_LARGEST_FACTOR = 1e6  # a reply's rounding error grows by its factor


class GradientCoding(GradientScheme):
    name = "gradient-coding"

    def shard_weights(self, workers: int, replies: int) -> Array:
        """Put every worker's weights in one subspace, which holds the vector of ones.

        It is the null space of s random constraints, and so has the dimension L - s. Any L - s
        workers' weights span it.
        """
        stragglers = workers - replies
        constraints = np.random.default_rng([workers, replies]).normal(size=(stragglers, workers))
        constraints -= constraints.mean(axis=1, keepdims=True)
        weights = np.eye(workers)
        for worker in range(workers if stragglers else 0):
            shards = (worker + np.arange(stragglers + 1)) % workers
            weights[worker, shards] = np.linalg.svd(constraints[:, shards])[2][-1]
        return weights

    def combination(self, weights: Array) -> Array | None:
        """Find the factors under which every shard counts once."""
        solution = np.linalg.lstsq(weights.T, np.ones(weights.shape[1]), rcond=1e-11)[0]
        factors = np.asarray(solution, np.float64)
        is_last = len(weights) == weights.shape[1]
        is_exact = np.abs(factors @ weights - 1).max() < 1e-8
        return factors if is_last or (is_exact and abs(factors).max() < _LARGEST_FACTOR) else None

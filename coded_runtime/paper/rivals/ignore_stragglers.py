"""Ignoring stragglers, the baseline of Tandon and others, arXiv 1612.03301.

Each worker holds one shard of the rows, and a step uses only the shards that come first. That
stores nothing twice, but it is not exact. The rows of a worker that stays slow are never seen, and
a changing set of stragglers makes the gradient noisy.
"""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.paper.schemes import GradientScheme


class IgnoreStragglers(GradientScheme):
    name = "ignore-stragglers"
    exact = False

    def shard_weights(self, workers: int, replies: int) -> Array:
        return np.eye(workers)

    def combination(self, weights: Array) -> Array:
        """Scale the shards that have come up to the size of the whole."""
        replies, shards = weights.shape
        return np.full(replies, shards / replies)

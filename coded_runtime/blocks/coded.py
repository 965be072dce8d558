"""Layers under the layered code: any l replies give the products of the first l."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.operator import Operator
from coded_runtime.blocks.stored import Round, Shares
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY
from coded_runtime.coding.placement import Parity
from coded_runtime.matrices.matrix import Matrix


class CodedOperator(Operator):
    """Encoded layers on the workers. ``Backend.scatter`` makes one, and stores its ``blocks``."""

    def __init__(
        self, layers: Sequence[Matrix], stacked: bool, parity: Parity | None = None
    ) -> None:
        super().__init__(layers, stacked)
        self.code = LayeredCode([layer.shape[0] for layer in layers], parity=parity)
        self._segments_at = list(itertools.accumulate(map(bool, self.code.config), initial=0))
        self.lowest_level = self._segments_at.index(1)

    def shares(self, layers: Sequence[Matrix]) -> Iterator[Shares]:
        """A segment for each layer that has rows, encoded as it is read."""
        for index, (layer, start) in enumerate(zip(layers, self.input_starts, strict=True)):
            if layer.shape[0]:
                yield Shares(self.code.shares(index, layer), layer.shape[1], start)

    def matvec(self, z: Any, replies: int | None = None) -> list[Array]:
        level = self.code.top_level if replies is None else self._check_level(replies)
        return self._decode(self.blocks.round(z, 0, self._segments_at[level], False), level)

    def stream(self, z: Any, replies: int | None = None) -> Iterator[Array]:
        """Run one round, and yield A_1 z, A_2 z, ... each as soon as it can be decoded."""
        top = self.code.workers if replies is None else self._check_level(replies)
        pending = self.blocks.round(z, 0, self._segments_at[top])
        # Empty layers at the end are known without their replies.
        nothing = np.empty((0, *np.shape(z)[1:]))
        return (
            self._decode(pending, level)[-1] if level <= self.code.top_level else nothing
            for level in range(1, top + 1)
        )

    def _decode(self, pending: Round, level: int) -> list[Array]:
        self._log = pending.log
        while True:
            replies = pending.wait(level)
            recipe = self.code.decoder.recipe(frozenset(replies), level)
            if recipe.amplification <= WANT_ANOTHER_REPLY:
                return recipe.apply(replies)
            # The last reply of all may have come while the recipe was worked out.
            if not pending.wait_for_another() and len(pending.replies) == len(replies):
                return recipe.apply(replies)

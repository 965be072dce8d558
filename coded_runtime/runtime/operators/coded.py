"""Layers under the layered code: any l replies give the products of the first l."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.parts import Parity
from coded_runtime.compat.encoding import CodedOperatorMembers
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.store.matrices.matrix import Matrix


class CodedOperator(Operator, CodedOperatorMembers):
    """Encoded layers on the workers. ``Backend.scatter`` makes one, and stores its ``blocks``."""

    def __init__(
        self,
        layers: Sequence[Matrix],
        stacked: bool,
        parity: Parity | None = None,
        own_first: bool = False,
        *,
        code: LayeredCode | None = None,
    ) -> None:
        """A ``code`` that is made already takes the place of ``parity`` and ``own_first``."""
        super().__init__([layer.shape for layer in layers], stacked)
        heights = [layer.shape[0] for layer in layers]
        self.code = code or LayeredCode(heights, parity=parity, own_first=own_first)
        self._layout = self.code.layout
        self.lowest_level = self._layout.segments[0][0] + 1

    def stream(self, z: Any, replies: int | None = None) -> Iterator[Array]:
        """Run one round, and yield A_1 z, A_2 z, ... each as soon as it can be decoded."""
        top = self.code.workers if replies is None else self._check_level(replies)
        pending = self.blocks._product(z, self._layout, top, True)
        # Empty layers at the end are known without their replies.
        nothing = np.empty((0, *np.shape(z)[1:]))
        return (
            self._decode(pending, level)[-1] if level <= self.code.top_level else nothing
            for level in range(1, top + 1)
        )

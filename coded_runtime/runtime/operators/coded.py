"""Layers under the layered code: any l replies give the products of the first l."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.parts import Parity
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.storage.kept import Shares


class CodedOperator(Operator):
    """Encoded layers on the workers. ``Backend.scatter`` makes one, and stores its ``blocks``."""

    def __init__(
        self,
        layers: Sequence[Matrix],
        stacked: bool,
        parity: Parity | None = None,
        own_first: bool = False,
    ) -> None:
        super().__init__(layers, stacked)
        self._use(LayeredCode([a.shape[0] for a in layers], parity=parity, own_first=own_first))
        self.lowest_level = self._layout.segments[0][0] + 1

    def shares(self, layers: Sequence[Matrix]) -> Iterator[Shares]:
        """The segments of each layer that has rows, encoded as they are read."""
        for index, kind in self._layout.segments:
            layer, start = layers[index], self.input_starts[index]
            pieces = self.code._shares(index, layer, kind)
            yield Shares(pieces, layer.shape[1], start, self.code.parts[index])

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

    def _use(self, code: LayeredCode) -> None:
        self.code, self._layout = code, code._layout

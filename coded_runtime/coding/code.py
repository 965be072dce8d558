"""The layered MDS code: any l of L replies give the products of the first l layers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, all_finite, as_count, as_real
from coded_runtime.coding.budget import as_config, check_feasible, storage, top_level
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Parity, parity_weights, place
from coded_runtime.compat.encoding import CodeMembers
from coded_runtime.errors import InputError


class LayeredCode(CodeMembers):
    """The code for layers A_1, ..., A_L of ``config[i - 1]`` rows each, on L workers.

    Layer i is cut into i stripes and spread by a systematic (L, i) MDS code. Storage meets the
    lower bound for linear codes (Theorems 1 and 2 of the paper). The weights of the parities are
    random, from ``seed``, unless ``parity(stripes, workers)`` gives them. With ``own_first``
    the parities rotate among the workers, so that each holds as many plain rows as any other.

    >>> code = LayeredCode((0, 3, 3, 1), rows_per_worker=3)
    >>> code.coded_rows, code.block_rows
    (12, (3, 3, 3, 3))
    """

    def __init__(
        self,
        config: Iterable[int],
        rows_per_worker: int | None = None,
        *,
        seed: int = 0,
        parity: Parity | None = None,
        own_first: bool = False,
    ) -> None:
        self.config = as_config(config)
        self.workers = len(self.config)
        self.top_level = top_level(self.config)
        self.coded_rows = storage(self.config)
        self.redundancy = self.coded_rows / sum(self.config)
        if rows_per_worker is not None:
            rows = as_count(rows_per_worker, "rows_per_worker", 1)
            limit = f"{self.workers} workers of {rows} rows"
            check_feasible(self.config, rows * self.workers, limit)
        if parity is None:
            parity = partial(parity_weights, seed=as_count(seed, "seed"))
        elif not callable(parity):
            raise InputError("parity must be a function of (stripes, workers) that gives a matrix")
        self.parts, self.loads = place(self.config, parity, own_first)
        self.block_rows = tuple(self.loads[-1])
        self.rows_per_worker = rows_per_worker or max(self.block_rows)
        self.own_first, self.layout = own_first, Layout(self.parts, self.config, own_first)
        self.decoder = self.layout.decoder

    def __repr__(self) -> str:
        return f"LayeredCode({self.config}{', own_first=True' * self.own_first})"

    def decode(self, replies: Mapping[int, Any], level: int | None = None) -> list[Array]:
        """Decode ``[A_1 z, ..., A_l z]`` from l replies, each of which is ``blocks[worker] @ z``.

        With ``level`` below the number of replies, only that many layers are decoded, and the
        spare replies improve their accuracy.
        """
        if not isinstance(replies, Mapping):
            raise InputError("replies must map each worker's index to its product")
        level = len(replies) if level is None else as_count(level, "level")
        if level > len(replies):
            raise InputError(f"level {level} needs {level} replies, but got {len(replies)}")
        checked = {worker: self._check_reply(worker, reply) for worker, reply in replies.items()}
        if len({reply.shape[1:] for reply in checked.values()}) > 1:
            raise InputError("the replies hold different numbers of vectors")
        return self.decoder.recipe(frozenset(checked), level).apply(checked) if level else []

    def _check_reply(self, worker: int, reply: Any) -> Array:
        if as_count(worker, "a worker's index") >= self.workers:
            raise InputError(f"there is no worker {worker}: indices end at {self.workers - 1}")
        values = as_real(reply, f"the reply of worker {worker}").astype(np.float64, copy=False)
        if values.ndim not in (1, 2) or len(values) != self.block_rows[worker]:
            raise InputError(
                f"the reply of worker {worker} has shape {values.shape}, "
                f"but its block has {self.block_rows[worker]} rows"
            )
        if not all_finite(values):
            raise InputError(f"the reply of worker {worker} holds NaN or infinity")
        return values

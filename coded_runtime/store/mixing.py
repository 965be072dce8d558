"""The one encoder of dense values: in memory, in files and on Dask's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from coded_runtime.arrays import CACHED_ENTRIES, Array, pieces
from coded_runtime.store.matrices.matrix import Mixing


def mix(weights: Array, stripes: Array) -> Array:
    """A weighted sum of the ``stripes`` for each row of ``weights``, in the stripes' own shape."""
    runs = stripes.reshape(len(stripes), -1)
    mixed = np.empty((len(weights), runs.shape[1]))
    with np.errstate(all="ignore"):  # whoever stores an overflow refuses it
        for span in pieces(runs.shape[1], min(len(runs), 16), CACHED_ENTRIES):
            np.matmul(weights, runs[:, span], out=mixed[:, span])
    return mixed.reshape(len(weights), *stripes.shape[1:])


def mixed_rows(
    read: Callable[[slice], Array], width: int, mixings: Sequence[Mixing]
) -> Iterator[tuple[int, Array]]:
    """Each holder's rows, a few at a time and in order. ``read`` gives rows of the source."""
    for rows, parity, holders in mixings:
        height = (rows.stop - rows.start) // parity.shape[1]
        starts = range(rows.start, rows.stop, height)
        wanted = [holder is not None for holder in holders[len(starts) :]]
        for span in pieces(height, len(holders) * width):
            stripes = np.empty((len(starts), span.stop - span.start, width))
            for stripe, start in zip(stripes, starts, strict=True):
                stripe[:] = read(slice(start + span.start, start + span.stop))
            coded = [*stripes, *mix(parity, stripes)] if any(wanted) else stripes
            yield from ((h, v) for h, v in zip(holders, coded, strict=False) if h is not None)

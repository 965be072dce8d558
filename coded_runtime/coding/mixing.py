"""Weighted sums of stripes. They make parities, and give lost stripes back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import CACHED_ENTRIES, Array, pieces


def mix(weights: Array, stripes: Array) -> Array:
    """A weighted sum of the dense ``stripes`` for each row of ``weights``, in their own shape."""
    runs = stripes.reshape(len(stripes), -1)
    mixed = np.empty((len(weights), runs.shape[1]))
    with np.errstate(all="ignore"):  # whoever stores an overflow refuses it
        for span in pieces(runs.shape[1], min(len(runs), 16), CACHED_ENTRIES):
            np.matmul(weights, runs[:, span], out=mixed[:, span])
    return mixed.reshape(len(weights), *stripes.shape[1:])


def mix_sparse(weights: Array, stripes: Sequence[Any]) -> Any:
    """One weighted sum of sparse ``stripes``, as a CSR array."""
    from scipy import sparse

    spread = sparse.kron(weights[np.newaxis], sparse.eye_array(stripes[0].shape[0]), format="csr")
    return spread @ sparse.vstack(stripes, format="csr")

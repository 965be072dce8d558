"""Read a programme in OSQP's form: minimise x'Px/2 + q'x under l <= A x <= u."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import is_sparse
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.selection import EmptyArrayError
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.problems import read_matrix, read_vector


def load_qp(path: FilePath) -> dict[str, Any]:
    """Read the arguments of ``solve_qp`` from an .npz or .mat file that holds P, q, A, l and u.

    P may be its upper triangle alone. A limit of 1e20 or more means that there is none.
    """
    name = os.fspath(path)
    if not name.lower().endswith((".npz", ".mat")):
        raise InputError(
            f"{name} is no .npz or .mat file of P, q, A, l and u; give H and h as two files"
        )
    P = _whole(read_matrix(f"{name}:P").values)
    size = P.shape[0]
    if P.shape[1] != size:
        raise InputError(f"{name}: P must be square, but has shape {P.shape}")
    kind: Any = sparse if is_sparse(P) else np
    if not abs(kind.tril(P, -1)).sum():
        P = P + kind.triu(P, 1).T
    found = {"H": P, "h": read_vector(f"{name}:q", length=size)}
    try:
        A = _whole(read_matrix(f"{name}:A").values)
    except EmptyArrayError:
        return found
    A = A.T if A.shape == (size, 1) else A
    if A.shape[1] != size:
        raise InputError(f"{name}: A has {A.shape[1]} columns, but P has {size}")
    low, high = (read_vector(f"{name}:{part}", length=A.shape[0]) for part in "lu")
    return found | {"between": (A, low, high)}


def _whole(values: Any) -> Any:
    return values if is_sparse(values) else np.asarray(values)

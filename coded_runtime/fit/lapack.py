"""Long factorisations that let other threads run, so that the master keeps answering its workers.

SciPy's wrappers hold the GIL for the whole call. NumPy's do not, but it lacks these routines or
copies their input twice. So SciPy's own LAPACK is called through ctypes, which releases the GIL.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from coded_runtime.arrays import Array

_BRIEF = 300  # up to this size a call is over in a millisecond
_WORKSPACE_PER_COLUMN = 80  # LAPACK is fastest with room for a block of up to 64 columns


def pivoted_cholesky(symmetric: Array) -> tuple[Array, Any]:
    """Rows whose upper triangle U has U'U = ``symmetric[order][:, order]``, and ``order``.

    There are as many rows as the rank. The input may be overwritten.
    """
    a, size = _by_column(symmetric.T), len(symmetric)
    pivots, rank = _integers(size), _integers(1)
    _call("dpstrf", b"U", size, a, size, pivots, rank, -1.0, np.empty(2 * size))
    return a[: rank[0]], pivots - 1


def eigenpairs(symmetric: Array, first: int, stop: int) -> tuple[Array, Array]:
    """The rising eigenvalues ``first`` up to ``stop``, and their vectors as columns.

    On tight clusters fewer may come back. The input may be overwritten.
    """
    a, size = _by_column(symmetric.T), len(symmetric)
    found, values = _integers(1), np.empty(size)
    vectors = np.empty((size, stop - first), order="F")
    work, indices = np.empty(_WORKSPACE_PER_COLUMN * size), _integers(10 * size)
    wanted = (0.0, 0.0, first + 1, stop, 0.0)
    results = (found, values, vectors, size, _integers(2 * size))
    space = (work, len(work), indices, len(indices))
    if _call("dsyevr", b"V", b"I", b"L", size, a, size, *wanted, *results, *space):
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values[: found[0]], vectors[:, : found[0]]


def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """Factor a matrix as QR. Return R with Q's reflections below its diagonal, and their scales."""
    a = np.array(matrix, dtype=np.float64, order="F")
    scales, work = np.empty(min(a.shape)), np.empty(_WORKSPACE_PER_COLUMN * a.shape[1])
    _call("dgeqrf", *a.shape, a, len(a), scales, work, len(work))
    return a, scales


def lu_solver(symmetric: Array) -> Callable[[Array], Array]:
    """Factor a matrix, and return a function that solves with it. The input may be overwritten."""
    a, size = _by_column(symmetric.T), len(symmetric)
    if not size:
        return np.copy
    if size <= _BRIEF:
        a, pivots, singular = dgetrf(a, overwrite_a=True)
    else:
        pivots = _integers(size)
        singular = _call("dgetrf", size, size, a, size, pivots)
        pivots -= 1
    if singular:
        raise np.linalg.LinAlgError("the matrix is singular")
    return lambda rhs: np.asarray(dgetrs(a, pivots, rhs)[0])


def _by_column(matrix: Array) -> Array:
    return np.require(matrix, np.float64, ["F_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


def _integers(count: int) -> Any:
    # SciPy can be built with 64-bit LAPACK, whose signatures then name another type.
    return np.zeros(count, np.intc if b" int *" in _routine("dpstrf")[1] else np.int64)


def _call(name: str, *arguments: Any) -> int:
    """Call a LAPACK routine with every argument by address, and return its status."""
    cells = [_cell(argument) for argument in (*arguments, 0)]
    _routine(name)[0](*(ctypes.c_void_p(cell.ctypes.data) for cell in cells))
    if (status := int(cells[-1][0])) < 0:
        raise ValueError(f"LAPACK's {name} refused its argument {-status}")
    return status


def _cell(argument: Any) -> Any:
    if isinstance(argument, int | np.integer):
        return _integers(1) + int(argument)
    return np.asarray(argument)


@functools.cache
def _routine(name: str) -> tuple[Any, bytes]:
    """A function that SciPy exports for Cython, and its C signature."""
    capsule = importlib.import_module("scipy.linalg.cython_lapack").__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address), signature

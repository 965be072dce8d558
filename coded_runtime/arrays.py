"""Array types, and the checks that turn a caller's data into them."""

from __future__ import annotations

import contextlib
import math
import mmap
import numbers
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

from coded_runtime.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Sparse: TypeAlias = "csr_array[np.float64, tuple[int, int]]"
DenseOrSparse: TypeAlias = "NDArray[Any] | Sparse"

# Large arrays are walked in pieces of this many entries, so that temporaries stay small.
PIECE_ENTRIES = 1 << 21
CACHED_ENTRIES = 1 << 16
"""An array of this many entries fits the cache, and BLAS starts no threads for it."""
WIDENED_ENTRIES = 1 << 18
"""How many entries are converted to float64 at a time.

With fewer, the calls would cost as much as the conversion.
"""
FLOAT64 = np.dtype(np.float64)
EPSILON = float(np.finfo(np.float64).eps)

EXACT_BELOW = 1 << 53
"""From here on, float64 rounds whole numbers."""
UNTHREADED_RUN = 1 << 13  # BLAS starts threads for a longer dot product, and they then spin
_FEWEST_LINES = 16
_SCAN_UP_TO = 1024
_SIGN_BYTE = 7 if sys.byteorder == "little" else 0


def is_sparse(value: object) -> TypeGuard[Sparse]:
    """Whether ``value`` is a SciPy sparse array or matrix. Never imports SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def dense(values: Any) -> Array:
    return np.asarray(values.toarray() if is_sparse(values) else values)


def ones(length: int) -> Array:
    """A read-only vector of ones, which takes no memory."""
    return np.broadcast_to(1.0, length)


def all_ones(values: Array) -> bool:
    return bool(((values if values.strides[0] else values[:1]) == 1).all())


def norm(v: Array) -> float:
    return math.sqrt(v.dot(v))


def pieces(length: int, width: int, entries: int = PIECE_ENTRIES) -> list[slice]:
    """Cut ``length`` lines of ``width`` entries into slices of about ``entries`` entries."""
    step = max(1, entries // max(1, width))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def cached_spans(
    shape: tuple[int, ...], by_column: bool, entries: int = CACHED_ENTRIES
) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of tiles that fit the cache, with long runs side by side in memory."""
    lines, length = shape[::-1] if by_column else shape
    for span in pieces(length, min(lines, _FEWEST_LINES), entries):
        for some in pieces(lines, span.stop - span.start, entries):
            yield (span, some) if by_column else (some, span)


def thinly_stored(x: Array) -> Array:
    """Copy a long array that is mostly zeros to memory in which only its other pages take room."""
    if x.size < CACHED_ENTRIES or np.count_nonzero(x) > x.nbytes / mmap.PAGESIZE / 4:
        return x
    pages = mmap.mmap(-1, x.nbytes, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with contextlib.suppress(OSError):
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    copy, places = np.frombuffer(pages).reshape(x.shape), np.nonzero(x)
    copy[places] = x[places]
    return copy


def reuse_freed_tiles() -> None:
    """Make glibc keep freed tiles for reuse.

    It hands freed memory back to the kernel until it has seen a larger block freed.
    """
    np.empty(8 * WIDENED_ENTRIES)


def plainly_finite(floats: bytes, start: int = 0, sign_byte: int = _SIGN_BYTE) -> bool:
    """Test float64 values from byte ``start`` on without NumPy. True means all are finite.

    NaN and infinity have one of two sign bytes, as otherwise only numbers above 1e303 do.
    """
    signs = floats[start + sign_byte :: 8]
    return not (0x7F in signs or 0xFF in signs)


def unthreaded_dot(v: Array, vectors: Array) -> Any:
    """Compute ``v @ vectors`` without BLAS threads, which would spin on a worker's core.

    For a single vector it gives no warning of overflow.
    """
    if vectors.size > UNTHREADED_RUN:
        return np.einsum("i,i...", v, vectors)
    return np.vdot(v, vectors) if vectors.ndim == 1 else v @ vectors


def all_finite(values: NDArray[Any]) -> bool:
    """Compute ``np.isfinite(values).all()``, at a fraction of the cost for small arrays."""
    if values.size <= _SCAN_UP_TO and values.dtype is FLOAT64 and plainly_finite(values.tobytes()):
        return True
    return 0 not in np.isfinite(values).tobytes("A")


def computed(value: Any) -> Any:
    """Compute a Dask array, since NumPy's conversion would drop its mask. Other values pass."""
    dask = sys.modules.get("dask.array")
    return value.compute() if dask is not None and isinstance(value, dask.Array) else value


def as_real(value: Any, name: str) -> NDArray[Any]:
    """View ``value`` as an array of real numbers, without copying one that already is."""
    if np.ma.is_masked(value := computed(value)):
        raise InputError(f"{name} has masked entries; fill or drop them first")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_vector(
    value: Any, name: str, length: int | None = None, reason: str = "", copy: bool = True
) -> Array:
    """Check a finite real vector. A single row or column counts as one."""
    array = as_real(value.toarray() if is_sparse(value) else value, name)
    if array.ndim == 0 or array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise InputError(f"{name} must be a vector, but has shape {array.shape}")
    vector = array.astype(np.float64, copy=copy).ravel()
    if length is not None and len(vector) != length:
        raise InputError(f"{name} has {len(vector)} entries, but {reason or f'needs {length}'}")
    if not all_finite(vector):
        raise not_finite(name, np.flatnonzero(~np.isfinite(vector))[0])
    return vector


def as_number(value: Any, name: str, minimum: float = 0.0, *, strict: bool = False) -> float:
    """Check a finite number of at least ``minimum``, or above it if ``strict``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number < minimum or (strict and number == minimum):
        bound = "above" if strict else "at least"
        raise InputError(f"{name} must be {bound} {minimum:g}, not {number:g}")
    return number


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """Check a whole number of at least ``minimum``."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def not_finite(name: str, *index: Any) -> InputError:
    place = ", ".join(str(int(i)) for i in index)
    return InputError(f"{name} holds NaN or infinity, first at {name}[{place}]")

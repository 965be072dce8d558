"""A matrix in each stored format, beside the same values in float64."""

import numpy as np
from scipy import sparse

from coded_runtime.store.matrices.genotypes import genotype_matrix
from coded_runtime.store.matrices.sparse_intake import sparse_matrix
from coded_runtime.store.sources.bed_source import describe_bed
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.sparse_source import SparseSource

NARROW = ["f4 C", "f4 F", "f2 C", "i1 C", "u1 F", ">i2 C", "u2 F", "b1 C"]
PACKED = ["bed", "bed+", "csr f4", "csc f8", "csr u2"]
KINDS = ["f4 C", "i1 C", "u2 F", *PACKED[:4]]
"""One for each path through the code."""


def write_bed(path, calls):
    """``calls`` are samples by variants, with NaN for a missing one. It goes bit by bit."""
    bits = {2: (0, 0), 1: (0, 1), 0: (1, 1), -1: (1, 0)}
    lines = [
        [bit for call in line for bit in bits[call]] for line in np.nan_to_num(calls, nan=-1).T
    ]
    padded = np.pad(
        lines, ((0, 0), (0, -2 * len(calls) % 8)), constant_values=1
    )  # it must not count
    path.write_bytes(b"\x6c\x1b\x01" + np.packbits(padded, axis=1, bitorder="little").tobytes())


def draw_calls(rng, shape):
    calls = rng.binomial(2, rng.uniform(0.05, 0.9, shape[1]), shape).astype(float)
    calls[:, 1] = 2
    calls[1:][rng.random((shape[0] - 1, shape[1])) < 0.05] = np.nan
    return calls


def filled(calls):
    return np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)


def from_arrays(values, columns=None):
    arrays = values.indptr, values.indices, values.data
    source = SparseSource("X", values.shape, values.format == "csc", arrays)
    return sparse_matrix(source.select(None, columns))


def from_bed(path, samples, variants, **options):
    return genotype_matrix(describe_bed(str(path), Location.of(path), samples, variants), **options)


def make(kind, folder, shape=(61, 131), seed=0):
    """The matrix, its values, a target and a weight for the lasso."""
    rng, (name, _, detail) = np.random.default_rng(seed), kind.partition(" ")
    if name.startswith("bed"):
        write_bed(folder / "g.bed", calls := draw_calls(rng, shape))
        extra = rng.standard_normal((shape[0], 3 * (name == "bed+"))) + 5
        matrix = from_bed(folder / "g.bed", *shape, covariates=extra)
        values = np.hstack([filled(calls), extra])
    elif name in ("csr", "csc"):
        values = (1 + 9 * rng.random(shape)) * (rng.random(shape) < 0.3)
        values[:, 2], values[:, 4], values[3] = 3000 + values[:, 2], 0, values[3] * (shape[0] < 9)
        values[3, 2] = 3000
        matrix = from_arrays(sparse.csr_array(values := values.astype(detail)).asformat(name))
    else:
        values = rng.standard_normal(shape)
        if np.dtype(name).kind == "f":
            values[:, 5], values[:, 7], values[:, 9] = 1, values[:, 7] / 4e3, 3 + values[:, 9] / 999
        elif name == "b1":
            values = values > 0.5
        else:  # its whole range
            values = rng.integers(np.iinfo(name).min, np.iinfo(name).max, shape, endpoint=True)
        matrix = values = np.array(values, name, order=detail)
    values = values.astype(float)
    centred = values - values.mean(axis=0)
    b = centred[:, [0, 6, -1]] @ [3, -2, 2] / centred[:, 0].std() + rng.standard_normal(shape[0])
    return matrix, values, b, 0.1 * np.abs(centred.T @ b).max()

"""Read MATLAB files up to version 7.

SciPy's reader trusts the type codes in a file, and a damaged one can crash the interpreter. So a
child process, this module run as a script, loads the variable and saves it in NumPy's format.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from coded_runtime.arrays import is_sparse
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.stored import read_named
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import Source, damage_reported
from coded_runtime.io.table import Table

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical", "sparse")


def read_matlab(source: Source, options: ReadOptions, wanted: Wanted) -> Table:
    """Read one numeric variable, dense or sparse."""
    with damage_reported(source, "MATLAB"):
        listing = scipy.io.whosmat(str(source.path), appendmat=False)
        kinds = {name: kind for name, _, kind in listing}
        shapes = {
            name: tuple(map(int, shape))
            for name, shape, kind in listing
            if kind.startswith(_NUMERIC_CLASSES) and not name.startswith("__")
        }
        if listing and not shapes:
            raise InputError(
                f"{source.name} holds no numeric variable; "
                "take the numbers out of its structs, cells or tables and save them again"
            )

        def load(name: str) -> Any:
            # A logical variable may be sparse too. The listing has no count of entries, but
            # a lone variable has at least those that fill its file.
            if kinds[name] in ("sparse", "logical"):
                entries = source.path.stat().st_size // 12 if len(listing) == 1 else 0
                check_sparse(source.name, shapes[name], entries)
            else:
                check_dense(source.name, shapes[name])
            values = _load_in_child(source.path, name)
            if is_sparse(values):
                check_sparse(source.name, shapes[name], values.nnz)
            return values

        return read_named(source, shapes, load, options, wanted)


def _load_in_child(path: Path, name: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", __name__, str(path), name, folder]
        child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if child.returncode:
            said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(said or f"the reader crashed on {name!r}")
        if Path(folder, "sparse.npz").exists():
            return scipy.sparse.load_npz(Path(folder, "sparse.npz"))
        return np.load(Path(folder, "dense.npy"), allow_pickle=False)


def _convert(path: str, name: str, folder: str) -> None:
    values: Any = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if is_sparse(values):
        scipy.sparse.save_npz(Path(folder, "sparse.npz"), values, compressed=False)
    else:
        np.save(Path(folder, "dense.npy"), values, allow_pickle=False)


if __name__ == "__main__":
    _convert(*sys.argv[1:])

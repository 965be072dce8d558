"""Read MATLAB files up to version 7.

SciPy's reader trusts the type codes in a file, and a damaged one can crash the interpreter. So a
child process, this module run as a script, loads a variable and saves it in NumPy's format.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
import scipy.io
import scipy.sparse

from coded_runtime.arrays import is_sparse
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.selection import long_axes, read_named
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.names import matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Table
from coded_runtime.store.sources.locations import damage_reported

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical", "sparse")


def read_matlab(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """Read one numeric variable or field of a struct, dense or sparse."""
    with damage_reported(source.name, "MATLAB"), tempfile.TemporaryDirectory() as folder:
        listing = _variables(source)
        kinds = {name: kind for name, _, kind in listing}
        shapes = {
            name: tuple(map(int, shape))
            for name, shape, kind in listing
            if kind.startswith(_NUMERIC_CLASSES) and not name.startswith("__")
        }
        saved: dict[str, Path] = {}
        if _needs_structs(source, shapes, options, wanted):
            for name in (name for name, kind in kinds.items() if kind == "struct"):
                saved |= _save_in_child(source.path, name, folder)
            shapes |= {name: _load(path, "r").shape for name, path in saved.items()}
        if listing and not shapes:
            raise InputError(
                f"{source.name} holds no numeric variable or field; "
                "take the numbers out of its cells or tables and save them again"
            )

        def load(name: str) -> Any:
            # A logical variable may be sparse too. The listing has no count of entries, but
            # a lone variable has at least those that fill its file.
            if kinds.get(name) in ("sparse", "logical"):
                entries = source.path.stat().st_size // 12 if len(listing) == 1 else 0
                check_sparse(source.name, shapes[name], entries)
            elif name not in saved or saved[name].suffix == ".npy":
                check_dense(source.name, shapes[name])
            values = _load(saved.get(name) or _save_in_child(source.path, name, folder)[name])
            if is_sparse(values):
                check_sparse(source.name, shapes[name], values.nnz)
            return values

        return read_named(source, shapes, load, options, wanted)


def _variables(source: InputFile) -> list[tuple[str, Any, str]]:
    """List each variable's name, shape and class.

    Objects such as strings and tables get no shape.
    """
    with suppress(TypeError):
        return list(scipy.io.whosmat(str(source.path), appendmat=False))
    # SciPy fails on the shape of an object, so it is shown the variables one at a time.
    listing: list[tuple[str, Any, str]] = []
    with source.open() as file:
        for name, variable in _split_variables(file):
            try:
                listing += scipy.io.whosmat(cast(Any, variable))
            except TypeError:
                listing.append((name, (), "object"))
    return listing


def _split_variables(file: Any) -> Any:
    matlab: Any = scipy.io.matlab
    # Older releases of SciPy have this function only in a private module.
    return (matlab if hasattr(matlab, "varmats_from_mat") else matlab._mio5).varmats_from_mat(file)


def _needs_structs(
    source: InputFile, shapes: dict[str, tuple[int, ...]], options: ReadOptions, wanted: Wanted
) -> bool:
    """Whether to look inside structs.

    They often hold only settings, so plain variables are tried first.
    """
    asked = [name for name in (source.part, options.variable, wanted.target) if name]
    if any(not name.isdecimal() and not matches(name, list(shapes)) for name in asked):
        return True
    return (1 if wanted.vector else 2) not in map(long_axes, shapes.values())


def _save_in_child(path: Path, name: str, parent: str) -> dict[str, Path]:
    """Have a child process save the variable ``name``, or each of its numeric fields, and return
    the files.
    """
    folder = tempfile.mkdtemp(dir=parent)
    command = [sys.executable, "-P", "-m", __name__, str(path), name, folder]
    child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said or f"the reader crashed on {name!r}")
    names = Path(folder, "names").read_text("utf-8").splitlines()
    return {field: next(Path(folder).glob(f"{i}.*")) for i, field in enumerate(names)}


def _load(path: Path, mmap_mode: Any = None) -> Any:
    if path.suffix == ".npz":
        return scipy.sparse.load_npz(path)
    return np.load(path, mmap_mode, allow_pickle=False)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if is_sparse(value) or value.dtype.kind in "biufc":
        yield name, value
    elif type(value) is np.ndarray and value.size == 1:
        for field in value.dtype.names or ():
            yield from _arrays(f"{name}.{field}", value[field].item())


def _convert(path: str, name: str, folder: str) -> None:
    variable = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    arrays = dict(_arrays(name, variable))
    for i, values in enumerate(arrays.values()):
        if is_sparse(values):
            scipy.sparse.save_npz(Path(folder, f"{i}.npz"), values, compressed=False)
        else:
            np.save(Path(folder, f"{i}.npy"), values, allow_pickle=False)
    Path(folder, "names").write_text("\n".join(arrays), "utf-8")


if __name__ == "__main__":
    _convert(*sys.argv[1:])

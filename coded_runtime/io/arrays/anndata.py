"""Read AnnData from HDF5 or Zarr: its matrix, the names in var, and the columns of obs."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.arrays.array_trees import Tree
from coded_runtime.io.arrays.selection import as_table, find_array, read_named
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.names import as_position, find_name, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted, refuse_transposing
from coded_runtime.io.table import Frame, Table, annotated, as_texts
from coded_runtime.store.sources.locations import damage_reported

logger = logging.getLogger(__name__)


def read_tree(tree: Tree, options: ReadOptions, wanted: Wanted) -> Table | Frame:
    """Read a tree as AnnData if it is that, and otherwise as named arrays.

    If only a column of obs is wanted, the result is the frame obs, with that column as its target.
    """
    frames = (tree.items.get(name) for name in ("obs", "var"))
    if all(frame is not None and "_index" in frame.attrs for frame in frames):
        try:
            require("anndata.io", "anndata", "reading its names and labels")
        except InputError as error:
            logger.warning("%s is read as plain arrays; %s", tree.source.name, error)
        else:
            if table := _read_anndata(tree, options, wanted):
                return table
    return read_named(tree.source, tree.shapes, tree.load, options, wanted, tree.coordinates)


def _read_anndata(tree: Tree, options: ReadOptions, wanted: Wanted) -> Table | Frame | None:
    """Read X, a layer or a column of obs.

    Return None if the user names an array that has no row for each cell.
    """
    source, obs = tree.source, _frame(tree, "obs")
    refuse_transposing(source.name, options)
    target = wanted.target or (source.part if wanted.vector else None)
    if target is not None:
        found = matches(target, obs.names[1:]) or matches(
            target.removeprefix("obs/"), obs.names[1:]
        )
        obs = replace(obs, target=found[0] + 1 if len(found) == 1 else None)
    elif wanted.vector or wanted.with_target:
        obs = replace(obs, target=_only_target(obs))
    if wanted.vector and obs.target is not None:
        return obs
    choice = source.part or options.variable or "X"
    if choice == "X" and "X" not in tree.shapes:
        raise InputError(f"{source.name} has no X; name a layer, as in {source.name}:NAME")
    name = find_array(source, "raw/X" if choice == "raw" else choice, list(tree.shapes))
    home = name.partition("/")[0]
    if len(tree.shapes[name]) != 2 or home not in ("X", "layers", "raw", "obsm"):
        return None
    var = None if home == "obsm" else _frame(tree, "raw/var" if home == "raw" else "var")
    if tree.shapes[name] != (obs.rows, var.rows if var else tree.shapes[name][1]):
        raise InputError(f"{source.name} is damaged: {name} does not fit its obs and var")
    names = as_texts(var.column(0)) if var else None
    if obs.target is not None:
        wanted = replace(wanted, target=None)
    elif target and as_position(target, tree.shapes[name][1]) is None:
        if target in tree.shapes:
            return None
        find_name(source.name, "column", target, [*obs.names, *(names or ())])
    return annotated(as_table(source.name, tree.load(name), options, wanted, names), obs)


def _only_target(obs: Frame) -> int:
    if len(obs.names) != 2:
        known = f"; its obs has {listed(obs.names[1:])}" if obs.names[1:] else ""
        raise InputError(
            f"{obs.file} needs a target: name it with --target, or give a second file{known}"
        )
    logger.warning("%s: the target is %r, the only column of obs", obs.file, obs.names[1])
    return 1


def _frame(tree: Tree, path: str) -> Frame:
    """Open obs or var as a frame, whose first column is the index."""
    group, file = tree.items[path], tree.source.name
    read_element = require("anndata.io", "anndata", f"reading {file}").read_elem
    fields = as_texts([group.attrs["_index"], *group.attrs["column-order"]])
    index = group[fields[0]]
    if not hasattr(index, "shape"):  # it may have gaps, or be of categories
        index = index["values" if "values" in index else "codes"]
    check_sparse(file, index.shape, 0)

    def column(field: str) -> Any:
        for name, item in tree.items.items():
            if name.startswith(f"{path}/") and getattr(item, "shape", None):
                check_dense(file, item.shape)
                tree.format.locate(item)
        # Before anndata 0.8, only the whole frame knows its categories.
        whole = group.attrs.get("encoding-version") == "0.1.0" and field != fields[0]
        values = np.asarray(read_element(group)[field] if whole else read_element(group[field]))
        if values.shape != index.shape:
            raise ValueError(f"{path}/{field} does not fit its index")
        return values

    def read(places: Sequence[int]) -> list[Any]:
        with damage_reported(tree.source.name, "AnnData"):
            return [column(fields[place]) for place in places]

    names = ["" if fields[0] == "_index" else fields[0], *fields[1:]]
    return Frame(file, index.shape[0], names, read, label=0, keys=[0])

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
from coded_runtime.io.names import as_position, find_name, listed, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted, refuse_transposing
from coded_runtime.io.table import Declared, Frame, Table, annotated, as_texts
from coded_runtime.io.tables.columnar import frame_grid
from coded_runtime.io.tables.features import as_numbers
from coded_runtime.store.sources.locations import damage_reported

logger = logging.getLogger(__name__)

_DECLARED = {
    "categorical": Declared.CATEGORIES,
    "string-array": Declared.TEXT,
    "nullable-string-array": Declared.TEXT,
}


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
    choice = source.part or options.variable or _fitted_layer(tree, wanted)
    beside = f"obsm/{choice.removeprefix('obsm/')}"
    if choice not in tree.shapes and beside in tree.items and "_index" in tree.items[beside].attrs:
        frame = _frame(tree, beside)
        values = as_numbers(frame_grid(frame, (), range(1, len(frame.names)))).values
        if frame.rows != obs.rows:
            raise InputError(f"{source.name} is damaged: {beside} does not fit its obs")
        return _with_obs(beside, values, frame.names[1:], obs, options, wanted)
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
    if obs.target is None and target and as_position(target, tree.shapes[name][1]) is None:
        if target in tree.shapes:
            return None
        find_name(source.name, "column", target, [*obs.names, *(names or ())])
    table = _with_obs(name, tree.load(name), names, obs, options, wanted)
    return replace(table, ids=_ids(var)) if var and names and len({*names}) < len(names) else table


def _with_obs(
    part: str,
    values: Any,
    names: list[str] | None,
    obs: Frame,
    options: ReadOptions,
    wanted: Wanted,
) -> Table:
    wanted = wanted if obs.target is None else replace(wanted, target=None)
    table = as_table(obs.file, values, options, wanted, names)
    return annotated(replace(table, schema=replace(table.schema, part=part)), obs)


def _fitted_layer(tree: Tree, wanted: Wanted) -> str:
    """The matrix to read if the user names none. For a model, no other may stand in for its own."""
    part = wanted.receiver.part if wanted.receiver else None
    if part is None or part.partition("/")[0] not in ("layers", "raw", "obsm"):
        return "X"
    if part not in tree.items:
        file = tree.source.name
        raise InputError(
            f"{file} lacks {quoted(part)}, which the model was fitted on; "
            f"if another matrix holds the same values, name it, as in {file}:X"
        )
    return part


def _ids(var: Frame) -> list[str] | None:
    """The first column of var whose text differs for every gene, as gene_ids does."""
    for place in sorted(var.declared.keys() - {0}):
        if len(set(ids := as_texts(var.column(place)))) == var.rows:
            return ids
    return None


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
    kinds = enumerate(_DECLARED.get(group[field].attrs.get("encoding-type")) for field in fields)
    declared = {place: kind for place, kind in kinds if kind}
    return Frame(file, index.shape[0], names, read, label=0, keys=[0], declared=declared)

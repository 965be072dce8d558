"""Join genotypes to a phenotype and covariates, under the usual rules for text and gaps."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import dense
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.plink import DeferredGenotypes
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.genetics.samples import SampleTable, read_sample_table
from coded_runtime.io.names import column_argument, find_name, listed, matches, quoted
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.schema import Encoding
from coded_runtime.io.table import Annotated, Frame, Table
from coded_runtime.io.tables.cell_grid import CellGrid, as_word
from coded_runtime.io.tables.features import as_samples
from coded_runtime.io.tables.kinds import Kind, read_column

logger = logging.getLogger(__name__)

_FEWEST_ALIKE = 10  # fewer values may agree by chance


def read_study(
    bed: Annotated,
    path: FilePath | None,
    target: str | None,
    options: ReadOptions,
    aside: Mapping[str, str],
    labels: Collection[str],
) -> Table:
    """Build a table of the variants and then the covariates.

    Without a ``path``, the phenotype is that of the .fam file.
    """
    fam = fam_table(bed.frame)
    phenotypes = fam if path is None else read_sample_table(path, fam.frame, options)
    covariates = None
    if options.covariates is not None:
        covariates = read_sample_table(options.covariates, fam.frame, options)
    tables = [table for table in (covariates, phenotypes, fam) if table]
    found = {role: _find(tables, name) for role, name in aside.items()}
    place = _target(phenotypes, target, found.values())
    vector, binary = _phenotype(phenotypes, place, fam.frame, options)
    columns = {}
    for role, (table, column) in found.items():
        grid = replace(table.grid([column]), categorical=frozenset([0] * (role in labels)))
        columns[role] = read_column(grid, 0)
    taken = [column for table, column in found.values() if table is covariates]
    # One file may hold the phenotype and the covariates.
    if covariates and covariates.frame.file == phenotypes.frame.file:
        taken.append(place)
    elif covariates and (name := vector.name(0)):
        taken += matches(name, covariates.frame.names)
    if covariates:
        taken += _copies_of(phenotypes.grid([place]), covariates, taken, options)
    features = _covariates(bed, covariates, taken, options) or replace(vector, features=[])
    _check_gaps(features, fam.frame, options)
    return _joined(bed, as_samples(features, vector, columns, replace(options, binary=binary)))


def fam_table(fam: Frame) -> SampleTable:
    """The .fam file as a table of phenotypes."""
    return SampleTable(fam, np.arange(fam.rows), np.arange(fam.rows) + 1)


def _find(tables: list[SampleTable], name: str) -> tuple[SampleTable, int]:
    """Find a column in the first file that has its name. A number refers to the first file."""
    table = next((table for table in tables if matches(name, table.frame.names)), tables[0])
    return table, find_name(table.frame.file, "column", name, table.frame.names)


def _target(table: SampleTable, name: str | None, taken: Collection[Any]) -> int:
    file, names = table.frame.file, table.frame.names
    if name is not None:
        if (place := find_name(file, "column", name, names)) not in table.data:
            raise InputError(f"{file}: the target, column {place + 1}, holds the samples' ids")
        return place
    free = [c for c in table.data if not any(t is table and c == own for t, own in taken)]
    if not free:
        raise InputError(f"{file} has no column of phenotypes")
    if free[1:]:
        known = f" ({listed([names[place] for place in free], 3)})" * any(names)
        raise InputError(
            f"{file} has {len(free)} phenotypes{known}; "
            f"choose one, as in --target {column_argument(free[0], names)}"
        )
    return free[0]


def _phenotype(
    table: SampleTable, place: int, fam: Frame, options: ReadOptions
) -> tuple[CellGrid, bool]:
    """Read the phenotype's column, and tell whether it is to be taken as two classes."""
    grid = replace(table.grid([place]), target=0)
    values = grid.values[:, 0]
    known = set(values[~np.isnan(values)].tolist())
    # To PLINK, 1 is a control, 2 is a case, and 0 is then a gap.
    coded = bool(table.frame.keys) and known - {0} == {1, 2} and not options.counts
    if coded or (table.frame is fam and known == {0}):
        values[values == 0] = as_word(0)
    if read_column(grid, 0).kind == Kind.EMPTY:
        hint = "; give a file of phenotypes" * (table.frame is fam)
        raise InputError(f"{grid.file} has no phenotype for any sample{hint}")
    _check_gaps(grid, fam, options)
    return grid, options.binary or coded


def _copies_of(
    phenotype: CellGrid, table: SampleTable, taken: list[int], options: ReadOptions
) -> list[int]:
    """Find the covariates that are the phenotype itself, as ``plink2 --write-covar`` adds it."""
    places = [place for place in table.data if place not in taken]
    places = [
        p for p in places if not any(matches(n, [table.frame.names[p]]) for n in options.ignore)
    ]
    if not places:
        return []
    grid, target, copies = table.grid(places), read_column(phenotype, 0).values, []
    for column, place in enumerate(places):
        values = read_column(grid, column).values
        known = ~np.isnan(values + target)
        # PLINK writes six digits, and its cases are 2 where another file's are 1.
        shift = values[known].min() - target[known].min() if known.sum() > _FEWEST_ALIKE else 2
        if abs(shift) < 2 and np.allclose(values[known] - round(shift), target[known], atol=0):
            name = quoted(covariate_names(table)[place])
            logger.warning("%s: %s is the target itself, and is left out", grid.file, name)
            copies.append(place)
    return copies


def _covariates(
    bed: Table, table: SampleTable | None, taken: list[int], options: ReadOptions
) -> CellGrid | None:
    if table is None:
        if options.categorical:
            raise InputError(f"{bed.file} holds genotypes; --categorical names a covariate")
        return None
    file, names = table.frame.file, table.frame.names
    left_out = getattr(bed.values, "whole", bed.values.shape)[1] - bed.columns
    ignored = [name for name in options.ignore if matches(name, names)]
    if len(ignored) + left_out < len(set(options.ignore)):
        unknown = [name for name in options.ignore if name not in ignored]
        raise InputError(f"not all of {listed(unknown)} are variants, or columns of {file}")
    dropped = {*taken, *(find_name(file, "column", name, names) for name in ignored)}
    if not (places := [place for place in table.data if place not in dropped]):
        return None
    coded = {find_name(file, "column", name, names) for name in options.categorical}
    return replace(
        table.grid(places),
        names=[covariate_names(table)[place] for place in places],
        categorical=frozenset(i for i, place in enumerate(places) if place in coded),
    )


def covariate_names(table: SampleTable) -> list[str]:
    """The names of a table's columns. Unnamed covariates are COV1, COV2 and so on, as in PLINK."""
    numbers = {place: number for number, place in enumerate(table.data, 1)}
    return [name or f"COV{numbers.get(place, 0)}" for place, name in enumerate(table.frame.names)]


def _check_gaps(grid: CellGrid, fam: Frame, options: ReadOptions) -> None:
    for feature in () if options.missing else grid.features:
        column = read_column(grid, feature)
        if (
            column.kind not in (Kind.MALFORMED, Kind.EMPTY)
            and (gaps := np.isnan(column.values)).any()
        ):
            raise InputError(
                f"{grid.file}: {column.title} has no value for {gaps.sum():,} of {len(gaps):,} "
                f"samples, first for {quoted(fam.column(1)[gaps.argmax()])}; pass --missing mean"
            )


def _joined(bed: Table, covariates: Table) -> Table:
    genotypes: Any = bed.values
    if not isinstance(genotypes, DeferredGenotypes):
        if covariates.kept is not None or covariates.columns:
            raise InputError(
                f"{bed.file} is encoded as a whole, so it takes no covariates and needs a "
                "phenotype for every sample; solve from the .bed file"
            )
        schema = replace(covariates.schema, columns=tuple(map(Encoding, bed.names or ())) or None)
        return replace(covariates, values=genotypes, names=bed.names, places=None, schema=schema)
    extra = dense(covariates.values) if covariates.columns else None
    matrix: Any = replace(genotypes, rows=covariates.kept, covariates=extra).matrix()
    variants = bed.schema.columns or ()
    if genotypes.fill:
        means = matrix.plain_moments.means.tolist()
        variants = tuple(replace(v, fill=mean) for v, mean in zip(variants, means, strict=False))
    columns = (*variants, *(covariates.schema.columns or ()))
    return replace(
        covariates,
        file=bed.file,
        values=matrix,
        names=[*(bed.names or ()), *(covariates.names or ())],
        places=[
            *(bed.places or ()),
            *range(genotypes.whole[1], genotypes.whole[1] + len(columns) - len(variants)),
        ],
        schema=replace(covariates.schema, columns=columns, label=bed.schema.label),
    )

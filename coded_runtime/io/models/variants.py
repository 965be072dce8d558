"""Pass PLINK genotypes through a model. A file may count either allele of a variant."""

from __future__ import annotations

import logging
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import pieces
from coded_runtime.errors import InputError
from coded_runtime.io.genetics.samples import read_sample_table
from coded_runtime.io.genetics.study import covariate_names, fam_table
from coded_runtime.io.models.fitted import Fit
from coded_runtime.io.models.matching import Header, Request, match_columns
from coded_runtime.io.models.prediction import Accumulator
from coded_runtime.io.names import listed, matches, quoted
from coded_runtime.io.options import DEFAULTS
from coded_runtime.io.schema import Encoding
from coded_runtime.io.table import Annotated
from coded_runtime.io.tables.cell_grid import CellGrid, as_word
from coded_runtime.store.matrices.genotypes import open_genotypes

logger = logging.getLogger(__name__)

_UNKNOWN_ALLELES = ("0", ".")


def read_genotypes(fit: Fit, bed: Annotated, request: Request) -> Accumulator:
    """Sum the linear predictors of a .bed file, reading only variants with a coefficient."""
    genotypes: Any = bed.values
    fam, options = fam_table(bed.frame), request.options
    fit, used, swapped = _matched_variants(fit, bed)
    tables, names = [fam], [fam.frame.names]
    if options.covariates is not None:
        tables.append(read_sample_table(options.covariates, fam.frame, options))
        names.append(covariate_names(tables[-1]))
    beside = [(fam, 1), *((table, place) for table in tables for place in table.data)]
    titles = [names[table is not fam][place] for table, place in beside]
    if lacking := [c.name for c in fit.columns[len(used) :] if not matches(c.name, titles)]:
        hint = "; give the covariates with --covariates" * (options.covariates is None)
        raise InputError(f"{bed.file} lacks {listed(lacking)}, which the model needs{hint}")
    header = Header(bed.file, [*(c.name for c in fit.columns[: len(used)]), *titles], len(used))
    sums = Accumulator(fit, header, match_columns(fit, header, replace(request, options=DEFAULTS)))
    sums.labels = fam.frame.column(1)
    source = open_genotypes(genotypes.description)
    for span in pieces(len(used), bed.rows):
        counts = source.take(slice(0, bed.rows), used[span])
        tile = CellGrid.of_array(bed.file, np.where(swapped[span], 2 - counts, counts))
        sums.add(0, np.arange(span.start, span.stop), tile)
    for place in sums.needed[sums.needed >= len(used)].tolist():
        table, column = beside[place - len(used)]
        grid = table.grid([column])
        if place == sums.match.target and sorted(fit.classes or ()) == ["1", "2"]:
            grid.values[grid.values == 0] = as_word(0)
        sums.add(0, np.array([place]), grid)
    return sums


def _matched_variants(fit: Fit, bed: Annotated) -> tuple[Fit, Any, Any]:
    """Return the fit without its unused variants, the places of the others in the file, and which
    have swapped alleles.
    """
    if not any(column.name for column in fit.columns):
        raise InputError(f"the model names no variants to find in {bed.file}")
    theirs = defaultdict(list)
    for place, variant in enumerate(bed.schema.columns or ()):
        theirs[variant.name].append((place, variant))
    starts = np.cumsum([0, *(column.features for column in fit.columns)])
    weights = np.split(fit.coefficients, starts[1:-1])
    variants, others, lacking = [], [], []
    for i, column in enumerate(fit.columns):
        if column.form != "genotype" and column.name not in theirs:
            others.append(i)
        elif weights[i].any() and column.name not in theirs:
            lacking.append(column.name)
        elif weights[i].any():
            variants.append((i, *_find(bed.file, column, theirs[column.name])))
    if lacking:
        raise InputError(
            f"{bed.file} lacks the variant(s) {listed(lacking)}, which the model needs"
        )
    if any(fit.columns[i].form != "genotype" for i, _, _ in variants):
        logger.warning("the model names no alleles, so those of %s are counted unchecked", bed.file)
    if not variants and not others:  # a fit needs a column, though its coefficient is 0
        idle = replace(fit.schema, columns=(Encoding((bed.names or [""])[0], fill=0.0),))
        return (
            replace(fit, coefficients=0 * fit.coefficients[:1], schema=idle),
            np.array([0]),
            np.array([False]),
        )
    kept = [*(i for i, _, _ in variants), *others]
    fit = replace(
        fit,
        coefficients=np.concatenate([weights[i] for i in kept]),
        schema=replace(fit.schema, columns=tuple(fit.columns[i] for i in kept)),
    )
    found = np.array([each[1:] for each in variants], dtype=np.intp).reshape(-1, 2)
    return fit, found[:, 0], found[:, 1].astype(bool)


def _find(file: str, ours: Encoding, named: list[tuple[int, Encoding]]) -> tuple[int, bool]:
    """Find the variant with the model's name and alleles, and among several, its position.

    Return its place, and whether its alleles are swapped.
    """
    ranked = sorted(
        (-_agreement(ours, variant, swapped), variant.id != ours.id, swapped, place)
        for place, variant in named
        for swapped in (False, True)
    )
    best = {each[3] for each in ranked if each[:2] == ranked[0][:2]}
    if ranked[0][0] > 0:
        raise InputError(
            f"{file}: {quoted(ours.name)} has the alleles {_alleles(named[0][1])}, but those of "
            f"the model are {_alleles(ours)}"
        )
    if len(best) > 1:
        raise InputError(f"{file} has {len(best)} variants named {quoted(ours.name)}")
    return ranked[0][3], ranked[0][2]


def _agreement(ours: Encoding, theirs: Encoding, swapped: bool) -> int:
    """Count the alleles that agree, or return -1 if one differs.

    The alleles 0 and . are unknown, and are skipped.
    """
    pairs = zip(ours.levels, theirs.levels[::-1] if swapped else theirs.levels, strict=False)
    known = [a == b for a, b in pairs if a not in _UNKNOWN_ALLELES and b not in _UNKNOWN_ALLELES]
    return len(known) if all(known) else -1


def _alleles(variant: Encoding) -> str:
    return "/".join(map(str, variant.levels[::-1]))

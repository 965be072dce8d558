"""Read PLINK 1 genotypes: a .bed file, with its variants in a .bim and its samples in a .fam."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.deferred import Deferred
from coded_runtime.io.input_files import InputFile, open_input
from coded_runtime.io.names import find_name, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted, refuse_transposing
from coded_runtime.io.schema import Encoding, Schema
from coded_runtime.io.table import PLINK_IDS, Annotated, Frame
from coded_runtime.io.text import as_text
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.bed_source import MAGIC, describe_bed
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.urls import is_url

logger = logging.getLogger(__name__)

PHENOTYPE = "PHENOTYPE"

_PROBED_VARIANTS = 256
_POSITION = re.compile(r"-?\d+(\.\d*)?([eE]\+?\d+)?")


@dataclass(frozen=True, kw_only=True)
class DeferredGenotypes(Deferred):
    """The genotypes of a .bed file. Its ``description`` is that of all samples and variants."""

    description: Description
    fill: bool
    covariates: Array | None = None

    def matrix(self) -> Matrix:
        from coded_runtime.store.matrices.genotypes import genotype_matrix

        chosen: Any = {"rows": self.rows, "columns": self.columns, "covariates": self.covariates}
        return genotype_matrix(self.description, fill=self.fill, **chosen)


def read_bed(source: InputFile, options: ReadOptions, wanted: Wanted) -> Annotated:
    """Describe a .bed file.

    The result's frame has the ids and phenotype of the .fam file, and its schema the alleles.
    """
    file, location = source.name, source.location()
    refuse_transposing(file, options)
    if wanted.vector:
        raise InputError(f"{file} holds genotypes and no vector")
    if not source.head().startswith(MAGIC):
        raise InputError(
            f"{file} is not a PLINK 1 file by variant; write one with plink --make-bed"
        )
    rows = [(cells[0], cells[1], cells[5]) for cells in _records(file, ".fam", options)]
    families, people, phenotypes = map(list, zip(*rows, strict=True))
    fam = Frame.of(
        _companion(file, ".fam"),
        dict(zip([*PLINK_IDS, PHENOTYPE], (families, people, phenotypes), strict=True)),
    )
    variants = _variants(file, options)
    _check_size(source, len(rows), len(variants))
    names = [variant.name for variant in variants]
    # The other names may be those of covariates.
    ignored = (name for name in options.ignore if not options.covariates or matches(name, names))
    dropped = {find_name(file, "variant", name, names) for name in ignored}
    kept = [place for place in range(len(names)) if place not in dropped]
    values: Any = DeferredGenotypes(
        name=file,
        whole=(len(rows), len(names)),
        dtype=np.dtype(np.uint8),
        description=describe_bed(file, location, len(rows), len(names)),
        fill=options.missing == "mean",
    )
    return Annotated(
        file,
        values[:, kept] if dropped else values,
        [names[place] for place in kept],
        places=kept,
        schema=Schema(tuple(variants[place] for place in kept), label=PLINK_IDS[1]),
        frame=replace(fam, label=1, keys=(0, 1)),
    )


def companions(file: str) -> list[str]:
    """The .bim and .fam files that are read with a .bed file. Any other file has none."""
    return [
        _companion(file, suffix) for suffix in (".bim", ".fam") if file.lower().endswith(".bed")
    ]


def _companion(file: str, suffix: str) -> str:
    stem, own = os.path.splitext(file)
    return stem + (suffix.upper() if own.isupper() else suffix)


def _records(file: str, suffix: str, options: ReadOptions) -> Iterator[list[str]]:
    """Yield the six fields of each line of a .bim or .fam file.

    A .bim may omit the third, the genetic distance, and a .fam may have more, which are not used.
    """
    path, width = _companion(file, suffix), 0
    if not (is_url(path) or os.path.exists(path)):
        raise InputError(f"{file} needs {path} beside it")
    with open_input(path) as source:
        for number, line in as_text(source, options.encoding).lines():
            cells = line.split()
            if '"' in line:
                cells = [cell.strip('"') for cell in cells]
            if cells[0].startswith("#") or (not width and cells[:2] == PLINK_IDS):
                continue
            short = suffix == ".bim" and len(cells) == 5 and line.count("\t") < 5
            width = width or (5 if short else max(6, len(cells)) if suffix == ".fam" else 6)
            if len(cells) != width:
                raise InputError(
                    f"{path}, row {number} has {len(cells)} column(s), but needs {width} with "
                    "spaces or tabs between them"
                )
            if suffix == ".bim" and not _POSITION.fullmatch(cells[-3]):
                raise InputError(f"{path}, row {number}: {quoted(cells[-3])} is not a position")
            yield cells
    if not width:
        raise InputError(f"{path} holds no rows")


def _variants(file: str, options: ReadOptions) -> tuple[Encoding, ...]:
    variants, positions, unnamed = [], [], 0
    pairs: dict[tuple[str, str], tuple[str, str]] = {}
    for chromosome, name, *_, position, counted, other in _records(file, ".bim", options):
        unnamed += name == "."
        alleles = pairs.setdefault((other, counted), (other, counted))
        positions.append(place := f"{chromosome}:{position}")
        own = place if name == "." or position.startswith("-") else None
        variants.append(Encoding(place if name == "." else name, "genotype", alleles, id=own))
    counts = Counter(variant.name for variant in variants)
    for at in (at for at, variant in enumerate(variants) if counts[variant.name] > 1):
        variants[at] = replace(variants[at], id=positions[at])
    if unnamed:
        logger.warning(
            "%s: %d variant(s) have no id, and are named CHROMOSOME:POSITION", file, unnamed
        )
    return tuple(variants)


def _check_size(source: InputFile, samples: int, variants: int) -> None:
    length, size = -(-samples // 4), source.size
    if size != (needed := len(MAGIC) + length * variants):
        raise InputError(
            f"{source.name} has {size:,} bytes, but {samples:,} samples of {variants:,} variants "
            f"take {needed:,}; it is cut, or the .fam or .bim file is cut or not its own"
        )
    # The size cannot tell of a few lost lines, but the unused end of each variant can.
    with source.open() as file:
        ends = set()
        for variant in range(1, 1 + min(variants, _PROBED_VARIANTS) * bool(samples % 4)):
            file.seek(len(MAGIC) + variant * length - 1)
            ends.add(file.read(1)[0] >> 2 * (samples % 4))
    if len(ends) > 1:
        raise InputError(
            f"{source.name} holds more samples than the {samples:,} of its .fam file; if that is "
            "whole, write both again with plink --make-bed"
        )

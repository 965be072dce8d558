"""Write the coefficients of variants in the form that ``plink --score`` takes."""

from __future__ import annotations

import logging
from collections import Counter

from coded_runtime.arrays import Array
from coded_runtime.io.atomic import FilePath, atomic_write
from coded_runtime.io.names import listed
from coded_runtime.io.schema import Schema

logger = logging.getLogger(__name__)


def write_score(path: FilePath, schema: Schema, x: Array) -> None:
    """Write a line for each variant with a coefficient: its id, its counted allele and that
    coefficient.
    """
    variants = [column for column in schema.columns or () if column.form == "genotype"]
    used = [pair for pair in zip(variants, x.tolist(), strict=False) if pair[1]]
    counts = Counter(variant.name for variant in variants)
    if shared := [variant.name for variant, _ in used if counts[variant.name] > 1]:
        logger.warning("%s: PLINK needs ids that differ, but %s repeat", path, listed(shared))
    unknown = (v for v, _ in used if v.id and (":-" in v.id or v.id == v.name))
    if skipped := [variant.name for variant in unknown]:
        logger.warning(
            "%s: PLINK skips variants without an id or with a negative position, so its scores "
            "will lack %s; predict has them all",
            *(path, listed(skipped)),
        )
    lines = (f"{variant.name}\t{variant.levels[1]}\t{weight!r}\n" for variant, weight in used)
    with atomic_write(path) as file:
        file.write("".join(lines).encode())

"""Write the coefficients of variants in the form that ``plink --score`` takes."""

from __future__ import annotations

from coded_runtime.arrays import Array
from coded_runtime.io.atomic import FilePath, atomic_write
from coded_runtime.io.schema import Schema


def write_score(path: FilePath, schema: Schema, x: Array) -> None:
    """A line for each variant that counts: its id, its counted allele and its coefficient."""
    lines = (
        f"{column.name}\t{column.levels[1]}\t{weight!r}\n"
        for column, weight in zip(schema.columns or (), x.tolist(), strict=False)
        if weight and column.form == "genotype"
    )
    with atomic_write(path) as file:
        file.write("".join(lines).encode())

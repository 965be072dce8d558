"""What every reader returns."""

from __future__ import annotations

from dataclasses import dataclass

from coded_runtime.arrays import Array, Matrix
from coded_runtime.io.tables.numeric_header import FirstRow


@dataclass(frozen=True)
class Table:
    """The numbers of one file, always in two dimensions, and what else it told."""

    file: str
    values: Matrix
    names: list[str] | None = None
    # The target, where the file holds one apart from ``values``.
    target: Array | None = None
    # Set while ``values`` starts with a row that may yet turn out to be a header.
    first_row: FirstRow | None = None
    row_labels: list[str] | None = None
    # The first blank row among the data: in a single column it may be a missing value.
    blank_row: int | None = None

    @property
    def rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])

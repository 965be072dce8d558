"""What a fit leaves behind: coefficients, a loss, and the columns that they belong to."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from coded_runtime.arrays import Array, all_finite
from coded_runtime.errors import InputError
from coded_runtime.io.schema import Encoding, Schema
from coded_runtime.losses.loss import Loss


@dataclass(frozen=True, eq=False)
class Fit:
    coefficients: Array = field(repr=False)
    """One for each feature, in the order of the columns and their levels."""
    intercept: float
    loss: Loss
    schema: Schema = field(repr=False)
    offset: str | None = None
    """The name of a column that is added to the linear predictor."""

    def __post_init__(self) -> None:
        if not all_finite(self.coefficients + 0 * self.intercept):
            raise InputError("the coefficients and the intercept of a model must be finite")
        count, features = len(self.coefficients), sum(column.features for column in self.columns)
        if count != features or not count:
            raise InputError(f"there are {count} coefficients for {features} features")

    @cached_property
    def columns(self) -> tuple[Encoding, ...]:
        """Those that a table must have."""
        columns = self.schema.columns
        return (Encoding(""),) * len(self.coefficients) if columns is None else columns

    @property
    def classes(self) -> tuple[str, str] | None:
        """The target's values that count as 0 and 1."""
        return self.schema.classes or (("0", "1") if self.loss.binary else None)

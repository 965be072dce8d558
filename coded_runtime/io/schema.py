"""How a file's columns became features, so that new rows can be given the same ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

Form: TypeAlias = Literal["number", "yes-no", "pair", "categories", "genotype"]


@dataclass(frozen=True)
class Encoding:
    """How one column becomes features.

    Categories give a feature for each level, and any other form gives one.
    """

    name: str
    """The column's name, which is empty if it has none."""
    form: Form = "number"
    levels: tuple[str | None, ...] = ()
    """A column of two values has those that were read as 0 and 1, and a genotype has the other
    allele and the counted one. Among categories, None is the level of gaps."""
    fill: float | None = None
    """What a gap puts into each feature, unless gaps are a level. None if they were not filled."""
    id: str | None = None
    """What tells it from another of the same name: a gene's id, or a variant's position."""
    declared: bool = False
    """Whether its levels came from a format with real nulls, in which the text NA is a level."""

    @property
    def is_number(self) -> bool:
        return self.form in ("number", "genotype")

    @property
    def features(self) -> int:
        return len(self.levels) if self.form == "categories" else 1


@dataclass(frozen=True)
class Schema:
    """How a file's columns became features and a target, so that new rows can be read alike."""

    columns: tuple[Encoding, ...] | None = None
    """None if each feature is a column of numbers, with no name and no fill."""
    target: str | None = None
    classes: tuple[str, ...] | None = None
    """The target's values that were read as 0, 1 and so on."""
    label: str | None = None
    """The name of the column of row labels."""
    first_index: int | None = None
    """The index of the first feature in an svmlight file."""
    part: str | None = None
    """The array, the layer or the sheet that was read, if the file can hold several."""

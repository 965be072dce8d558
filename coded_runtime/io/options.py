"""The settings that decide what a file leaves open."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from coded_runtime.errors import InputError
from coded_runtime.store.matrices.dense import is_large

# As a delimiter, a space stands for any run of spaces and tabs.
BLANKS = " "
MISSING = ("drop", "mean")


@dataclass(frozen=True)
class ReadOptions:
    """How to read users' files. ``None`` leaves a choice to the file's content."""

    header: bool | None = None
    index_column: bool | None = None
    ignore: tuple[str, ...] = ()
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None
    one_hot: bool = False
    missing: str | None = None
    keep_summaries: bool = False
    categorical: tuple[str, ...] = ()
    # The target is two classes, to be read as 0 and 1 whatever they are.
    binary: bool = False
    # The class that is 1. By default it is the yes, or the later of the two.
    positive: str | None = None
    # The target counts something, so 0, 1 and 2 are not PLINK's codes.
    counts: bool = False
    # The matrix's file has a column for each sample.
    samples_in_columns: bool = False
    # The file of covariates that goes with PLINK genotypes.
    covariates: str | None = None
    # A large sparse .npz or MATLAB 7.3 matrix stays on its disk, and so is no SciPy array.
    stream: bool = field(default=False, compare=False)
    # The workers are to read the matrix, so it stays in its file even if it is small.
    for_workers: bool = field(default=False, compare=False)
    for_hosts: bool = field(default=False, compare=False)
    """Whether workers on other machines may read it, so that the master should make no pass."""
    # The target is any number of classes, to be read as 0, 1, 2, ... in their sorted order.
    multiclass: bool = False

    def leaves_on_disk(self, shape: Sequence[int]) -> bool:
        """Whether a dense matrix of this shape is to stay in its file."""
        return is_large(shape) or (self.for_workers and min(shape) > 1)

    def __post_init__(self) -> None:
        if self.skip_rows < 0:
            raise InputError(f"--skip-rows must be at least 0, not {self.skip_rows}")
        if self.missing not in (None, *MISSING):
            raise InputError(f"--missing must be drop or mean, not {self.missing!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if (mark := self.delimiter) is not None and (
            len(mark) != 1 or mark.isalnum() or mark in '"\r\n.+-'
        ):
            raise InputError(
                "--delimiter must be tab, space or one character that is no part of a number, "
                f"not {mark!r}"
            )
        if self.encoding is not None:
            try:
                "0".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown; examples are utf-8, cp1252, cp932"
                ) from None


DEFAULTS = ReadOptions()


class Receiver(Protocol):
    """Takes a file's columns unchecked, and chooses among them itself, as a prediction does."""

    target: str | None
    """The name of the array to read as the target, if the file has named arrays."""

    part: str | None
    """The array, layer or sheet to read, unless the user names another."""

    def spelt_columns(self, names: list[str] | None, first_row: list[str]) -> Collection[int]:
        """Choose the columns whose cells are also kept as they are spelt."""

    def take(self, grid: Any) -> None:
        """Take some rows of a long table.

        The last rows do not come here, but are returned by the reader.
        """


@dataclass(frozen=True)
class Wanted:
    """What the caller expects of a file, which often decides how it is read."""

    vector: bool = False
    target: str | None = None
    allow_infinity: bool = False
    # Rows are samples, so a table may have categories, gaps and summary rows.
    samples: bool = False
    # The target must be in this file, since no other was given.
    with_target: bool = False
    receiver: Receiver | None = None
    # Columns that will be taken from the features, as weights are.
    aside: tuple[str, ...] = ()
    # Those of them that hold labels, which are kept as they are spelt.
    labels: tuple[str, ...] = ()


def before_transposing(options: ReadOptions, wanted: Wanted) -> tuple[ReadOptions, Wanted]:
    """The settings for reading a table that will be transposed, and so does not yet have the named
    columns.
    """
    if not options.samples_in_columns:
        return options, wanted
    return replace(options, ignore=(), categorical=()), Wanted(samples=wanted.samples)


def refuse_transposing(file: str, options: ReadOptions) -> None:
    """Refuse --samples-in-columns for a format that defines what its samples are."""
    if options.samples_in_columns:
        raise InputError(
            f"the format of {file} tells what its samples are; drop --samples-in-columns"
        )


def refuse_covariates(file: str, options: ReadOptions) -> None:
    if options.covariates is not None:
        raise InputError(f"--covariates goes with PLINK genotypes, which {file} does not hold")

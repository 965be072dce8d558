"""The settings that decide what a file leaves open."""

from __future__ import annotations

from dataclasses import dataclass

from coded_runtime.errors import InputError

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


@dataclass(frozen=True)
class Wanted:
    """What the caller expects of a file, which often settles how to read it."""

    vector: bool = False
    target: str | None = None
    allow_infinity: bool = False
    # Rows are samples, so a table may have categories, gaps and summary rows.
    samples: bool = False
    # No other file holds the target.
    with_target: bool = False

"""The flags that say how to read a user's file, where that cannot be detected."""

from __future__ import annotations

import argparse

from coded_runtime.cli.cloud_role import add_cloud_role_flag
from coded_runtime.io.options import BLANKS, MISSING, ReadOptions

_MARKS = {"tab": "\t", "\\t": "\t", "space": BLANKS, "comma": ",", "semicolon": ";", "point": "."}


def add_file_options(parser: argparse.ArgumentParser, *, fitting: bool = True) -> None:
    """Add the flags that ``file_options`` reads.

    The flags for text columns and missing values are added only for ``fitting``, since a saved
    model has fixed those choices.
    """
    group = parser.add_argument_group(
        "reading files", "Each is detected where possible; a message says when one is needed."
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds column names",
    )
    group.add_argument(
        "--index-column",
        action=argparse.BooleanOptionalAction,
        help="whether the first column holds row labels",
    )
    group.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="leave out a column, by name or by number from 1; may be repeated",
    )
    add_cloud_role_flag(group)
    if fitting:
        _add_encoding_flags(group)
    else:
        parser.set_defaults(one_hot=False, categorical=[], missing=None)
    group.add_argument(
        "--samples-in-columns",
        action="store_true",
        help="turn a matrix whose file has a row for each feature, as genes by cells do",
    )
    group.add_argument(
        "--keep-summaries", action="store_true", help="fit rows that look like totals or means"
    )
    group.add_argument(
        "--skip-rows", type=int, default=0, metavar="N", help="skip the matrix file's first N rows"
    )
    group.add_argument(
        "--delimiter",
        type=_mark,
        metavar="MARK",
        help="comma, semicolon, tab, space or any one character",
    )
    group.add_argument("--decimal", type=_mark, metavar="MARK", help="point or comma")
    group.add_argument("--encoding", metavar="NAME", help="a text encoding, such as cp1251")
    group.add_argument(
        "--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1"
    )
    group.add_argument(
        "--variable",
        metavar="NAME",
        help="the array in a .mat, .npz, HDF5 or Zarr file, or a layer",
    )


def add_covariates_flag(group: argparse._ActionsContainer) -> None:
    about = "covariates of the samples of PLINK genotypes, which are not penalised"
    group.add_argument("--covariates", metavar="FILE", help=about)


def _add_encoding_flags(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--one-hot", action="store_true", help="turn each category of a text column into a feature"
    )
    group.add_argument(
        "--categorical",
        action="append",
        default=[],
        metavar="COLUMN",
        help="turn each value of this column into a feature, even a number; may be repeated",
    )
    group.add_argument(
        "--missing",
        choices=MISSING,
        help="drop the rows that have gaps, or fill each gap with its feature's mean",
    )


def file_options(args: argparse.Namespace) -> ReadOptions:
    """Check the parsed flags and gather them."""
    read_on = getattr(args, "read_on", "master")  # a command without the flag reads it all itself
    return ReadOptions(
        header=args.header,
        index_column=args.index_column,
        ignore=tuple(args.ignore),
        skip_rows=args.skip_rows,
        delimiter=args.delimiter,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        variable=args.variable,
        one_hot=args.one_hot,
        missing=args.missing,
        keep_summaries=args.keep_summaries,
        categorical=tuple(args.categorical),
        samples_in_columns=args.samples_in_columns,
        covariates=getattr(args, "covariates", None),
        stream=True,
        for_workers=read_on == "workers",
        for_hosts=bool(getattr(args, "listen", None)) and read_on != "master",
    )


def _mark(text: str) -> str:
    return _MARKS.get(text.lower(), text)

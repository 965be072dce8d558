"""What a fit leaves behind, and its file. Nothing in the file is trusted until it is checked."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.documents import parse_document, write_document
from coded_runtime.io.input_files import open_input
from coded_runtime.io.schema import Encoding, Form, Schema
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import look_up_loss

_KIND, _VERSION = "model", 2

_OPTIONAL = ("id", "declared")
_Fit = TypeVar("_Fit", bound="Fit")


@dataclass(frozen=True, eq=False)
class Fit:
    """The coefficients and the loss of a linear model, and the columns that they belong to."""

    coefficients: Array = field(repr=False)
    """There is one for each feature, in the order of the columns and their levels.

    Under the multinomial loss each is a row with an entry for each class, as is the intercept.
    """
    intercept: float
    loss: Loss
    schema: Schema = field(repr=False)
    offset: str | None = None
    """The name of a column that is added to the linear predictor."""
    unfinished: str | None = None
    """How the fit ended, if it stopped short."""
    exposure: str | None = None
    """The name of a column whose logarithm is added to the linear predictor."""

    def __post_init__(self) -> None:
        classes = (len(self.schema.classes or ()),) if self.loss.predictors > 1 else ()
        if self.coefficients.shape[1:] != classes or np.shape(self.intercept) != classes:
            raise InputError(
                "the coefficients and the intercept do not fit the loss and its classes"
            )
        if len(self.schema.classes or "01") != 2 and not classes:
            raise InputError(
                f"the {self.loss.name} loss cannot have {len(self.classes or ())} classes"
            )
        if not all_finite(self.coefficients + 0 * self.intercept):
            raise InputError("the coefficients and the intercept of a model must be finite")
        count, features = len(self.coefficients), sum(column.features for column in self.columns)
        if count != features or not count:
            raise InputError(f"there are {count} coefficients for {features} features")

    @cached_property
    def columns(self) -> tuple[Encoding, ...]:
        """The columns that a table must have for a prediction."""
        columns = self.schema.columns
        return (Encoding(""),) * len(self.coefficients) if columns is None else columns

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The target's values that count as 0, 1 and so on."""
        return self.schema.classes or (("0", "1") if self.loss.binary else None)


def write_fit(path: FilePath, fit: Fit) -> None:
    """Write a model as versioned JSON."""
    schema = fit.schema
    fields = {
        "loss": fit.loss.name,
        "target": schema.target,
        "classes": schema.classes,
        "offset": fit.offset,
        "exposure": fit.exposure,
        "label": schema.label,
        "first_index": schema.first_index,
        "part": schema.part,
        "columns": schema.columns and [*map(_column_fields, schema.columns)],
        "intercept": fit.intercept,
        "coefficients": fit.coefficients + 0.0,  # no -0.0
    }
    if fit.unfinished:
        fields["unfinished"] = fit.unfinished
    write_document(path, _KIND, _VERSION, fields)


def _column_fields(column: Encoding) -> dict[str, Any]:
    return {key: value for key, value in vars(column).items() if value or key not in _OPTIONAL}


def read_fit(path: FilePath, make: type[_Fit]) -> _Fit:
    """Read a model's file, check every field, and build an instance of ``make``."""
    with open_input(path) as source:
        # A large table given in the model's place is not read to its end.
        if (
            not source.head()
            .removeprefix(b"\xef\xbb\xbf")
            .strip(b"\xff\xfe\0 \t\r\n")
            .startswith(b"{")
        ):
            raise InputError(f"{source.name} is not a model; solve lasso --model writes one")
        fields = parse_document(b"".join(source.chunks()), path, _KIND, _VERSION)
    try:
        coefficients = _list(fields.get("coefficients"), "'coefficients'")
        return make(
            _numbers(coefficients, "each coefficient"),
            _numbers([fields.get("intercept")], "'intercept'")[0],
            look_up_loss(fields.get("loss")),
            _schema(fields),
            _name(fields, "offset"),
            _name(fields, "unfinished"),
            _name(fields, "exposure"),
        )
    except InputError as error:
        raise InputError(f"{path} is not a usable model: {error}") from None


def _schema(fields: Mapping[str, Any]) -> Schema:
    columns, classes, first_index = map(fields.get, ("columns", "classes", "first_index"))
    if first_index is not None and (type(first_index) is not int or first_index not in (0, 1)):
        raise _wrong("'first_index'", "0, 1 or null", first_index)
    if columns is not None:
        columns = tuple(_column(c, i) for i, c in enumerate(_list(columns, "'columns'"), start=1))
    return Schema(
        columns,
        _name(fields, "target"),
        None if classes is None else _classes(classes),
        _name(fields, "label"),
        first_index,
        _name(fields, "part"),
    )


def _column(fields: Any, number: int) -> Encoding:
    if not isinstance(fields, dict):
        raise _wrong(f"column {number}", "an object", fields)
    name, form, levels, fill = map(fields.get, ("name", "form", "levels", "fill"))
    if not isinstance(name, str):
        raise _wrong(f"the name of column {number}", "text", name)
    if form not in get_args(Form):
        raise _wrong(f"the form of column {number}", f"one of {', '.join(get_args(Form))}", form)
    what = f"the levels of column {number}"
    if form == "number":
        if levels:
            raise _wrong(what, "empty", levels)
    elif form == "genotype":
        if [*map(type, _list(levels, what))] != [str, str]:
            raise _wrong(what, "two alleles", levels)
    elif form != "categories":
        _pair(levels, what)
    elif not _are_distinct(_list(levels, what), str | None):
        raise _wrong(what, "one or more different texts", levels)
    fill = None if fill is None else _number(fill, f"the fill of column {number}")
    if not isinstance(declared := fields.get("declared", False), bool):
        raise _wrong(f"'declared' of column {number}", "true or false", declared)
    return Encoding(name, form, tuple(levels or ()), fill, _name(fields, "id"), declared)  # type: ignore[arg-type]


def _pair(value: Any, what: str) -> tuple[str, str]:
    if len(_list(value, what)) != 2 or not _are_distinct(value, str):
        raise _wrong(what, "two different texts", value)
    return value[0], value[1]


def _classes(value: Any) -> tuple[str, ...]:
    if len(_list(value, "'classes'")) < 2 or not _are_distinct(value, str):
        raise _wrong("'classes'", "two different texts, or more", value)
    return tuple(value)


def _numbers(values: list[Any], what: str) -> Any:
    """Numbers, or else equally long lists of them, which have an entry for each class."""
    if values and all(isinstance(row, list) and len(row) == len(values[0]) > 1 for row in values):
        return np.array([[_number(value, what) for value in row] for row in values])
    return np.array([_number(value, what) for value in values])


def _are_distinct(values: list[Any], kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values) and 0 < len(set(values)) == len(values)


def _list(value: Any, what: str) -> list[Any]:
    if not isinstance(value, list):
        raise _wrong(what, "a list", value)
    return value


def _number(value: Any, what: str) -> float:
    if type(value) not in (int, float) or abs(value) > sys.float_info.max:
        raise _wrong(what, "a finite number", value)
    return float(value)


def _name(fields: Mapping[str, Any], key: str) -> str | None:
    value = fields.get(key)
    if value is not None and not (isinstance(value, str) and value):
        raise _wrong(repr(key), "a name or null", value)
    return value


def _wrong(what: str, expected: str, value: Any) -> InputError:
    return InputError(f"{what} must be {expected}, not {reprlib.repr(value):.60}")

"""Delay models from the text of ``--delay``, and to and from their form on the wire."""

from __future__ import annotations

import csv
import dataclasses
import math
import os
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from coded_runtime.arrays import as_count, as_number
from coded_runtime.delays import models
from coded_runtime.delays.models import LONGEST_DELAY, DelayModel, NoDelay, Speeds, Trace
from coded_runtime.errors import InputError

DelaySpec: TypeAlias = str | DelayModel | Callable[[int, int], float] | None

SYNTAX = (
    "none, exp:MEAN, shifted:SHIFT,MEAN, pareto:MINIMUM,SHAPE, slow:COUNT,SECONDS, "
    "burst:CALM_MEAN,BURST_MEAN[,ENTER,LEAVE], work:SHIFT,MEAN (for each row), "
    "trace:FILE[,SCALE] or speeds:FILE[,SECONDS] (for a row of median speed); "
    "any may end in +slowdown:FACTOR,WORKER[,WORKER...]"
)
TRACE_MARK = "# coded-runtime/trace version"
TRACE_VERSION = 1
ROWS_MARK = "# rows of each worker:"

_SLOWDOWN = "+slowdown:"
_MOST_SLOWDOWNS = 8
_LARGEST_FACTOR = 1e6
_USUAL_ROW_SECONDS = 1e-4
_LARGEST_TRACE_BYTES = 64 << 20
_MODELS: dict[str, Any] = {
    model.name: model
    for model in (
        models.NoDelay,
        models.Exponential,
        models.ShiftedExponential,
        models.Work,
        models.Pareto,
        models.SlowWorkers,
        models.Bursts,
    )
}


def parse_delay(spec: DelaySpec) -> DelayModel:
    """The model that ``spec`` names. All times are in seconds."""
    if spec is None or isinstance(spec, DelayModel):
        return spec or NoDelay()
    if callable(spec):
        return models.DelayFunction(spec)
    if str(spec).count(_SLOWDOWN) > _MOST_SLOWDOWNS:
        raise InputError(f"a delay may have {_MOST_SLOWDOWNS} slowdowns at the most")
    if _SLOWDOWN in str(spec):
        return _slowed(*str(spec).rsplit(_SLOWDOWN, 1))
    name, _, rest = str(spec).strip().partition(":")
    if (path := replayed_file(spec)) is not None:
        if name == Speeds.name:
            file, seconds = split_scale(rest)
            return read_speeds(path, None if file == rest else seconds)
        return read_trace(path, as_number(split_scale(rest)[1], "the scale of a trace"))
    try:
        numbers = [float(word) for word in rest.replace(":", ",").split(",")] if rest else []
    except ValueError:
        raise _unknown(spec) from None
    return _build(name, numbers, spec)


def replayed_file(spec: DelaySpec) -> Path | None:
    """The file that ``spec`` reads, if it replays a trace."""
    name, _, rest = str(spec).partition(_SLOWDOWN)[0].strip().partition(":")
    replays = name in (Trace.name, Speeds.name) and rest
    return Path(os.path.expanduser(split_scale(rest)[0])) if replays else None


def to_wire(model: DelayModel) -> list[Any]:
    """Turn a model into plain values. A trace is sent whole, so a worker never opens its path."""
    if isinstance(model, Trace):
        return [model.name, model.width, *model.samples]
    if type(model) is not _MODELS.get(model.name):
        raise InputError(f"workers know only the built-in delay models: {SYNTAX}")
    return [model.name, *map(float, vars(model).values())]


def from_wire(fields: list[Any]) -> DelayModel:
    """Rebuild a model from the values of ``to_wire``, which are not trusted."""
    if not fields or not isinstance(fields[0], str):
        raise InputError("a delay model must start with its name")
    name, *numbers = fields
    if name == Trace.name and numbers:
        samples = tuple(_bounded(sample, "a traced time") for sample in numbers[1:])
        return Trace(as_count(numbers[0], "a trace's width", 1), samples)
    if (model := _build(name, numbers, name[:20])).on_master:
        raise InputError(f"only the master can draw the delays of {name}")
    return model


def read_trace(path: Path, scale: float = 1.0) -> Trace:
    """Read a CSV of seconds, a row for each round and a column for each worker, or one column."""
    rows: list[list[float]] = []
    header_seen = False
    for number, line in enumerate(trace_lines(path), start=1):
        if line.startswith(TRACE_MARK) and line.split()[-1] != str(TRACE_VERSION):
            raise InputError(f"{path} is a trace of a newer format; upgrade coded-runtime")
        # A comment needs its space, since a spreadsheet writes errors like #DIV/0!.
        if line.partition(" ")[0] == "#" or not line.strip(", \t"):
            continue
        try:
            cells = next(csv.reader([line.rstrip(", \t")]))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            if rows or header_seen or any(cell.strip()[:1].isdigit() for cell in cells):
                raise InputError(
                    f"{path}, line {number}: expected seconds, with decimal points and commas "
                    f"between workers, but found {line[:40]!r}"
                ) from None
            header_seen, width = True, len(cells)
            continue
        if not rows and not header_seen:
            width = len(row)
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} values, but {width} above it")
        if not all(0 <= seconds < math.inf for seconds in row):
            raise InputError(f"{path}, line {number}: a time must be finite and not negative")
        rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no times")
    if len(rows) * width > models.MAX_TRACE_SAMPLES:
        most = models.MAX_TRACE_SAMPLES
        raise InputError(f"{path} holds {len(rows) * width} times; a trace may have {most}")
    return Trace(
        width, tuple(min(scale * seconds, LONGEST_DELAY) for row in rows for seconds in row)
    )


def read_speeds(path: Path, row_seconds: float | None = None) -> Speeds:
    """Read a trace as speeds, at which a row of the median speed takes ``row_seconds``.

    By default that is what it took in the recording, if the trace says how many rows there were.
    """
    trace = read_trace(path)
    if not (median := statistics.median(trace.samples)):
        raise InputError(f"{path} gives no speeds, since most of its times are 0")
    if row_seconds is None:
        said = [line[len(ROWS_MARK) :] for line in trace_lines(path) if line.startswith(ROWS_MARK)]
        rows = said[0].strip(" ,") if said else ""
        if said and not (rows.isdecimal() and len(rows) < 19 and int(rows)):
            raise InputError(f"{path}: {rows[:20]!r} is no count of each worker's rows")
        row_seconds = median / int(rows) if said else _USUAL_ROW_SECONDS
    row_seconds = _bounded(row_seconds, "the seconds of a row")
    speeds = (min(sample / median, LONGEST_DELAY) * row_seconds for sample in trace.samples)
    return Speeds(trace.width, tuple(min(seconds, LONGEST_DELAY) for seconds in speeds))


def trace_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_TRACE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read the trace {path}: {reason}") from None
    if len(content) > _LARGEST_TRACE_BYTES:
        raise InputError(f"{path} is over {_LARGEST_TRACE_BYTES >> 20} MiB, too long for a trace")
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return content.decode(encoding, errors="replace").splitlines()


def _slowed(spec: str, text: str) -> DelayModel:
    model, (first, *others) = parse_delay(spec), text.split(",")
    if isinstance(model, NoDelay):
        raise InputError("a slowdown multiplies the injected delay, so it needs one to follow")
    try:
        factor, slots = float(first), [int(word) for word in others]
    except ValueError:
        slots = []
    if not slots:
        raise InputError(f"a slowdown is FACTOR,WORKER[,WORKER...], such as 3,0, not {text!r}")
    chosen = tuple(as_count(slot, "a slowed worker") for slot in slots)
    if (factor := _bounded(factor, "the factor of a slowdown")) > _LARGEST_FACTOR:
        raise InputError(f"the factor of a slowdown may be {_LARGEST_FACTOR:g} at the most")
    return models.Slowdown(model, factor, chosen)


def _bounded(value: Any, name: str) -> float:
    """Check and cap a number. It turns -0.0 into 0, which NumPy would take for a negative scale."""
    return min(abs(as_number(value, name)), LONGEST_DELAY)


def split_scale(rest: str) -> tuple[str, float]:
    cut = max(rest.rfind(","), rest.rfind(":"))
    try:
        return (rest[:cut], float(rest[cut + 1 :])) if cut > 0 else (rest, 1.0)
    except ValueError:
        return rest, 1.0


def _build(name: str, numbers: list[Any], spec: object) -> DelayModel:
    fields = dataclasses.fields(_MODELS[name]) if name in _MODELS else None
    if fields is None or len(numbers) > len(fields):
        raise _unknown(spec)
    if any(field.default is dataclasses.MISSING for field in fields[len(numbers) :]):
        raise _unknown(spec)
    model: DelayModel = _MODELS[name](*(_bounded(n, f"each value of {spec}") for n in numbers))
    return model


def _unknown(spec: object) -> InputError:
    return InputError(f"{spec!r} is not a delay; use {SYNTAX}")

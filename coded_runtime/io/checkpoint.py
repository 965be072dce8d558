"""Checkpoints, from which another master can finish a job.

A checkpoint is an .npz file. Version 1 has one solve: its fingerprint ``problem``, its best iterate
``x``, and its ``iterations``. Version 2 has these for the first series of a job, and adds:

- ``terms`` and ``sketch``, the rest of the job's ``Mark``;
- ``epoch``, which is higher for each master that takes the job over;
- ``gammas``, the weights of its paths;
- ``state``, a JSON text in UTF-8 with the ``tol`` and ``max_iter`` of the job, and for each series
  its finished results and the iterations of the solve that is under way;
- ``pointers``, ``indices`` and ``values``, a CSR array with a row for each x. Each series has the
  rows of its results, and then one for its best iterate;
- ``sums-NAME``, the second moments of a cross-validation on shards of rows, by a fingerprint.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import secrets
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices, all_finite
from coded_runtime.errors import InputError, SupersededError
from coded_runtime.fit.driver import Controls, Series, Start
from coded_runtime.fit.result import Check, Result, Switch
from coded_runtime.io.atomic import atomic_write, check_writable
from coded_runtime.io.fingerprint import Mark, fingerprint

logger = logging.getLogger(__name__)

_FORMAT, _VERSION = "coded-runtime/checkpoint", 2
_MOST_SAVING = 0.05  # of a job's time
_MOST_SUMS_BYTES = 64 << 20
_UNSAVED = ("x", "names", "workers", "job", "_offset")  # the next master has its own
_DAMAGE = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, AttributeError)


class _Entries(NamedTuple):
    """The non-zeros of an x."""

    indices: Indices
    values: Array

    @classmethod
    def of(cls, x: Array) -> _Entries:
        return cls(np.flatnonzero(x), x[x != 0])

    def dense(self, size: int) -> Array:
        x = np.zeros(size)
        x[self.indices] = self.values
        return x


@dataclass
class _Progress:
    """How far one series has come."""

    finished: list[tuple[dict[str, Any], _Entries]] = field(default_factory=list)
    best: _Entries = field(default_factory=lambda: _Entries.of(np.empty(0)))
    iterations: int | None = None
    """Those of the solve that ``best`` belongs to. It is None if the series has not begun."""


@dataclass
class Checkpoint:
    """The state of a job whose x has ``size`` entries."""

    mark: Mark
    size: int
    series: list[_Progress]
    gammas: Array = field(default_factory=lambda: np.empty(0))
    limits: tuple[float, int] = (0.0, 0)
    """The tolerance and the iteration limit under which its results were found."""
    epoch: tuple[int, int] = (0, 0)
    """How many masters have had the job, and a random number that breaks ties."""
    sums: dict[str, Array] = field(default_factory=dict)

    def restore(self, all_series: Sequence[Series], controls: Controls) -> None:
        """Give each series its finished results, as far as they meet today's limits."""
        same_limits = self.limits == (controls.tol, controls.max_iter)
        for series, saved in zip(all_series, self.series, strict=True):
            if saved.iterations is not None:
                series.start = Start(saved.best.dense(self.size), saved.iterations)
            for fields, entries in saved.finished:
                result = _as_result(fields, entries.dense(self.size))
                if not (same_limits or (result.converged and result.gap <= controls.tol)):
                    series.start = Start(result.x, result.iterations)
                    break
                series.keep(result)


class Checkpointer:
    """Keeps a job's checkpoint, which it replaces atomically at most once in each ``interval``."""

    def __init__(self, path: Path, state: Checkpoint, interval: float) -> None:
        self._path, self._state, self._interval = path, state, interval
        self._due, self._failing, self._is_behind = 0.0, False, False
        self._seconds = 0.0
        self._written: tuple[int, int] | None = None
        state.epoch = 1 + self._epoch_on_disk()[0], secrets.randbits(60)

    def saver(self, keeps_results: bool) -> SeriesSaver:
        """Add a series to the job. A single solve keeps no result, so it can always go further."""
        self._state.series.append(progress := _Progress())
        return SeriesSaver(self, progress, keeps_results)

    def memo(self, key: Sequence[Any], compute: Callable[[], Array]) -> Array:
        """Keep an array that takes a pass over the matrix, unless that would make saves slow."""
        sums, name = self._state.sums, fingerprint(key)
        if name in sums:
            return sums[name]
        found = compute()
        if found.nbytes + sum(each.nbytes for each in sums.values()) <= _MOST_SUMS_BYTES:
            sums[name] = found
            self.changed()
        return found

    def changed(self) -> None:
        self._is_behind = True
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Save what has changed. A full disk is reported once, and does not end the job."""
        if not self._is_behind:
            return
        started = time.monotonic()
        if self._written != self._stamp() and self._epoch_on_disk() > self._state.epoch:
            self._is_behind = False
            raise SupersededError(
                f"a later run has taken over {self._path}, so this one ends and writes nothing"
            )
        try:
            with atomic_write(self._path) as file:
                np.savez(file, **_as_arrays(self._state))
            self._written, self._failing, self._is_behind = self._stamp(), False, False
        except InputError as error:
            if not self._failing:
                logger.warning("no checkpoint was saved: %s", error)
            self._failing = True
        now = time.monotonic()
        # One save that met a busy disk says little about the next.
        usual, self._seconds = min(self._seconds, now - started), now - started
        self._due = now + (self._interval and max(self._interval, usual / _MOST_SAVING))

    def _stamp(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            status = os.stat(self._path)
            return status.st_ino, status.st_mtime_ns
        return None

    def _epoch_on_disk(self) -> tuple[int, int]:
        with contextlib.suppress(InputError):
            return read_checkpoint(self._path).epoch
        return 0, 0


class SeriesSaver:
    """The part of a checkpoint that one series reports to."""

    def __init__(self, file: Checkpointer, progress: _Progress, keeps_results: bool) -> None:
        self._file, self._progress, self._keeps_results = file, progress, keeps_results

    def offer(self, x: Array, iterations: int) -> None:
        self._progress.best, self._progress.iterations = _Entries.of(x), iterations
        self._file.changed()

    def finish(self, result: Result) -> None:
        if self._keeps_results:
            fields = {name: value for name, value in vars(result).items() if name not in _UNSAVED}
            progress, entries = self._progress, _Entries.of(result.x)
            progress.finished.append((fields, entries))
            progress.best, progress.iterations = entries, 0


def existing_checkpoint(path: Path) -> Checkpoint | None:
    """Check that a checkpoint can be written, and read any that it would replace."""
    check_writable(path)
    return read_checkpoint(path) if path.exists() and path.stat().st_size else None


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if str(archive["format"]) != _FORMAT:
                raise ValueError
            if (version := int(archive["version"])) <= _VERSION:
                return _parse(archive, version)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except (*_DAMAGE, OverflowError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a coded-runtime checkpoint, or is damaged") from None
    raise InputError(f"{path} has checkpoint format {version}; upgrade coded-runtime")


def _as_arrays(state: Checkpoint) -> dict[str, Any]:
    rows = [x for each in state.series for x in (*(x for _, x in each.finished), each.best)]
    series = [[[fields for fields, _ in each.finished], each.iterations] for each in state.series]
    text = json.dumps(
        {"limits": state.limits, "series": series}, default=lambda each: each.tolist()
    )
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "problem": state.mark.whole,
        "x": state.series[0].best.dense(state.size),
        "iterations": state.series[0].iterations or 0,
        "terms": state.mark.terms,
        "sketch": state.mark.sketch,
        "epoch": state.epoch,
        "gammas": state.gammas,
        "state": np.frombuffer(text.encode(), np.uint8),
        "pointers": np.cumsum([0, *(len(row.values) for row in rows)]),
        "indices": np.concatenate([row.indices for row in rows]),
        "values": np.concatenate([row.values for row in rows]),
        **{f"sums-{name}": values for name, values in state.sums.items()},
    }


def _parse(archive: Any, version: int) -> Checkpoint:
    """Any fault raises one of the errors that stand for damage."""
    whole, x = str(archive["problem"]), _finite(archive["x"])
    (size,), iterations = x.shape, _count(int(archive["iterations"]))
    if version < 2:
        return Checkpoint(Mark("", whole), size, [_Progress([], _Entries.of(x), iterations)])
    state, rows, series = json.loads(archive["state"].tobytes()), _rows(archive, size), []
    for results, under_way in state["series"]:
        for fields in results:
            _as_result(fields, x)
        finished = [(fields, next(rows)) for fields in results]
        series.append(_Progress(finished, next(rows), under_way and _count(under_way)))
    (tol, max_iter), (epoch, tie) = state["limits"], archive["epoch"].tolist()
    mark = Mark(str(archive["terms"]), whole, _finite(archive["sketch"]))
    gammas, limits = _finite(archive["gammas"]), (float(tol), int(max_iter))
    sums = {name[5:]: _finite(archive[name]) for name in archive if name.startswith("sums-")}
    if any(each.shape != (size + 2, size + 2) for each in sums.values()):
        raise ValueError
    return Checkpoint(mark, size, series, gammas, limits, (_count(epoch), _count(tie)), sums)


def _rows(archive: Any, size: int) -> Iterator[_Entries]:
    indices, values = archive["indices"].astype(np.intp, casting="safe"), _finite(archive["values"])
    if indices.shape != (len(values),) or not ((indices >= 0) & (indices < size)).all():
        raise ValueError
    ends = archive["pointers"][1:-1]
    yield from map(_Entries, np.split(indices, ends), np.split(values, ends))
    raise ValueError  # there are too few


def _as_result(fields: dict[str, Any], x: Array) -> Result:
    multipliers = fields["multipliers"]
    typed: dict[str, Any] = {
        name: tuple(fields[name]) for name in ("config", "explanation", "missing_workers")
    }
    typed |= {name: float(fields[name]) for name in ("objective", "gap", "intercept")}
    typed |= {
        "rounds": {int(replies): _count(count) for replies, count in fields["rounds"].items()},
        "history": tuple(Check(*each) for each in fields["history"]),
        "switches": tuple(Switch(*each) for each in fields["switches"]),
        "multipliers": None if multipliers is None else np.array(multipliers, np.float64),
    }
    return Result(x=x, **fields | typed)


def _finite(values: Any) -> Array:
    if not all_finite(found := values.astype(np.float64)):
        raise ValueError
    return np.asarray(found)


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError
    return value

"""Matrices in plain files. They are read and written so that no page stays in this process."""

from __future__ import annotations

import contextlib
import itertools
import mmap
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import pieces
from coded_runtime.errors import InputError
from coded_runtime.scratch import CALL_BYTES
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.remote import RemoteFile
from coded_runtime.store.sources.source import Lines, QuickSource, Source, count, within

_WORTH_A_CALL = 1 << 12  # entries; shorter runs are picked out of a map
_MAPPED_ENTRIES = 1 << 22
_MOST_BUFFERS = 512
_SAMPLED_ROWS = 4
_POSITIONED = hasattr(os, "preadv")


class InexactError(Exception):
    """Values do not fit the type that they were to be stored in."""


class File:
    """An open file that threads may share. It stays readable, even if removed, until dropped."""

    can_map = True

    def __init__(self, path: Path, new: bool = False, writable: bool = False) -> None:
        self.path, self.is_ours = Path(os.path.abspath(path)), new
        self._file = open(path, "wb+" if new else "rb+" if writable else "rb", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.descriptor, self._seeking = self._file.fileno(), threading.Lock()
        self._state = None if new else self.state()
        self.first_state = self.state()

    @property
    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def read_into(self, values: NDArray[Any], position: int) -> None:
        left = values.reshape(-1).view(np.uint8).data
        while left:
            if _POSITIONED:
                done = os.preadv(self.descriptor, [left], position)
            else:
                with self._seeking:
                    self._file.seek(position)
                    done = self._file.readinto(left)
            if not done:
                raise self._changed()
            left, position = left[done:], position + done

    def read_runs(self, runs: NDArray[Any], positions: list[int]) -> None:
        """Fill each row of ``runs`` from its own position."""
        for run, position in zip(runs, positions, strict=True):
            self.read_into(run, position)

    def read(self, position: int, count: int, dtype: Any) -> NDArray[Any]:
        values = np.empty(count, dtype)
        self.read_into(values, position)
        return values

    def pieces(self) -> Iterator[NDArray[np.uint8]]:
        """Read the whole file in pieces. Each piece is overwritten by the next."""
        buffer = np.empty(CALL_BYTES, np.uint8)
        for span in pieces(self.size, 1, CALL_BYTES):
            self.read_into(buffer[: count(span)], span.start)
            yield buffer[: count(span)]

    def write(self, runs: list[NDArray[Any]], position: int) -> None:
        """Write contiguous arrays one after another."""
        left = deque([run.data.cast("B") for run in runs if run.size])
        while left:
            if _POSITIONED:
                ends = itertools.accumulate(map(len, itertools.islice(left, _MOST_BUFFERS)))
                together = sum(1 for _ in itertools.takewhile(CALL_BYTES.__ge__, ends))
                buffers = list(itertools.islice(left, together)) or [left[0][:CALL_BYTES]]
                done = os.pwritev(self.descriptor, buffers, position)
            else:
                with self._seeking:
                    self._file.seek(position)
                    done = self._file.write(left[0])
            position += done
            while left and done >= len(left[0]):
                done -= len(left.popleft())
            if done:
                left[0] = left[0][done:]

    def close(self) -> None:
        self._file.close()

    def seal(self) -> None:
        """Mark the end of writing, by recording the file's present state as ``first_state``."""
        self.first_state = self.state()

    def check_unchanged(self, end: int = 0) -> None:
        """Check that the file reaches byte ``end`` and, unless we made it, has not changed."""
        state = self.state()
        if state[0] < end or self._state not in (None, state):
            raise self._changed()

    def state(self) -> tuple[int, int]:
        """The file's size, and the time when it was last written."""
        status = os.fstat(self.descriptor)
        return status.st_size, abs(status.st_mtime_ns)

    def _changed(self) -> InputError:
        return InputError(f"{self.path} changed while it was read")


class FileAtUrl(File):
    """A file on a server, which can be read but neither written nor mapped."""

    can_map = False

    def __init__(self, remote: RemoteFile) -> None:
        self.path, self.is_ours, self._remote = Path(remote.address), False, remote

    @property
    def size(self) -> int:
        return self._remote.size

    def read_into(self, values: NDArray[Any], position: int) -> None:
        self._remote.read_into(values.reshape(-1).view(np.uint8), position)

    def read_runs(self, runs: NDArray[Any], positions: list[int]) -> None:
        self._remote.read_runs(list(runs.view(np.uint8)), positions)

    def check_unchanged(self, end: int = 0) -> None:
        """Every reply is checked as it comes."""


def open_file(location: Location) -> File:
    return FileAtUrl(location.remote_file()) if location.is_remote else File(location.local_path())


class FileArray(QuickSource):
    """A matrix that begins at byte ``start`` of a file, row by row or column by column."""

    def __init__(
        self, file: File, start: int, shape: tuple[int, int], by_column: bool, dtype: Any = "<f8"
    ) -> None:
        super().__init__(file.path.name, shape, dtype)
        self.file, self.start, self.by_column = file, start, by_column
        self._lines, self._length = shape[::-1] if by_column else shape
        self.end = self._position(self._lines)

    def take(self, rows: Lines, columns: Lines) -> NDArray[Any]:
        self.file.check_unchanged(self.end)
        return self._take(columns, rows).T if self.by_column else self._take(rows, columns)

    def __getitem__(self, lines: tuple[Lines, Lines]) -> NDArray[Any]:
        return self.take(*lines)

    def put(self, rows: slice, columns: slice, *values: NDArray[Any]) -> None:
        """Write a tile, whose ``values`` may be several arrays side by side along the file's lines.

        A value that the file's type would round raises InexactError.
        """
        lines, span = (columns, rows) if self.by_column else (rows, columns)
        parts = [each.T if self.by_column else each for each in values]
        as_they_are = count(span) >= _WORTH_A_CALL * len(parts) // 2 and all(
            part.dtype == self.dtype and part[:1].flags.c_contiguous for part in parts
        )
        whole = count(span) == self._length
        if as_they_are and whole:
            runs = itertools.chain.from_iterable(zip(*parts, strict=True))
            self.file.write(list(runs), self._position(lines.start))
            return
        # Short runs are gathered a few lines at a time, so that they are still in the cache.
        for band in pieces(count(lines), count(span), CALL_BYTES // self.dtype.itemsize):
            joined = np.hstack([part[band] for part in parts]) if parts[1:] else parts[0][band]
            joined = joined if as_they_are and not parts[1:] else exactly(joined, self.dtype)
            for line, run in enumerate([joined] if whole else joined, lines.start + band.start):
                self.file.write([run], self._position(line, span.start))

    def check_unchanged(self) -> None:
        self.file.check_unchanged(self.end)

    def mapped(self) -> NDArray[Any]:
        """The whole matrix, mapped for reading. To touch a page that is cut off kills a process."""
        lines = self._mapped(slice(0, self._lines))
        return lines.T if self.by_column else lines

    def _take(self, lines: Lines, span: Lines) -> NDArray[Any]:
        taken = np.empty((count(lines), count(span)), self.dtype)
        if not taken.size:
            return taken
        if isinstance(span, slice) and isinstance(lines, slice) and count(span) == self._length:
            self.file.read_into(taken, self._position(lines.start))
        elif isinstance(span, slice) and (
            count(span) >= min(self._length, _WORTH_A_CALL) or not self.file.can_map
        ):
            numbers = range(lines.start, lines.stop) if isinstance(lines, slice) else lines.tolist()
            self.file.read_runs(taken, [self._position(line, span.start) for line in numbers])
        elif not isinstance(span, slice) and not self.file.can_map:
            return self._take(lines, slice(int(span.min()), int(span.max()) + 1))[
                :, span - span.min()
            ]
        else:
            for band in pieces(self._lines, self._length, _MAPPED_ENTRIES):
                places, own = within(lines, band)
                if count(own):
                    both = not isinstance(own, slice) and not isinstance(span, slice)
                    taken[places] = self._mapped(band)[np.ix_(own, span) if both else (own, span)]  # type: ignore[arg-type]
        return taken

    def _mapped(self, band: slice) -> NDArray[Any]:
        start, stop = self._position(band.start), self._position(band.stop)
        before = start % mmap.ALLOCATIONGRANULARITY
        length, offset = stop - start + before, start - before
        mapped = mmap.mmap(self.file.descriptor, length, access=mmap.ACCESS_READ, offset=offset)
        return np.frombuffer(mapped, self.dtype, offset=before).reshape(-1, self._length)

    def _position(self, line: int, entry: int = 0) -> int:
        return self.start + (line * self._length + entry) * self.dtype.itemsize


def exactly(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The values in another type. One that the type would round raises InexactError."""
    with np.errstate(all="ignore"):
        stored = np.ascontiguousarray(values, dtype)
    if dtype.itemsize < 8 and values.dtype != dtype and not np.array_equal(stored, values):
        raise InexactError
    return stored


def plain_file(source: Source) -> FileArray | None:
    """Open a source's own file for direct reads, if it is a plain array and has not changed."""
    if (place := source.place()) is None:
        return None
    with contextlib.suppress(OSError, InputError):
        array = FileArray(File(place[0]), place[1], source.shape, source.by_column, source.dtype)
        source.check_unchanged()
        # A memory map outlives its file, and another file may have taken the name since.
        rows = np.unique(np.linspace(0, source.shape[0] - 1, _SAMPLED_ROWS).astype(int)).tolist()
        spans = (
            (slice(row, row + 1), slice(0, min(source.shape[1], _WORTH_A_CALL))) for row in rows
        )
        if all(array.take(*s).tobytes() == source.read(*s).tobytes() for s in spans):
            array.name = source.name
            return array
    return None

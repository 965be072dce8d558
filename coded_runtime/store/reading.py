"""Whether workers can read a matrix for themselves, and how it is cut into chunks if they do."""

from __future__ import annotations

import bisect
import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.store.matrices.intake import description_of
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.placement import Storage
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.files import plain_file
from coded_runtime.store.sources.locations import is_remote
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.source import ArraySource, Source, TiledSource
from coded_runtime.store.stored_matrix import encoded_source

READERS = ("auto", "workers", "master")

# Up to eight workers get the same chunks, so that their caches serve pools of any such size.
_USUAL_CHUNKS, _CHUNKS_PER_WORKER = 64, 8
_FEWEST_CHUNKS_PER_WORKER = 3  # with fewer, the others cannot make up for a slow reader
# A chunk's measures take as many bytes as two to four of its lines.
_USUAL_FEWEST_LINES, _FEWEST_LINES = 256, 32
_LONG_RUN = 1 << 16  # bytes; other machines read shorter runs at a fraction of their link's rate
_LARGEST_CHUNK = 1 << 28
_LARGEST_SUPPLIED = 1 << 24  # the master builds it between two messages
_SHORTEST_REMOTE_RUN = 1024  # bytes; a request's own headers take about half of that
_MOST_SKEW = 2.0  # the longest chunk, in fair shares of a worker
_MOST_COPIES = 8
MOST_GATHERED_ROWS = 1 << 15


class CannotReadError(InputError):
    """The workers cannot read a matrix for themselves. The message is a clause that says why."""

    def raise_if_asked(self, read_on: str) -> None:
        """Raise it in a whole sentence, unless the master may read the matrix instead."""
        if read_on == "workers":
            raise InputError(f"the workers cannot read the matrix: {self}") from None


class Reading(NamedTuple):
    """A matrix that workers are to read, as the chunks between ``edges``."""

    source: TiledSource
    description: Description
    """It is empty if the master supplies the chunks."""
    storage: Storage
    edges: list[int]
    in_place: bool
    """The workers map the source's own file, so that a copy costs nothing."""
    matrix_name: str
    stored_bytes: int
    """What the workers will hold once they have all copies, with a mapped file counted once."""
    elastic: bool = False
    """The pool shrinks and grows within a range."""

    @property
    def supplied(self) -> bool:
        return not self.description

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def width(self) -> int:
        """The length of a line."""
        return self.source.shape[not self.storage.transposed]


def as_reader(value: object) -> str:
    if not isinstance(value, str) or value not in READERS:
        raise InputError(f"read_on must be one of {', '.join(READERS)}, not {value!r}")
    return value


class Readers(NamedTuple):
    """The workers that may read a matrix, and what the user has asked of them."""

    workers: int
    local: bool
    elastic: bool
    redundancy: float | None
    read_on: str


def plan_reading(matrix: Matrix, by_rows: bool, readers: Readers) -> Reading:
    """Cut a matrix's columns, or shards of its rows, for the workers to read.

    ``local`` workers can map the master's files, and any of them can then do any line. Shards of
    rows stand in for columns where the file's order makes those slow to read.
    """
    workers, local, elastic, redundancy, read_on = readers
    if (description := description_of(matrix)) is None:
        raise CannotReadError("it is not the whole of a file that they can open")
    if local and matrix.fills_in and read_on == "auto":
        raise CannotReadError("the master has read it already, and they can map its copy")
    source = open_source(description) if matrix.fills_in else matrix.whole_source
    in_place = local and isinstance(source, Source) and plain_file(source) is not None
    storage = _copies(
        workers, by_rows, _MOST_COPIES if in_place and redundancy != 1 else redundancy
    )
    if not (by_rows or in_place) and _suits_only_rows(matrix, source, workers, local):
        storage = Storage.of_shards(workers, storage.copies)
    reading = Reading(source, description, storage, [], in_place, "", 0, elastic)
    return _cut(reading, matrix)


def plan_supply(matrix: Matrix, by_rows: bool, readers: Readers) -> Reading:
    """Cut a matrix into chunks that the master sends, and sends again as workers come and go."""
    if matrix.remote or encoded_source(matrix):
        raise CannotReadError("its blocks are made elsewhere")
    source: TiledSource | None = matrix.whole_source
    if matrix.fills_in:
        from coded_runtime.store.sources.sparse_source import SparseSource

        values = matrix.array().asformat("csr" if by_rows else "csc")
        arrays = values.indptr, values.indices, values.data
        source = SparseSource("the matrix", matrix.shape, not by_rows, arrays)
    elif isinstance(matrix.packing, TwoBits) and (description := description_of(matrix)):
        source = open_source(description)
    elif source is None:
        if not isinstance(values := matrix.identity(), np.ndarray):
            raise CannotReadError("it is only a view of a file")
        source = ArraySource(values, "the matrix")
    storage = _copies(readers.workers, by_rows, readers.redundancy)
    return _cut(Reading(source, {}, storage, [], False, "", 0, True), matrix)


def plan_chunks(
    matrix: Matrix, by_rows: bool, readers: Readers, refusals: Sequence[str] = ()
) -> tuple[Reading | None, str]:
    """Have the workers read the matrix, or else in an elastic pool fetch it from the master.

    ``refusals`` are the reasons why the first of these ways, or both, have failed already. It
    returns None if the master is to ship whole blocks, and with it why the workers do not read.
    """
    reason = refusals[0] if refusals else ""
    if readers.read_on != "master" and not refusals:
        try:
            return plan_reading(matrix, by_rows, readers), ""
        except CannotReadError as error:
            reason = str(error)
    if reason:
        CannotReadError(reason).raise_if_asked(readers.read_on)
    if readers.elastic and len(refusals) < 2:
        with contextlib.suppress(CannotReadError):
            return plan_supply(matrix, by_rows, readers), reason
    return None, reason


def plan_products_with_rows(columns: Reading, matrix: Matrix) -> Reading:
    """Cut the rows of a matrix whose columns the workers read, to multiply by the matrix itself."""
    storage = columns.storage._replace(transposed=False, only_sums=False)
    return _cut(columns._replace(storage=storage), matrix)


def _copies(workers: int, by_rows: bool, redundancy: float | None) -> Storage:
    if redundancy is not None and 1 < redundancy < 2:
        raise CannotReadError(f"redundancy {redundancy:g} has no room for two copies of it")
    copies = min(int(redundancy or 2), _MOST_COPIES, workers)
    return (Storage.of_shards if by_rows else Storage.of_copies)(workers, copies)


def _cut(reading: Reading, matrix: Matrix) -> Reading:
    held = 1 if reading.in_place else reading.storage.copies
    return reading._replace(
        edges=_chunk_edges(matrix, reading),
        matrix_name=matrix.unchecked or "the matrix",
        stored_bytes=held * _stored_bytes(matrix),
    )


def _suits_only_rows(matrix: Matrix, source: TiledSource, workers: int, local: bool) -> bool:
    """Whether the workers can read a file's rows at full speed, but not its columns."""
    run, height = _crossing_run(source, True, workers), source.shape[0]
    slow = len(source.edges(1)) <= max(workers, 2) if run is None else run < _LONG_RUN and not local
    # Every worker then replies with a whole row's length, and the master gathers columns by row.
    fits = height >= _FEWEST_LINES * workers and (matrix.fills_in or height <= MOST_GATHERED_ROWS)
    return slow and fits and len(source.edges(0)) > workers


def _crossing_run(source: TiledSource, axis: int, workers: int) -> float | None:
    """The bytes of a run, if ranges along ``axis`` cross the order of a file without chunks."""
    if source.by_column == axis or not isinstance(source.edges(axis), range):
        return None
    return source.shape[axis] * source.dtype.itemsize / (_FEWEST_CHUNKS_PER_WORKER * workers)


def _chunk_edges(matrix: Matrix, reading: Reading) -> list[int]:
    """Cut along the source's own chunks, so that no byte is read for two of ours."""
    source, storage, supplied = reading.source, reading.storage, reading.supplied
    axis, workers, nbytes = storage.transposed, storage.workers, _stored_bytes(matrix)
    own, lines, noun = source.edges(axis), source.shape[axis], ("rows", "columns")[axis]
    as_float64 = nbytes // (8 * source.shape[not axis])
    fewest = min(_FEWEST_CHUNKS_PER_WORKER * workers, as_float64 // _FEWEST_LINES)
    usual = max(_USUAL_CHUNKS, _CHUNKS_PER_WORKER * workers)
    wanted = min(usual, as_float64 // _USUAL_FEWEST_LINES)
    if reading.elastic and (supplied or reading.in_place):
        wanted = usual  # few chunks could not be shared out evenly among any number of workers
    elif (run := _crossing_run(source, axis, workers)) is not None:
        wanted = fewest
        if is_remote(reading.description) and run < _SHORTEST_REMOTE_RUN:
            raise CannotReadError(f"a share of its {noun} would take too many small requests")
    wanted = max(
        wanted, fewest, workers, -(-nbytes // (_LARGEST_SUPPLIED if supplied else _LARGEST_CHUNK))
    )
    places = range(len(own)) if matrix.fills_in else own  # a sparse source's edges are even
    cuts = sorted({_nearest(places, places[-1] * number / wanted) for number in range(wanted + 1)})
    longest = max(stop - start for start, stop in itertools.pairwise(cuts))
    is_uneven = len(cuts) <= min(workers, 2) or longest > _MOST_SKEW * places[-1] / workers + 1
    if is_uneven and not supplied:
        raise CannotReadError(f"its file cannot be cut into enough ranges of {noun}")
    if lines < workers and not supplied:
        raise CannotReadError(f"it has fewer {noun} than there are workers")
    return [own[cut] for cut in cuts] if matrix.fills_in else cuts


def _stored_bytes(matrix: Matrix) -> int:
    return matrix.nbytes if matrix.fills_in else 8 * matrix.packing.size


def _nearest(edges: Sequence[int], place: float) -> int:
    after = bisect.bisect_left(edges, place)
    return int(min(edges[max(after - 1, 0) : after + 1], key=lambda edge: abs(edge - place)))

"""The messages of the protocol, and its size limits.

Field order is the order on the wire. A last field named ``values`` travels as raw float64.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

from coded_runtime.arrays import Array

PROTOCOL_VERSION = 1

MAX_HEADER_BYTES = 1 << 20
MAX_MESSAGE_BYTES = 128 << 20
# Above the parser's limit, so that an oversized message is logged before it is cut off unseen.
MAX_FRAME_BYTES = 2 * MAX_MESSAGE_BYTES
MAX_VALUES = (MAX_MESSAGE_BYTES - 256) // 8
MAX_TEXT = 500
CHUNK_VALUES = 1 << 17

HEARTBEAT_SECONDS = 0.25
REQUEST_WINDOW = 16
"""How many requests may be unacknowledged at one worker. It acknowledges at half of that."""
CHUNK_WINDOW = 4

# A worker's token ends with what it can do beyond the first release. To a master that does not know
# an ability, that is just more of the token. Released masters look for MAPS at the very end.
PIECES = ";pieces"
"""The worker understands Work and Amend, for the operation PRODUCT."""
SUMS = ";sums"
"""The worker understands the operations on rows and, if it maps at all, MapRows."""
PACKINGS = ";packings"
"""The worker understands segments with a packing, and RawChunk."""
FETCHES = ";lines"
"""The worker understands the operation LINES."""
MAPS = ";maps"
"""The worker understands Map."""

PRODUCT, LINES = "product", "lines"


class Heartbeat(NamedTuple):
    """Worker to master, four times a second. The first one registers the worker."""

    token: str
    """A random text for each process, which identifies a worker across reconnections."""
    name: str
    session: str
    serial: int
    """The serial of the last Assignment seen. All that was sent before has arrived or is lost."""
    delays: int
    """The version of the Delays in force."""
    last_request: int
    busy: bool


class Assignment(NamedTuple):
    """Master to worker, in answer to each heartbeat: the state that the worker should be in."""

    session: str
    """A random text for each master. A new session makes the worker forget everything."""
    serial: int
    slot: int | None
    """The worker's slot, or None for a spare."""
    matrix_ids: list[int]
    """The matrices whose blocks the worker keeps. It frees any other block."""


class Delays(NamedTuple):
    """Master to worker: the delays to inject, with ``first_request`` as round 0."""

    version: int
    model: list[Any]
    seed: int
    first_request: int


class Allocate(NamedTuple):
    """Master to worker: a block is coming. Each segment is a ``segments.Segment``."""

    matrix_id: int
    columns: int
    segments: list[list[int]]


class Map(NamedTuple):
    """Master to worker: an Allocate whose values are also in a ``segments.BlockFile``."""

    matrix_id: int
    columns: int
    segments: list[list[int]]
    path: str
    stamp: str
    panels: list[list[int]]


class MapRows(NamedTuple):
    """Master to worker: an Allocate whose segments are also rows of a ``segments.RowsFile``."""

    matrix_id: int
    columns: int
    segments: list[list[int]]
    path: str
    state: list[int]
    start: int
    dtype: str
    by_column: bool
    height: int
    firsts: list[int]


class Chunk(NamedTuple):
    """Master to worker: a block's values from ``offset`` on."""

    matrix_id: int
    offset: int
    values: Array


class RawChunk(NamedTuple):
    """Master to worker: a Chunk of packed segments, whose words need not be numbers."""

    matrix_id: int
    offset: int
    values: Array


class Stored(NamedTuple):
    """Worker to master, after each Allocate, Map and Chunk: how many values it holds."""

    matrix_id: int
    held: int


class Refusal(NamedTuple):
    """Worker to master: the block cannot be stored."""

    matrix_id: int
    reason: str


class Request(NamedTuple):
    """Master to worker: multiply segments ``first`` up to ``stop`` by ``vectors`` vectors."""

    id: int
    matrix_id: int
    first: int
    stop: int
    vectors: int
    nonzero: int | None
    """If given, ``values`` holds that many column indices and then only those columns' values."""
    values: Array


class Reply(NamedTuple):
    """Worker to master: the product, rows x vectors in row order, and where the time went."""

    id: int
    compute_seconds: float
    delay_seconds: float
    values: Array


ReplyFields: TypeAlias = tuple[int, float, float, Array]
"""A Reply, or a plain tuple of its fields."""


class Work(NamedTuple):
    """Master to worker: a Request for some rows of a block, which is answered piece by piece."""

    id: int
    row_seconds: float
    """A delay to inject for each row."""
    matrix_id: int
    operation: str
    """PRODUCT, LINES, or the name of an operation on rows, which ``values`` then describes."""
    pieces: list[list[int]]
    """The pieces, in the order to do them. Each lists the start and stop of its spans of rows."""
    vectors: int
    nonzero: int | None
    values: Array


class Amend(NamedTuple):
    """Master to worker: these pieces take the place of all that a Work has left."""

    id: int
    pieces: list[list[int]]


class Piece(NamedTuple):
    """Worker to master: the product or the sums for each of these spans of rows."""

    id: int
    compute_seconds: float
    delay_seconds: float
    cpu_seconds: float
    """The part of ``compute_seconds`` in which the worker had a core."""
    spans: list[int]
    values: Array


class Goodbye(NamedTuple):
    """Master to worker: this master is done. The worker echoes it."""

    session: str


Message: TypeAlias = (
    Heartbeat
    | Assignment
    | Delays
    | Allocate
    | Chunk
    | Stored
    | Refusal
    | Request
    | Reply
    | Goodbye
    | Map
    | Work
    | Amend
    | Piece
    | MapRows
    | RawChunk
)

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
READS = ";reads"
"""The worker may read some sources, and understands all that goes with that."""
CHUNKS = ";chunks"
"""The worker can take a source's chunks from its master, even if it may read nothing."""
RELEASE = ";release="
"""The worker's release follows. One that does not say is of release 0.1.0."""
MAPS = ";maps"
"""The worker understands Map."""

PRODUCT, SQUARED, LINES, ENTRIES = "product", "squared", "lines", "entries"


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
    """The matrices and sources that the worker keeps. It frees any other."""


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
    """Worker to master, after each Allocate, Map and Chunk: how many values it holds.

    After an Assemble, ``held`` is 0. For a source, it is a count that rises as the reading goes on.
    """

    matrix_id: int
    held: int


class Refusal(NamedTuple):
    """Worker to master: the block cannot be stored, or the source cannot be read."""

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
    """PRODUCT, SQUARED, LINES, ENTRIES, or an operation on rows that ``values`` describes.

    SQUARED is PRODUCT with each entry of the block squared. ENTRIES is LINES for only the columns
    that ``values`` lists.
    """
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


class Attach(NamedTuple):
    """Master to worker: a source is to be read, in the chunks between ``edges``."""

    source_id: int
    transposed: bool
    """Whether its lines are its columns."""
    checked: bool
    """Whether the measures of its chunks are to have check sums."""
    in_place: bool
    """Whether to map its file, and not to copy from it."""
    edges: list[int]
    length: int
    values: Array
    """The first ``length`` bytes are the source's description, in msgpack.

    Without any, the worker is to fetch its chunks from the master.
    """


class Holding(NamedTuple):
    """Worker to master, in answer to an Attach: the chunks that are in its cache."""

    source_id: int
    numbers: list[int]


class Load(NamedTuple):
    """Master to worker: get this chunk, and measure it."""

    source_id: int
    number: int
    attempt: int
    """It rises with each task. 0 tells the worker to give up the chunk."""
    afresh: bool
    """Whether to pass over the cache."""


class Loaded(NamedTuple):
    """Worker to master: it holds the chunk, unless there is a ``fault``."""

    source_id: int
    number: int
    attempt: int
    packing: list[int]
    bytes_read: int
    fault: list[int]
    """The line of an entry that is out of range, and its place along that line; or nothing."""
    values: Array
    """The chunk's ``Measures``. With a fault, it is the entry's magnitude if that is finite."""


class Assemble(NamedTuple):
    """Master to worker: make a block of chunks that it holds."""

    matrix_id: int
    columns: int
    source_id: int
    numbers: list[list[int]]
    """For each segment, its chunks in order."""


class Fetch(NamedTuple):
    """Worker to master: send the words of this chunk from ``offset`` on."""

    source_id: int
    number: int
    offset: int


class Supply(NamedTuple):
    """Master to worker, in answer to a Fetch: up to CHUNK_VALUES words of a packed chunk."""

    source_id: int
    number: int
    offset: int
    width: int
    packing: list[int]
    values: Array


class Goodbye(NamedTuple):
    """The sender is done with this session. A worker echoes it."""

    session: str


class Leaving(NamedTuple):
    """Worker to master: it wants to go. The master echoes it, until it can answer with Goodbye."""

    session: str


class Inquiry(NamedTuple):
    """Anyone with the keys to the master: describe the job."""


class Status(NamedTuple):
    """The answer to an Inquiry. Its first ``length`` bytes are a document in msgpack."""

    length: int
    values: Array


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
    | Attach
    | Holding
    | Load
    | Loaded
    | Assemble
    | Fetch
    | Supply
    | Leaving
    | Inquiry
    | Status
)


def job_name(session: str) -> str:
    """What the logs of a master and of its workers call the master's job."""
    return "".join(filter(str.isalnum, session))[:8]

"""Wire protocol 1, and a worker and a master that speak it, with no code from the package."""

import os
import struct
import threading
import time

import msgpack
import numpy as np
import zmq

# In the order of their numbers: each kind, the fields in its header, and its stamp.
KINDS = {
    "Heartbeat": (7, ""),
    "Assignment": (4, ""),
    "Delays": (4, ""),
    "Allocate": (3, ""),
    "Chunk": (2, ""),
    "Stored": (2, ""),
    "Refusal": (2, ""),
    "Request": (5, "<q"),
    "Reply": (0, "<qdd"),
    "Goodbye": (1, ""),
}
# With those of later releases, which the worker below does not know.
ALL_KINDS = KINDS | {
    "Map": (6, ""),
    "Work": (5, "<qd"),
    "Amend": (2, ""),
    "Piece": (1, "<qddd"),
    "MapRows": (10, ""),
    "RawChunk": (2, ""),
}
WITH_VALUES = ("Chunk", "Request", "Reply", "Work", "Piece", "RawChunk")
_PREFIX = struct.Struct("<2sHI")


def pack(kind, *fields):
    """The stamp's fields come first, then the header's, and last any values, or their hex."""
    fields, stamp = list(fields), struct.Struct(ALL_KINDS[kind][1])
    values = fields.pop() if kind in WITH_VALUES else []
    values = (
        bytes.fromhex(values) if isinstance(values, str) else np.asarray(values, "<f8").tobytes()
    )
    stamped = stamp.size // 8
    header = msgpack.packb([list(ALL_KINDS).index(kind), *fields[stamped:]])
    head = _PREFIX.pack(b"CR", 1, len(header)) + header + bytes(-len(header) % 8)
    return head + stamp.pack(*fields[:stamped]) + values


def unpack(frame, kinds=KINDS):
    """The arguments of ``pack``, or None for a frame that the release would drop."""
    magic, version, size = _PREFIX.unpack_from(frame)
    if (magic, version) != (b"CR", 1):
        return None
    number, *fields = msgpack.unpackb(frame[8 : 8 + size])
    kind = dict(enumerate(kinds)).get(number)
    if kind is None or len(fields) != kinds[kind][0]:
        return None
    start, stamp = 8 + size + -size % 8, struct.Struct(kinds[kind][1])
    message = [kind, *stamp.unpack_from(frame, start), *fields]
    values = np.frombuffer(frame, "<f8", offset=start + stamp.size)
    if kind in WITH_VALUES:
        return [*message, values]
    return None if len(values) else message


class Block:
    def __init__(self, columns, segments):
        self.columns, self.segments = columns, segments
        self.sizes = [
            width + 2 * nonzeros - 1 if nonzeros else rows * width
            for rows, width, _, nonzeros in segments
        ]
        self.values = np.empty(0)

    def multiply(self, first, stop, vectors, nonzero, values):
        z = np.zeros((self.columns, vectors))
        columns = slice(None) if nonzero is None else values[:nonzero].astype(int)
        z[columns] = values[nonzero or 0 :].reshape(-1, vectors)
        runs = np.split(self.values, np.cumsum(self.sizes))
        products = [z[:0]]
        for index in range(first, stop):
            rows, width, start, nonzeros = self.segments[index]
            matrix = _from_csc(rows, width, runs[index]) if nonzeros else runs[index]
            products.append(matrix.reshape(rows, width) @ z[start : start + width])
        return np.concatenate(products).ravel()


def _from_csc(rows, width, run):
    pointers, (indices, entries) = run[: width + 1].astype(int), np.split(run[width + 1 :], 2)
    matrix = np.zeros((rows, width))
    columns = np.repeat(np.arange(width), np.diff(pointers))
    np.add.at(matrix, (indices.astype(int), columns), entries)
    return matrix


class Worker(threading.Thread):
    """Serves inside a ``with``. It keeps what it hears, and injects no delay."""

    def __init__(self, address, keys=None, refusal=None):
        super().__init__(daemon=True)
        self.address, self.keys, self.refusal = address, keys, refusal
        self.heard = []
        self.token, self.stopping = os.urandom(16).hex(), threading.Event()
        self.forget("", None)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stopping.set()
        self.join()

    def forget(self, session, slot):
        self.session, self.slot, self.blocks = session, slot, {}
        self.serial = self.delays = self.last_request = self.next_beat = 0

    def run(self):
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.linger, socket.immediate = 0, True
            if self.keys:
                socket.curve_secretkey = self.keys["secret"].encode()
                socket.curve_publickey = self.keys["public"].encode()
                socket.curve_serverkey = self.keys["peer"].encode()
            socket.connect(self.address)
            while not self.stopping.is_set():
                if (answer := self.step(socket)) and socket.poll(0, zmq.POLLOUT):
                    socket.send(pack(*answer), zmq.DONTWAIT)

    def step(self, socket):
        if time.monotonic() >= self.next_beat:
            self.next_beat = time.monotonic() + (0.25 if self.session else 0.02)
            state = self.session, self.serial, self.delays, self.last_request, False
            return "Heartbeat", self.token, "protocol-1", *state
        if socket.poll(10) and (message := unpack(socket.recv())):
            self.heard.append(message)
            return getattr(self, f"on_{message[0].lower()}")(*message[1:])
        return None

    def on_assignment(self, session, serial, slot, matrices):
        if (session, slot) != (self.session, self.slot):
            self.forget(session, slot)
        self.serial = serial
        self.blocks = {matrix: block for matrix, block in self.blocks.items() if matrix in matrices}

    def on_delays(self, version, model, seed, first_request):
        self.delays = version

    def on_allocate(self, matrix, columns, segments):
        if self.refusal:
            return "Refusal", matrix, self.refusal
        block = self.blocks.setdefault(matrix, Block(columns, segments))
        return "Stored", matrix, len(block.values)

    def on_chunk(self, matrix, offset, values):
        block = self.blocks.get(matrix)
        if block is None or offset != len(block.values):
            return None
        block.values = np.concatenate([block.values, values])
        return "Stored", matrix, len(block.values)

    def on_request(self, number, matrix, *task):
        if number <= self.last_request or matrix not in self.blocks:
            return None
        self.last_request = number
        return "Reply", number, 0.0, 0.0, self.blocks[matrix].multiply(*task)

    def on_goodbye(self, session):
        self.forget("", None)
        return "Goodbye", session


def write_mapped_files(folder):
    """The files that the third release's stored messages name."""
    rows = np.arange(1.0, 13).reshape(4, 3)
    (folder / "packed").write_bytes(rows.astype("<f4").tobytes() + b"\xab" * 16)
    for name, values in {
        "rows": rows.tobytes(),
        "columns": rows.astype("<i2").tobytes("F"),
    }.items():
        (folder / name).write_bytes(bytes(8) + values)
        os.utime(folder / name, ns=(10**18, 10**18))


class Master:
    """Inside a ``with``, it gives one worker a slot and then sends the frames that it is given."""

    def __enter__(self):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.ROUTER)
        self.socket.linger = 0
        self.address = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        return self

    def __exit__(self, *exception):
        self.context.destroy()

    def admit(self):
        """The abilities that the worker's token ends with."""
        assert self.socket.poll(60_000), "no worker came"
        self.peer, frame = self.socket.recv_multipart()
        self.assignment = pack("Assignment", "session", 1, 0, list(range(1, 100)))
        self.socket.send_multipart([self.peer, self.assignment])
        return unpack(frame)[1].split(";")[1:]

    def ask(self, frame):
        """The worker's next message but for heartbeats. A Piece's times are set to constants."""
        self.socket.send_multipart([self.peer, frame])
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline and self.socket.poll(30_000):
            message = unpack(self.socket.recv_multipart()[1], ALL_KINDS)
            assert message, "the release could not read the answer"
            if message[0] == "Piece":
                assert min(message[2:5]) >= 0
                return [*message[:2], 0.25, 0.5, 0.125, message[5], message[6].tolist()]
            if message[0] != "Heartbeat":
                return message
            self.socket.send_multipart([self.peer, self.assignment])
        raise AssertionError(f"no answer came to {unpack(frame, ALL_KINDS)}")

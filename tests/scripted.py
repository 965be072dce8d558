"""A master and a worker that do only what a test tells them, on real sockets."""

import zmq

from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import decode, encode

_TIMEOUT_MS = 60_000

PATIENT = {"join_timeout": 0, "heartbeat_timeout": 600}
"""Options for the cluster of a ScriptedWorker, which is silent whenever its test is not reading."""


class _Peer:
    def __init__(self, kind):
        self.context = zmq.Context()
        self.socket = self.context.socket(kind)
        self.socket.rcvtimeo = _TIMEOUT_MS
        self.envelope = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.context.destroy(linger=0)

    def send(self, *messages):
        for message in messages:
            frame = message if isinstance(message, bytes) else encode(message)
            self.socket.send_multipart([*self.envelope, frame])

    def receive(self):
        *self.envelope, frame = self.socket.recv_multipart()
        return decode(frame)

    def expect(self, kind, where=lambda message: True):
        """The next such message. Those before it are kept in ``skipped``."""
        self.skipped = []
        while not (isinstance(message := self.receive(), kind) and where(message)):
            self.skipped.append(message)
        return message


class ScriptedMaster(_Peer):
    def __init__(self, address="tcp://127.0.0.1:*"):
        super().__init__(zmq.ROUTER)
        self.socket.bind(address)
        self.address = self.socket.get_string(zmq.LAST_ENDPOINT)
        self.serial = 0

    def admit(self):
        self.expect(m.Heartbeat)
        self.catch_up()

    def catch_up(self):
        """Return once the worker has read everything sent so far."""
        self.serial += 1
        self.send(m.Assignment("session", self.serial, 0, [1]))
        return self.expect(m.Heartbeat, lambda heartbeat: heartbeat.serial == self.serial)

    def ship(self, matrix):
        rows, columns = matrix.shape
        self.send(m.Allocate(1, columns, [[rows, columns, 0, 0]]))
        values = matrix.ravel()
        for offset in range(0, len(values), m.CHUNK_VALUES):
            self.expect(m.Stored)
            self.send(m.Chunk(1, offset, values[offset : offset + m.CHUNK_VALUES]))
        self.expect(m.Stored, lambda stored: stored.held == len(values))


class ScriptedWorker(_Peer):
    """It answers each Assignment with a heartbeat, so it stays alive while a test is reading."""

    def __init__(self, address, name="scripted"):
        super().__init__(zmq.DEALER)
        self.socket.connect(address)
        self.name, self.busy, self.last_request = name, True, 0
        self.send(m.Heartbeat(name, name, "", 0, 0, 0, False))

    def receive(self):
        message = super().receive()
        if isinstance(message, m.Assignment):
            state = (message.session, message.serial, 1, self.last_request, self.busy)
            self.send(m.Heartbeat(self.name, self.name, *state))
        elif isinstance(message, m.Request):
            self.last_request = message.id
        return message

    def take_block(self):
        order = self.expect(m.Allocate)
        size = sum(rows * columns for rows, columns, _, _ in order.segments)
        self.send(m.Stored(order.matrix_id, size))

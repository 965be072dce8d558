"""Messages to bytes and back. Nothing else knows the wire format.

A message is one frame. Its *head* is the magic ``CR``, the protocol version (uint16), the header's
length (uint32), a msgpack array of kind and fields, and zeros up to a multiple of 8 bytes. Then
comes the *stamp* of a request or reply, and then finite float64 values. Numbers are little-endian.

The stamp holds all that changes from round to round, so a head is packed and parsed only once. A
process wakes with cold caches for each message, and would spend longer on that than on a small
product.
"""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Callable
from operator import call, lt
from typing import Any, TypeAlias

import msgpack
import numpy as np

from coded_runtime.arrays import Array, all_finite, plainly_finite
from coded_runtime.errors import CodedRuntimeError
from coded_runtime.runtime.wire import messages as m

_MAGIC = b"CR"
_PREFIX = struct.Struct("<2sHI")
_FLOAT = np.dtype("<f8")
_NO_STAMP = struct.Struct("")
_REQUEST_STAMP = struct.Struct("<q")
_REPLY_STAMP = struct.Struct("<qdd")
_SCAN_UP_TO_BYTES = 4096

_Rule: TypeAlias = Callable[[Any], bool]


class ProtocolError(CodedRuntimeError):
    """A message breaks the protocol. Its receiver logs it and carries on."""


class NotFiniteMessageError(ProtocolError):
    """A message is well formed, but its values hold NaN or infinity."""

    def __init__(self, message: m.Message) -> None:
        super().__init__(f"the {type(message).__name__} holds NaN or infinity")
        self.message = message


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 1 << 63


def _optional_count(value: Any) -> bool:
    return value is None or _count(value)


def _seconds(value: Any) -> bool:
    return type(value) is float and 0.0 <= value < math.inf


def _flag(value: Any) -> bool:
    return type(value) is bool


def _text(value: Any) -> bool:
    return type(value) is str and len(value) <= m.MAX_TEXT and value.isprintable()


def _list_of(rule: _Rule) -> _Rule:
    return lambda value: type(value) is list and all(map(rule, value))


def _spans(value: Any) -> bool:
    """Whether a value lists the starts and stops of some spans, none of them empty."""
    whole = type(value) is list and len(value) % 2 == 0 and set(map(type, value)) == {int}
    return whole and min(value) >= 0 and all(map(lt, value[::2], value[1::2]))


_COUNTS = _list_of(_count)
_TABLE = _list_of(_COUNTS)

# A message's kind on the wire is its position here.
_RULES: dict[Any, tuple[_Rule, ...]] = {
    m.Heartbeat: (_text, _text, _text, _count, _count, _count, _flag),
    m.Assignment: (_text, _count, _optional_count, _COUNTS),
    m.Delays: (_count, lambda model: type(model) is list, _count, _count),
    m.Allocate: (_count, _count, _TABLE),
    m.Chunk: (_count, _count),
    m.Stored: (_count, _count),
    m.Refusal: (_count, _text),
    m.Request: (_count, _count, _count, _count, _count, _optional_count),
    m.Reply: (_count, _seconds, _seconds),
    m.Goodbye: (_text,),
    m.Map: (_count, _count, _TABLE, _text, _text, _TABLE),
    m.Work: (_count, _seconds, _count, _text, _list_of(_spans), _count, _optional_count),
    m.Amend: (_count, _list_of(_spans)),
    m.Piece: (_count, _seconds, _seconds, _seconds, _spans),
    m.MapRows: (_count, _count, _TABLE, _text, _COUNTS, _count, _text, _flag, _count, _COUNTS),
    m.RawChunk: (_count, _count),
    m.Attach: (_count, _flag, _flag, _flag, _COUNTS, _count),
    m.Holding: (_count, _COUNTS),
    m.Load: (_count, _count, _count, _flag),
    m.Loaded: (_count, _count, _count, _COUNTS, _count, _COUNTS),
    m.Assemble: (_count, _count, _count, _TABLE),
    m.Fetch: (_count, _count, _count),
    m.Supply: (_count, _count, _count, _count, _COUNTS),
    m.Leaving: (_text,),
    m.Inquiry: (),
    m.Status: (_count,),
}
_KINDS = list(_RULES)
# A stamp holds the leading fields, 8 bytes each.
_STAMPS: dict[Any, struct.Struct] = {
    m.Request: _REQUEST_STAMP,
    m.Reply: _REPLY_STAMP,
    m.Work: struct.Struct("<qd"),
    m.Piece: struct.Struct("<qddd"),
}


def encode(message: m.Message) -> bytes:
    """Encode a message. The frame is a copy, so no later write to an array can change it."""
    cls, fields = type(message), list(message)
    values: Any = np.ascontiguousarray(fields.pop(), _FLOAT) if "values" in cls._fields else b""
    stamp = _STAMPS.get(cls, _NO_STAMP)
    stamped = stamp.size // 8
    frame = b"".join((_head(cls, *fields[stamped:]), stamp.pack(*fields[:stamped]), values))
    if len(frame) > m.MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a {cls.__name__} of {len(frame)} bytes is too large")
    return frame


def decode(frame: bytes) -> m.Message:
    """Parse and check a frame. Any fault raises ProtocolError, and nothing else."""
    length = len(frame)
    if not _PREFIX.size < length <= m.MAX_MESSAGE_BYTES:
        raise ProtocolError(f"{length} bytes is outside the size limits")
    magic, version, size = _PREFIX.unpack_from(frame)
    if magic != _MAGIC:
        raise ProtocolError("it is not a coded-runtime message")
    if version != m.PROTOCOL_VERSION:
        raise ProtocolError(f"it has protocol version {version}, not {m.PROTOCOL_VERSION}")
    start = _PREFIX.size + size + -size % 8
    if size > m.MAX_HEADER_BYTES or start > length or length % 8:
        raise ProtocolError("its lengths do not add up")
    try:
        kind, *fields = msgpack.unpackb(frame[_PREFIX.size : _PREFIX.size + size])
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"its header is unreadable ({type(error).__name__})") from None
    if type(kind) is not int or not 0 <= kind < len(_KINDS):
        raise ProtocolError("its kind is unknown")
    cls = _KINDS[kind]
    stamp, rules = _STAMPS.get(cls, _NO_STAMP), _RULES[cls]
    if start + stamp.size > length:
        raise ProtocolError("its lengths do not add up")
    fields[:0] = stamp.unpack_from(frame, start)
    if len(fields) != len(rules) or not all(map(call, rules, fields)):
        raise ProtocolError(f"its fields do not fit a {cls.__name__}")
    if "values" in cls._fields:
        fields.append(np.frombuffer(frame, _FLOAT, -1, start + stamp.size))
        if cls not in (m.RawChunk, m.Attach, m.Supply, m.Status) and not all_finite(fields[-1]):
            raise NotFiniteMessageError(cls(*fields))
    elif start != length:
        raise ProtocolError(f"a {cls.__name__} carries no values")
    message: m.Message = cls(*fields)
    return message


def pack_document(document: Any) -> tuple[int, Array]:
    """The ``length`` and ``values`` that carry plain data which may be too long for a header."""
    packed: bytes = msgpack.packb(document, unicode_errors="surrogateescape")
    return len(packed), np.frombuffer(packed + bytes(-len(packed) % 8), _FLOAT)


def unpack_document(length: int, values: Array) -> Any:
    if length > values.nbytes:
        raise ProtocolError("its lengths do not add up")
    try:
        return msgpack.unpackb(values.tobytes()[:length], unicode_errors="surrogateescape")
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"its document is unreadable ({type(error).__name__})") from None


def _head(cls: Any, *fields: Any) -> bytes:
    header: bytes = msgpack.packb((_KINDS.index(cls), *fields))
    if len(header) > m.MAX_HEADER_BYTES:
        raise ProtocolError(f"a {cls.__name__} with a header of {len(header)} bytes is too large")
    return _PREFIX.pack(_MAGIC, m.PROTOCOL_VERSION, len(header)) + header + bytes(-len(header) % 8)


# Shortcuts for rounds. They make and accept the same frames as `encode` and `decode`.

_request_head = functools.lru_cache(256)(functools.partial(_head, m.Request))
_REPLY_HEAD = _head(m.Reply)
_REPLY_VALUES = len(_REPLY_HEAD) + _REPLY_STAMP.size
_NATIVE = np.float64 == _FLOAT


def encode_request(number: int, shape: tuple[Any, ...], values: Array) -> bytes:
    """Encode a Request from the fields between id and values. The caller checks its size."""
    data = (values if _NATIVE else values.astype(_FLOAT)).tobytes()
    return b"".join((_request_head(*shape), _REQUEST_STAMP.pack(number), data))


def encode_reply(number: int, compute_seconds: float, delay_seconds: float, values: Array) -> bytes:
    data = (values if _NATIVE else values.astype(_FLOAT)).tobytes()
    return _REPLY_HEAD + _REPLY_STAMP.pack(number, compute_seconds, delay_seconds) + data


def decode_small_reply(frame: bytes) -> m.ReplyFields | None:
    """The fields of a small Reply that is plainly valid. Anything else is left to ``decode``."""
    length = len(frame)
    if _REPLY_VALUES <= length <= _SCAN_UP_TO_BYTES and frame.startswith(_REPLY_HEAD):
        number, compute, delay = _REPLY_STAMP.unpack_from(frame, len(_REPLY_HEAD))
        finite = plainly_finite(frame, len(_REPLY_HEAD), 7)
        if finite and not length & 7 and number >= 0 and compute >= 0.0 and delay >= 0.0:
            return number, compute, delay, np.frombuffer(frame, _FLOAT, -1, _REPLY_VALUES)
    return None


class RequestPattern:
    """Recognises requests that differ from a checked one only in their id and values."""

    def __init__(self, request: m.Request) -> None:
        self._head = _request_head(*request[1:-1])
        self._values = len(self._head) + _REQUEST_STAMP.size
        self._length = self._values + request.values.nbytes

    def match(self, frame: bytes) -> tuple[int, Array] | None:
        """The unchecked id and values of a frame that fits the pattern, and otherwise None."""
        if len(frame) == self._length and frame.startswith(self._head):
            (number,) = _REQUEST_STAMP.unpack_from(frame, len(self._head))
            return number, np.frombuffer(frame, _FLOAT, -1, self._values)
        return None

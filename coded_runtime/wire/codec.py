"""Messages to bytes and back. Nothing else knows the wire format.

A message is one frame: the magic ``CR``, the protocol version (uint16), the header's length
(uint32), a msgpack array of kind and fields, zeros up to a multiple of 8 bytes, and then finite
float64 values. Numbers are little-endian.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from operator import call
from typing import Any, TypeAlias

import msgpack
import numpy as np

from coded_runtime.arrays import all_finite
from coded_runtime.errors import CodedRuntimeError
from coded_runtime.wire import messages as m

_MAGIC = b"CR"
_PREFIX = struct.Struct("<2sHI")
_FLOAT = np.dtype("<f8")

_Rule: TypeAlias = Callable[[Any], bool]


class ProtocolError(CodedRuntimeError):
    """A message breaks the protocol. Its receiver logs it and carries on."""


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


# A message's kind on the wire is its position here.
_RULES: dict[Any, tuple[_Rule, ...]] = {
    m.Heartbeat: (_text, _text, _text, _count, _count, _count, _flag),
    m.Assignment: (_text, _count, _optional_count, _list_of(_count)),
    m.Delays: (_count, lambda model: type(model) is list, _count, _count),
    m.Allocate: (_count, _count, _list_of(_list_of(_count))),
    m.Chunk: (_count, _count),
    m.Stored: (_count, _count),
    m.Refusal: (_count, _text),
    m.Request: (_count, _count, _count, _count, _count, _optional_count),
    m.Reply: (_count, _seconds, _seconds),
    m.Goodbye: (_text,),
}
_BY_KIND = [(cls, rules, "values" in cls._fields) for cls, rules in _RULES.items()]
_BY_TYPE = {cls: (kind, has_values) for kind, (cls, _, has_values) in enumerate(_BY_KIND)}
_PADDING = [bytes(-length % 8) for length in range(8)]


class Encoder:
    """Turns messages into frames. One for each socket: it reuses a buffer."""

    def __init__(self) -> None:
        self._pack = msgpack.Packer().pack

    def __call__(self, message: m.Message) -> bytes:
        """The frame is a copy, so that no later write to an array can change it in flight."""
        kind, has_values = _BY_TYPE[type(message)]
        values: Any = b""
        if has_values:
            header = self._pack((kind, *message[:-1]))
            values = np.ascontiguousarray(message[-1], _FLOAT)
        else:
            header = self._pack((kind, *message))
        size = len(header)
        prefix = _PREFIX.pack(_MAGIC, m.PROTOCOL_VERSION, size)
        frame = b"".join((prefix, header, _PADDING[size & 7], values))
        if size > m.MAX_HEADER_BYTES or len(frame) > m.MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a {type(message).__name__} of {len(frame)} bytes is too large")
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
    start = _PREFIX.size + (size + 7 & -8)
    if size > m.MAX_HEADER_BYTES or start > length or length & 7:
        raise ProtocolError("its lengths do not add up")
    try:
        kind, *fields = msgpack.unpackb(frame[_PREFIX.size : _PREFIX.size + size])
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"its header is unreadable ({type(error).__name__})") from None
    if type(kind) is not int or not 0 <= kind < len(_BY_KIND):
        raise ProtocolError("its kind is unknown")
    cls, rules, has_values = _BY_KIND[kind]
    if len(fields) != len(rules) or not all(map(call, rules, fields)):
        raise ProtocolError(f"its fields do not fit a {cls.__name__}")
    if has_values:
        values = np.frombuffer(frame, _FLOAT, -1, start)
        if not all_finite(values):
            raise ProtocolError(f"the {cls.__name__} holds NaN or infinity")
        fields.append(values)
    elif start != length:
        raise ProtocolError(f"a {cls.__name__} carries no values")
    message: m.Message = tuple.__new__(cls, fields)
    return message

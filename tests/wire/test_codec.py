import contextlib
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import (
    ProtocolError,
    RequestPattern,
    decode,
    decode_small_reply,
    encode,
    encode_reply,
    encode_request,
)
from tests.soak import examples

SAMPLES = [
    m.Heartbeat("token", "näme", "session", 3, 1, 9, True),
    m.Assignment("session", 4, None, [1, 2]),
    m.Delays(1, ["exp", 0.5], 7, 1),
    m.Allocate(1, 10, [[2, 10, 0, 0]]),
    m.Chunk(1, 0, np.arange(5.0)),
    m.Stored(1, 5),
    m.Refusal(1, "no room"),
    m.Request(2, 1, 0, 1, 1, None, np.arange(3.0)),
    m.Reply(2, 0.1, 0.0, np.array([1.0, -2.0])),
    m.Goodbye("session"),
    m.Work(2, 0.5, 1, m.PRODUCT, [[0, 2, 5, 6], [2, 3]], 1, None, np.arange(3.0)),
    m.Amend(2, [[7, 9]]),
    m.Piece(2, 0.1, 0.0, 0.05, [0, 1, 5, 6], np.array([1.0, -2.0])),
]

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=2) | st.integers(0, 3), inner, max_size=2)
    ),
    max_leaves=6,
)


def frame(header, payload=b"", version=m.PROTOCOL_VERSION):
    """The documented layout, written without the codec."""
    prefix = b"CR" + struct.pack("<HI", version, len(header))
    return prefix + header + bytes(-len(header) % 8) + payload


def check_refused_or_well_formed(data):
    if (fields := decode_small_reply(data)) is not None:
        np.testing.assert_equal(decode(data), m.Reply(*fields))
    with contextlib.suppress(ProtocolError):
        message = decode(data)
        np.testing.assert_equal(decode(encode(message)), message)
        assert np.isfinite(getattr(message, "values", 0.0)).all()


@pytest.mark.parametrize("message", SAMPLES, ids=lambda message: type(message).__name__)
def test_messages_survive_the_wire(message):
    decoded = decode(encode(message))
    assert type(decoded) is type(message)
    np.testing.assert_equal(decoded, message)


def test_the_bytes_are_as_documented():
    expected = frame(msgpack.packb([8]), struct.pack("<q4d", 5, 0.25, 0.5, 1.0, -2.0))
    assert encode(m.Reply(5, 0.25, 0.5, np.array([1.0, -2.0]))) == expected


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(np.arange(6.0).reshape(3, 2)),
        np.arange(12.0)[::2],
        np.arange(4, dtype=">f8"),
        np.arange(4, dtype=np.uint8),
    ],
)
def test_any_memory_layout_arrives_in_row_order_and_aligned(array):
    received = decode(encode(m.Chunk(1, 0, array))).values
    np.testing.assert_array_equal(received, array.ravel(order="C"))
    assert received.flags.aligned


def test_the_shortcuts_for_rounds_agree_with_the_general_codec():
    request, reply = SAMPLES[7:9]
    assert encode_request(request.id, request[1:-1], request.values) == encode(request)
    assert encode_reply(*reply) == encode(reply)
    np.testing.assert_equal(decode_small_reply(encode(reply)), tuple(reply))
    pattern = RequestPattern(request)
    np.testing.assert_equal(pattern.match(encode(request._replace(id=9))), (9, request.values))
    for change in ({"matrix_id": 2}, {"stop": 0}, {"values": np.ones(4)}):
        assert pattern.match(encode(request._replace(**change))) is None


@given(st.integers(-1, 2**63 - 1), st.floats(), st.floats(), st.lists(st.floats(), max_size=3))
@settings(max_examples=examples(300))
def test_fuzzed_replies(number, compute, delay, products):
    check_refused_or_well_formed(encode_reply(number, compute, delay, np.array(products)))


def test_a_later_write_cannot_change_a_large_frame():
    array = np.ones(100_000)
    data = encode(m.Chunk(1, 0, array))
    array[:] = 2
    assert (decode(data).values == 1).all()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "size limits"),
        (b"GET / HTTP/1.1\r\n", "not a coded-runtime message"),
        (frame(msgpack.packb([9, "s"]), version=2), "protocol version 2"),
        (frame(msgpack.packb([99])), "kind is unknown"),
        (frame(msgpack.packb([5, 1])), "do not fit a Stored"),
        (frame(msgpack.packb([5, 1, -1])), "do not fit a Stored"),
        (frame(msgpack.packb([5, 1, 1]), bytes(8)), "carries no values"),
        (frame(msgpack.packb([9, "\x1b[2J"])), "do not fit a Goodbye"),
        (frame(msgpack.packb([4, 1, 0]), bytes(5)), "do not add up"),
        (frame(msgpack.packb([4, 1, 0]), struct.pack("<d", np.nan)), "NaN"),
        (frame(msgpack.packb([8]), struct.pack("<q2d", 1, np.inf, 0.0)), "do not fit a Reply"),
        (frame(b"\xdd\xff\xff\xff\xff"), "unreadable"),
        (frame(b"\x91" * 5000), "unreadable"),
        (frame(bytes(m.MAX_HEADER_BYTES + 1)), "do not add up"),
    ],
    ids=range(14),
)
def test_each_fault_is_named(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        decode(data)


def test_the_size_limit_holds_on_both_sides(monkeypatch):
    message = m.Chunk(1, 0, np.zeros(200))
    data = encode(message)
    monkeypatch.setattr(m, "MAX_MESSAGE_BYTES", 1000)
    with pytest.raises(ProtocolError, match="too large"):
        encode(message)
    with pytest.raises(ProtocolError, match="size limits"):
        decode(data)


@given(st.binary(max_size=60), st.binary(max_size=24))
@settings(max_examples=examples(400))
def test_fuzzed_bytes(header, payload):
    check_refused_or_well_formed(header + payload)
    check_refused_or_well_formed(frame(header, payload))


@given(st.sampled_from(range(len(SAMPLES))), st.integers(0, 7), values)
@settings(max_examples=examples(500))
def test_fuzzed_fields(kind, position, value):
    data = encode(SAMPLES[kind])
    size = int.from_bytes(data[4:8], "little")
    fields = msgpack.unpackb(data[8 : 8 + size])
    fields[position % len(fields)] = value
    check_refused_or_well_formed(frame(msgpack.packb(fields), data[8 + size + -size % 8 :]))


def test_mutated_frames():
    rng = np.random.default_rng(0)
    for message in SAMPLES:
        original = encode(message)
        for length in range(len(original)):
            check_refused_or_well_formed(original[:length])
        for _ in range(500):
            data = np.frombuffer(original, np.uint8).copy()
            data[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
            check_refused_or_well_formed(data.tobytes())

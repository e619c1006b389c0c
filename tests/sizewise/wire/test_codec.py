import itertools
import struct
import typing
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.errors import PeerError
from sizewise.wire import messages as m
from sizewise.wire.codec import Decoder, encode
from tests.seeded import examples, generators

MESSAGES = [
    m.Hello(m.VERSION, b"nonce"),
    m.Challenge(b"nonce"),
    m.Proof(b"mac"),
    m.Welcome(b"mac", 0.1, 4, 4, "srpt", "cpu"),
    m.Bye("naïve"),
    m.Subscribe(True, True, 2, 2),
    m.Submit(1, 0.025, 0.03, 1.0, 1, "POST", b"/a?b", ((b"host", b"\xff"),), "::1", True, 300, bytes(300)),
    m.Upload(1, b"more"),
    m.Credit(1, 65536),
    m.Cancel(1),
    m.Shed(1),
    m.QueueLength(3, 0),
    m.Heartbeat(),
    m.Reply(1, 200, b"OK", (), b"", False, 0.5, 0.25),
    m.Chunk(1, b"end", True),
    m.Failed(1, 503, "full"),
    m.Overrun(1, 2.5),
    m.Report(5, 2, 2, 2.0, [-0.5], 1.0, [3.0], 2),
    m.Empty(2**61 - 2),
    m.Kept(1),
    m.Join(),
    m.Probe(3),
    m.Place(2.5),
    m.Draining(),
]
STREAM = b"".join(map(encode, MESSAGES))


def decode(*pieces, **options):
    decoder = Decoder(**options)
    return [message for piece in pieces for message in decoder.feed(piece)]


def frame(payload):
    return struct.pack("!I", len(payload)) + payload


def test_every_message_survives_whole():
    assert {type(each) for each in MESSAGES} == set(typing.get_args(m.Message))
    assert decode(STREAM) == MESSAGES


def test_byte_by_byte_each_message_comes_with_its_last_byte():
    decoder = Decoder()
    came = [(i + 1, message) for i in range(len(STREAM)) for message in decoder.feed(STREAM[i : i + 1])]
    assert came == list(zip(itertools.accumulate(len(encode(each)) for each in MESSAGES), MESSAGES, strict=True))


@examples(100)
@given(st.lists(st.integers(0, len(STREAM))))
def test_split_anywhere(cuts):
    assert decode(*(STREAM[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), None]))) == MESSAGES


def test_messages_before_a_bad_frame_are_delivered():
    messages = Decoder().feed(encode(m.Join()) + frame(b""))
    assert next(messages) == m.Join()
    with pytest.raises(PeerError, match="malformed"):
        next(messages)


def test_a_frame_over_the_limit_is_refused_on_its_length_alone():
    data = encode(m.Upload(1, bytes(100)))
    assert decode(data, limit=len(data) - 4) == [m.Upload(1, bytes(100))]
    with pytest.raises(PeerError, match="over the limit"):
        decode(data[:2], data[2:4], limit=len(data) - 5)


@pytest.mark.parametrize(
    "payload",
    [
        *map(msgspec.msgpack.encode, [[], [99], {"id": 1}, [9], [9, -1], [9, "1"], [6, 1, float("nan"), 0, 0, 1]]),
        b"\x92\x04\xa1\xff",
        b"\x91\x11\x00",
        b"\x92\x11" + b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff\x0f",
    ],
    ids=lambda payload: payload[:8].hex(),
)
def test_a_malformed_frame_is_the_peers_error(payload):
    with pytest.raises(PeerError, match="malformed"):
        decode(frame(payload))


@examples(200)
@given(st.binary(), generators)
def test_any_bytes_give_messages_or_the_peers_error(noise, rng):
    damaged = bytearray(STREAM)
    for _ in range(3):
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
    for data in (noise, frame(noise), frame(bytes([0x93, rng.randrange(20)]) + noise), bytes(damaged)):
        with suppress(PeerError):
            assert all(isinstance(each, m.Message) for each in decode(data))


@pytest.mark.parametrize(
    ("start", "hint"),
    [(b"HTTP/1.1 400", "--backend"), (b"GET / ", "--http"), (b"POST /", "--http"), (b"\x16\x03\x01\x02", "TLS")],
)
def test_a_peer_that_speaks_another_protocol_is_told_which(start, hint):
    with pytest.raises(PeerError, match=hint):
        list(Decoder().feed(start))

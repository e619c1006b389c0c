"""Frames: a four-byte big-endian length, then one message in msgpack. No I/O happens here."""

import struct
from collections.abc import Iterator

import msgspec

from sizewise.errors import PeerError
from sizewise.wire.messages import Message

MAX_FRAME = 2 * 2**20
"""Room for a chunk of body together with the largest head that the HTTP front accepts."""
CHUNK = 64 * 2**10
"""Bodies travel in pieces of at most this size, so that a large one does not hold up other jobs."""
WINDOW = 4 * CHUNK
"""How much of one response a worker may send before it waits for `Credit`."""
UPLOAD_WINDOW = 16 * CHUNK
"""The same, for a dispatcher and one request's body."""

_LENGTH = struct.Struct("!I")
_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(Message).decode


def encode(message: Message) -> bytes:
    payload = _pack(message)
    return _LENGTH.pack(len(payload)) + payload


def _other_protocol(start: bytes) -> str | None:
    """The usual mix-ups, told by the four bytes that should have been a length."""
    if start == b"HTTP":
        return "this is an HTTP server, and not a worker; name it with --backend"
    if start.strip(b" /").isalpha() and start.isupper():
        return "this is an HTTP request; send it to a dispatcher, or to a worker's --http port"
    return "this is TLS; give the worker --tls-cert" if start.startswith(b"\x16\x03") else None


class Decoder:
    """Takes bytes split anywhere. After a `PeerError` the stream cannot be read further."""

    def __init__(self, limit: int = MAX_FRAME) -> None:
        self.limit = limit
        self._pending = bytearray()
        self._needed = 0

    def feed(self, data: bytes) -> Iterator[Message]:
        """The messages that come before a bad frame are given before its error is raised."""
        messages: list[Message] = []
        if self._pending:
            self._pending += data
            if len(self._pending) < self._needed:
                return iter(messages)
            data, self._pending = bytes(self._pending), bytearray()
        start, end = 0, 4
        while end <= len(data):
            [length] = _LENGTH.unpack_from(data, start)
            if length > self.limit:
                too_large = f"a frame of {length} bytes is over the limit of {self.limit}"
                return self._stop_at(data[start:], messages, _other_protocol(data[start:end]) or too_large)
            if (end := end + length) > len(data):
                break
            try:
                messages.append(_unpack(data[start + 4 : end]))
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                return self._stop_at(data[start:], messages, f"malformed frame: {error}")
            start, end = end, end + 4
        if start < len(data):
            self._pending += data[start:]
            self._needed = end - start
        return iter(messages)

    def _stop_at(self, rest: bytes, before: list[Message], problem: str) -> Iterator[Message]:
        if not before:
            raise PeerError(problem)
        yield from before
        yield from self.feed(rest)  # One of those may have raised the limit.

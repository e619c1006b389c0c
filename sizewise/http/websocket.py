"""Closing a WebSocket from the middle (RFC 6455), which can only be done between two of the server's frames."""

import asyncio
from abc import ABC, abstractmethod

from sizewise.http.exchange import Exchange

SERVICE_RESTART = b"\x88\x02" + (1012).to_bytes(2)
_CLOSE, _ANSWER_TIMEOUT = 0x8, 1.0


class ServerFrames:
    """Follows where a server's frames end. No I/O happens here."""

    def __init__(self) -> None:
        self._head, self._left = b"", 0
        self.closing = self.closed = self._server_closes = False

    def passed(self, data: bytes) -> bytes:
        """What the client is to get of `data`. Once `closing`, that ends with our close frame."""
        at = 0
        while not self.closed:
            if self.closing and not (self._head or self._left):
                self.closed = True
                return data[:at] + (b"" if self._server_closes else SERVICE_RESTART)
            if at == len(data):
                return data
            if step := min(self._left, len(data) - at):
                at, self._left = at + step, self._left - step
            else:
                self._read_head(data[at : (at := at + 1)])
        return b""

    def _read_head(self, byte: bytes) -> None:
        head = self._head = self._head + byte
        if len(head) > 1 and len(head) == {126: 4, 127: 10}.get(length := head[1] & 0x7F, 2):
            self._head, self._left = b"", int.from_bytes(head[2:]) if head[2:] else length
            self._server_closes |= head[0] & 0xF == _CLOSE


class WebSocket(ABC):
    """The way from a server to a client that has switched protocols."""

    def __init__(self, exchange: Exchange, first: bytes) -> None:
        """The client has had the `first` bytes with the response's head."""
        self.exchange, self._frames = exchange, ServerFrames()
        self._frames.passed(first)

    @abstractmethod
    def feed_data(self, data: bytes) -> None: ...

    @abstractmethod
    def feed_eof(self) -> None: ...

    def to_client(self, data: bytes, last: bool) -> None:
        if (data := self._frames.passed(data)) or last:
            self.exchange.write(data, last)

    def restart(self) -> None:
        """Ask the client to connect again. All that it sends up to its answer still reaches the server."""
        if not self._frames.closing:
            self._frames.closing = True
            self.to_client(b"", False)
            asyncio.get_running_loop().call_later(_ANSWER_TIMEOUT, self._give_up)

    def _give_up(self) -> None:
        if self.exchange.source:
            self.exchange.write(b"", True)
            self.feed_eof()

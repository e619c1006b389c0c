"""A client's connection. Its methods stand in the order of a request, and it has one exchange at a time."""

import asyncio
import contextlib
import math
import socket
import struct
import time
import typing
from collections.abc import Callable
from typing import Any, Protocol

from sizewise.config.address import LOOPBACK
from sizewise.config.settings import Settings
from sizewise.errors import Refusal, internal_error
from sizewise.http.classifier import Classifier
from sizewise.http.parsing import Head, RequestReader
from sizewise.http.proxy_protocol import Ends
from sizewise.http.response import HttpExchange, problem
from sizewise.runtime.batch import batch
from sizewise.runtime.spool import IncomingBody, Spool
from sizewise.wire.messages import Endpoints

_LINGER = 5.0
"""Seconds for which a refused client may go on sending. Closing sooner would reset it before it has read why."""
_READ_AHEAD = 2**16
_FIRST_PROBE, _LAST_PROBE = 0.005, 1.0


class Owner(Protocol):
    """The front, as a connection needs it."""

    settings: Settings
    connections: set["Connection"]
    spool: Spool
    classifier: Classifier
    encrypted: bool
    too_many: str
    uploading: int
    """Bytes of the bodies that are still coming in, as far as they are in memory."""

    def open_exchange(self, head: Head, connection: "Connection") -> HttpExchange: ...

    def check(self, head: Head, exchange: HttpExchange) -> None:
        """Raises `Refusal`."""

    def submit(self, exchange: HttpExchange) -> None: ...

    def settle(self, exchange: HttpExchange) -> None: ...


class Connection(asyncio.Protocol):
    def __init__(self, front: Owner, ends: Ends | None = None) -> None:
        """`ends` are what a proxy has said of it."""
        self._front, self._timeout, self._ends = front, front.settings.client_timeout, ends
        self.reader = RequestReader(front.settings.max_header_size)
        self.exchange: HttpExchange | None = None
        self.deadline = time.monotonic() + self._timeout
        """For the client's next move, while it is the client's turn."""
        self.served = self.congested = self.closing = self._finished_sending = self._holding = False
        self._upload: IncomingBody | None = None
        self._later = batch().add
        self.settle: Callable[[HttpExchange], None] = front.settle

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = typing.cast(asyncio.Transport, transport)
        if len(self._front.connections) >= self._front.settings.max_connections:
            self._turn_away()
            return
        self._front.connections.add(self)
        ends = self._ends or (transport.get_extra_info("peername"), transport.get_extra_info("sockname"))
        self.peer, self.endpoints = endpoints_of(*ends)

    def _turn_away(self) -> None:
        """Answer a connection that is one too many, and give the client a moment to read that."""
        self.closing = True
        status, reason, headers, body = problem(Refusal(503, self._front.too_many))
        fields = *headers, (b"Content-Length", b"%d" % len(body)), (b"Connection", b"close")
        lines = b"HTTP/1.1 %d %s" % (status, reason), *map(b": ".join, fields), b"", body
        self.transport.write(b"\r\n".join(lines))
        asyncio.get_running_loop().call_later(0.25, self.transport.close)

    # The request.

    def data_received(self, data: bytes) -> None:
        if self.closing:
            return
        exchange = self.exchange
        if exchange and exchange.sink:
            exchange.sink.feed_data(data)
            return
        self.reader.feed(data)
        if not exchange:
            self._later(self._read)
        elif self._upload is not None:
            self._read()
        elif len(self.reader.unread) > _READ_AHEAD:
            self.hold(True)

    def _read(self) -> None:
        if self.closing or (self.exchange and self._upload is None):
            return
        try:
            if self.exchange or self._read_head():
                self._read_body()
        except Refusal as refusal:
            self._refuse(refusal)
        except Exception as error:
            self._refuse(internal_error(error))

    def _read_head(self) -> bool:
        """Returns whether a body is to be read."""
        if not (head := self.reader.head()):
            return False
        self.exchange = exchange = self._front.open_exchange(head, self)
        if not head.plain:
            self._front.check(head, exchange)
        self._front.classifier.classify(exchange)
        if not self.reader.in_body:
            self.deadline = math.inf
            self._front.submit(exchange)
            return False
        self._upload = IncomingBody(self._front.spool, exchange.job, head.length)
        if head.is_http11 and head.control_headers.get(b"expect", b"") == b"100-continue":
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return True

    def _read_body(self) -> None:
        """Read the whole body, so that it can be sized, and sent again if a worker is lost."""
        front, exchange, body = self._front, self.exchange, self._upload
        assert exchange and body is not None
        piece, before = self.reader.body(), len(body.in_memory)
        if len(body) + len(piece) > (front.settings.max_body or math.inf):
            raise too_large(front.settings)
        body.append(piece)
        front.uploading += len(body.in_memory) - before
        if front.uploading > front.settings.max_queued_bytes:
            raise Refusal(503, "too many bytes are being uploaded (--max-queued-bytes)")
        if self.reader.in_body:
            self.deadline = time.monotonic() + self._timeout
            if body.spooled is not None:  # One piece for each turn of the loop, so that others get theirs.
                self.hold(True)
                asyncio.get_running_loop().call_soon(self.hold, False)
            return
        self._end_upload()
        exchange.body, exchange.job.arrival, self.deadline = body.whole(), time.monotonic(), math.inf
        exchange.held_bytes += len(body.in_memory)
        front.submit(exchange)

    def _end_upload(self) -> None:
        if self._upload is not None:
            self._front.uploading -= len(self._upload.in_memory)
            self._upload = None

    def _refuse(self, refusal: Refusal) -> None:
        """Bytes that are not HTTP get an exchange too, and so are counted and logged."""
        self.exchange = exchange = self.exchange or self._front.open_exchange(Head("-", b"-"), self)
        exchange.keep_alive &= not self.reader.in_body
        self._end_upload()
        exchange.fail(refusal)

    def hold(self, held: bool) -> None:
        """Stop reading from the client, or go on."""
        if held != self._holding and not (self.transport.is_closing() or self._finished_sending):
            self._holding = held
            (self.transport.pause_reading if held else self.transport.resume_reading)()

    def eof_received(self) -> bool:
        """Returns whether to stay open. A client that has sent all that it will may still want its answer."""
        self._read()
        exchange, self._finished_sending = self.exchange, True
        if not exchange or exchange.sink or self._front.encrypted or self.closing or self._upload is not None:
            return False
        asyncio.get_running_loop().call_later(_FIRST_PROBE, self._probe, exchange, _FIRST_PROBE)
        return True

    def _probe(self, exchange: HttpExchange, pause: float) -> None:
        """A client that has left looks the same, until it is sent a byte and answers that with a reset."""
        if self.exchange is exchange and not (exchange.over or self.transport.is_closing()):
            exchange.send_ahead()
            if self.transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                self.transport.abort()
            else:
                asyncio.get_running_loop().call_later(pause, self._probe, exchange, min(2 * pause, _LAST_PROBE))

    # The response.

    def pause_writing(self) -> None:
        self.congested, self.deadline = True, time.monotonic() + self._timeout
        if self.exchange and self.exchange.source:
            self.exchange.source.pause()

    def resume_writing(self) -> None:
        self.congested = False
        if not self.exchange:
            self._await_next()
            return
        self.deadline = math.inf
        self.exchange.progress()
        if self.exchange.source:
            self.exchange.source.resume()

    def carry_on(self, exchange: HttpExchange) -> None:
        """The front has settled the exchange."""
        self.exchange, self.served = None, True
        if self._holding:
            self.hold(False)
        if not exchange.keep_alive:
            self._close(linger=bool(exchange.refusal) or self.reader.begun)
        elif not self.congested:
            self._await_next()

    def _await_next(self) -> None:
        self.deadline = time.monotonic() + self._timeout
        if self.reader.unread and not self.closing:
            self._read()
        if self._finished_sending and (not self.exchange or not self.eof_received()):
            self._close(linger=False)

    # The end.

    def _close(self, linger: bool) -> None:
        self.closing, transport = True, self.transport
        if not linger or self._finished_sending or transport.is_closing():
            self.deadline = time.monotonic() + self._timeout
            transport.close()
            return
        self.deadline = time.monotonic() + (self._timeout if transport.get_write_buffer_size() else _LINGER)
        if transport.can_write_eof():
            with contextlib.suppress(OSError):
                transport.write_eof()

    def expire(self) -> None:
        """The deadline has passed."""
        self.deadline = time.monotonic() + _LINGER
        if self._upload is not None:
            self._refuse(Refusal(408, f"the body stalled for {self._timeout:g} s (--client-timeout)"))
        elif self.exchange:
            self.exchange.fail(Refusal(408, "the client stopped reading"))
        elif self.transport.get_write_buffer_size():
            self.reset()
        else:
            self.transport.abort()

    def reset(self) -> None:
        """A clean close would pass for the end of a response that has no length."""
        self.closing = True
        with contextlib.suppress(OSError, AttributeError):
            linger = struct.pack("ii", 1, 0)
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closing = True
        self._front.connections.discard(self)
        self._end_upload()
        if self.exchange:
            self.exchange.disconnected()


def endpoints_of(peer: Any, own: Any) -> tuple[str, Endpoints]:
    """Work out both ends from a socket's two names. A Unix socket's peer is on this machine."""
    if isinstance(peer, tuple):
        return peer[0], (peer[1], own[0], own[1])
    return LOOPBACK, (0, str(own or ""), 0)


def too_large(settings: Settings) -> Refusal:
    return Refusal(413, f"the body is over the limit of {settings.max_body} bytes (--max-body)")

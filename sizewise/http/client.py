"""A pooled HTTP/1.1 client that sends exactly the bytes it is given, and hands back exactly what comes.

A proxy and a load generator need none of what a general client does (cookies, redirects, decoding, silent
retries, a cap on connections), and cannot afford its cost. llhttp, through httptools, does the parsing.
"""

import asyncio
import fcntl
import socket
import ssl
import sys
import termios
import time
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable
from urllib.parse import urlsplit

import httptools

from sizewise.config.address import UNIX, Address
from sizewise.errors import UsageError, quoted
from sizewise.http.exchange import HeaderList
from sizewise.http.headers import IDEMPOTENT
from sizewise.runtime.batch import batch
from sizewise.runtime.network_errors import explain
from sizewise.runtime.process import connect
from sizewise.runtime.spool import IN_MEMORY, Body
from sizewise.wire.credentials import client_tls

_MAX_HEAD = 2**20
_IDLE = 1.5
"""Seconds. Servers close idle connections after as little as 2, and a request sent just then would be lost."""
_SOON = 0.05
"""Seconds. A server that closes within this time of a response has not merely tired of waiting."""
_REPEATABLE = tuple(f"{method} ".encode() for method in IDEMPOTENT)


class Call(ABC):
    """One request. It gets `on_response` and then `on_data` until `last`, or at any point `on_failure`."""

    connection: "Connection | None" = None
    abandoned = False

    def on_interim(self, status: int, reason: bytes, headers: HeaderList) -> None:  # noqa: B027
        """A 1xx response before the real one."""

    @abstractmethod
    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None: ...

    @abstractmethod
    def on_data(self, body: bytes, last: bool) -> None: ...

    @abstractmethod
    def on_failure(self, reason: str, sent: bool) -> None: ...

    def on_error(self, error: Exception) -> None:
        """`on_response` or `on_data` has raised."""
        raise error

    def pause(self) -> None:
        if self.connection:
            self.connection.transport.pause_reading()

    def resume(self) -> None:
        if self.connection:
            self.connection.transport.resume_reading()

    def abandon(self) -> None:
        """Hang up. No more callbacks come."""
        self.abandoned = True
        if connection := self.connection:
            connection.call = self.connection = None
            connection.transport.abort()


class Connection(asyncio.Protocol):
    def __init__(self, origin: "Origin") -> None:
        self._origin, self._idle = origin, origin.idle
        self._parser = httptools.HttpResponseParser(self)
        self.call: Call | None = None
        self.on_congestion: Callable[[bool], None] | None = None
        self._congested, self._unwritten = False, 0
        """Bytes at the end of the request's body."""
        self._tunnel, self._unread, self._later = False, b"", batch().add
        self.idle_since = 0.0
        """Since its last response, if it has had one."""

    def begin(self, call: Call, head: bytes, body: Body) -> None:
        self._request: tuple[bytes, Body]
        self.call, call.connection, self._request = call, self, (head, body)
        self._bodiless = head.startswith(b"HEAD ")
        self._status = self._head_bytes = 0
        self._reason = b""
        self._headers: list[tuple[bytes, bytes]] = []
        self._pieces: list[bytes] = []
        self._delivered = self._complete = self._reusable = False
        self._later(self._write)

    def _write(self) -> None:
        head, body = self._request
        if self.transport.is_closing():
            return
        self.transport.write(head + body[:IN_MEMORY])
        if len(body) > IN_MEMORY:
            self._unwritten = len(body) - IN_MEMORY
            self._write_more()

    def _write_more(self) -> None:
        """A large body goes out one piece for each turn of the loop, as fast as the server reads."""
        if self._unwritten and not (self._congested or self.transport.is_closing()):
            body = self._request[1]
            self.transport.write(piece := body[(start := len(body) - self._unwritten) : start + IN_MEMORY])
            self._unwritten -= len(piece)
            asyncio.get_running_loop().call_soon(self._write_more)

    # From the parser.

    def on_status(self, reason: bytes) -> None:
        if not self._status:
            self._reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._status:  # Not a trailer.
            self._headers.append((name, value))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if self._complete:
            self._reusable = False  # A second response, to no request.
        elif status < 200 and status != 101:
            if status > 101 and self.call:
                self.call.on_interim(status, self._reason, self._headers)
            self._reason, self._headers = b"", []
        else:
            # A server whose handler has raised may close without saying so, as uvicorn does.
            self._status, self._reusable = status, self._parser.should_keep_alive() and status != 500
            self._complete = self._bodiless

    def on_body(self, piece: bytes) -> None:
        if self._complete:
            self._reusable = False
        else:
            self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self._complete = self._status >= 200

    # From the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = typing.cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._unread:  # More is coming than one turn takes, and our reader may want to pause it.
            self._unread += data
            self._read()
        else:
            self._unread = data
            self._later(self._read)

    def _read(self) -> None:
        data, self._unread = self._unread, b""
        if not data:
            return
        if not self.call:
            self.transport.abort()
            return
        if self._tunnel:
            self.call.on_data(data, False)
            return
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._tunnel, self._complete = self._status == 101, self._status != 101
            self._reusable = False
            self._pieces.append(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            if not self._complete:
                self._fail(f"the response is not valid HTTP: {error}")
                return
            self._reusable = False
        if self._status:
            if self._pieces or self._complete or self._delivered or not self._has_length:
                self._deliver(self.call)
        elif (received := self._head_bytes + len(data)) > _MAX_HEAD:
            self._fail("the response's head is over 1MiB")
        else:
            self._head_bytes = received

    @property
    def _has_length(self) -> bool:
        """Then the head waits for the body's first bytes, which servers such as uvicorn write separately. If the
        server is lost between the two, the request can still be retried."""
        return any(name.lower() == b"content-length" for name, _ in self._headers)

    def eof_received(self) -> None:
        """A FIN acknowledges all that the server has received. If that is none of the request, it goes again."""
        self._read()
        if (
            (call := self.call)
            and self.idle_since
            and not (self._status or self._head_bytes or self._origin.address.path)
        ):
            head, body = self._request
            queued = fcntl.ioctl(self.transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
            unsent = self.transport.get_write_buffer_size() + self._unwritten
            if int.from_bytes(queued, sys.byteorder) + unsent >= len(head) + len(body):
                self.call = call.connection = None
                self._origin.avoid_reuse = True
                self.transport.abort()
                self._origin.send(call, head, body)
        elif self in self._idle and time.monotonic() < self.idle_since + _SOON:
            self._origin.avoid_reuse = True

    def connection_lost(self, exc: Exception | None) -> None:
        self._read()
        self._idle.pop(self, None)
        self._request = b"", b""
        if not self.call:
            return
        names = {name.lower() for name, _ in self._headers}
        if not exc and self._status and (self._tunnel or not names & {b"content-length", b"transfer-encoding"}):
            self._complete, self._reusable = True, False  # A body of no stated length ends with its connection.
            self._deliver(self.call)
        else:
            self._fail(f"the connection broke: {explain(exc)}" if exc else "the connection closed early")

    def pause_writing(self) -> None:
        self._congested = True
        if self.on_congestion:
            self.on_congestion(True)

    def resume_writing(self) -> None:
        self._congested = False
        self._write_more()
        if self.on_congestion:
            self.on_congestion(False)

    def _deliver(self, call: Call) -> None:
        body, last, first = b"".join(self._pieces), self._complete, not self._delivered
        status, reason, headers = self._status, self._reason, self._headers
        self._pieces.clear()
        self._delivered = True
        if last:  # Back to the pool first: the callback may well want a connection for the next job.
            self.call, call.connection, self._request = None, None, (b"", b"")
            if self._reusable and not (
                self._origin.closed or self._unwritten or self.transport.get_write_buffer_size()
            ):
                if self._bodiless:  # The parser still expects the body that the headers spoke of.
                    self._parser = httptools.HttpResponseParser(self)
                self._idle[self] = self.idle_since = time.monotonic()
            else:
                self.transport.abort()
        try:
            if first:
                call.on_response(status, reason, headers, body, last)
            elif body or last:
                call.on_data(body, last)
        except Exception as error:
            call.on_error(error)

    def _fail(self, reason: str) -> None:
        assert self.call
        call, self.call = self.call, None
        call.connection = None
        self.transport.abort()
        self._origin.broke()
        call.on_failure(reason, sent=True)


class Origin:
    """One server, and the idle connections to it."""

    def __init__(
        self, url: str, tls: ssl.SSLContext | None = None, connect_timeout: float = 10.0, at: Address | None = None
    ) -> None:
        """`at` is where to connect, if the URL's name has been resolved already."""
        try:
            parts = urlsplit(
                "http://localhost" if url.startswith(UNIX) else url if "://" in url else f"http://{url}"
            )
            secure = {"http": False, "https": True}[parts.scheme]
            if not (parts.hostname and url.isascii() and url.isprintable()) or " " in url or parts.username:
                raise ValueError
            parts.hostname.encode("idna")
            self.address = Address(parts.hostname, parts.port or (443 if secure else 80))
            self.name = parts.netloc
            if url.startswith(UNIX):
                self.address, self.name = Address.parse(url), url
        except (ValueError, KeyError):
            raise UsageError(f"{quoted(url)} is not a URL such as http://127.0.0.1:8080, or unix:PATH") from None
        self.host, self._certified = parts.netloc.encode(), self.address.host
        if at:
            self.address, self.name = at, str(at)
        self.path = (parts.path + (f"?{parts.query}" if parts.query else "")).encode()
        self.tls = (tls or client_tls(None, "")) if secure else None
        self._connect_timeout = connect_timeout
        self.idle: dict[Connection, float] = {}
        self.closed = self.avoid_reuse = False
        """`avoid_reuse` gives each request that is unsafe to repeat a connection of its own, as nginx does."""
        self._reconnect_after = 0.0
        self._connecting: set[asyncio.Task[None]] = set()

    def send(self, call: Call, head: bytes, body: Body = b"") -> None:
        if self.avoid_reuse and not head.startswith(_REPEATABLE):
            head = head[:-2] + b"Connection: close\r\n\r\n"
            self.close_idle(0)  # A server with few threads may have one waiting on each.
        while self.idle:
            connection, since = self.idle.popitem()
            if time.monotonic() - since < _IDLE and not connection.transport.is_closing():
                connection.begin(call, head, body)
                return
            connection.transport.abort()
        task = asyncio.create_task(self._connect_and_send(call, head, body))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)

    def broke(self) -> None:
        """A server that is dying may still accept a connection, so the next one waits a moment."""
        self._reconnect_after = time.monotonic() + _SOON
        self.close_idle(0)

    async def ask(self, method: str, target: bytes) -> tuple[int, HeaderList]:
        """The status and headers of a request with no body. Raises `ConnectionError`."""
        question = _Question()
        # A server that takes one connection at a time would wait on this one, while a job waits on another.
        head = b"%s %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n" % (method.encode(), target, self.host)
        self.send(question, head)
        try:
            return await question.answer
        finally:
            question.abandon()

    async def connect(self) -> Connection:
        async with asyncio.timeout(self._connect_timeout):
            connection = await connect(lambda: Connection(self), self.address, self.tls, self._certified)
        if self.address.path or connection.transport.is_closing():
            return connection
        channel = connection.transport.get_extra_info("socket")
        if self.address.is_loopback:  # It is as fast with a small buffer, which holds less for a slow client.
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        else:  # A host that vanishes in mid-request says nothing. Its kernel answers these probes however busy.
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in (("TCP_KEEPIDLE", 2), ("TCP_KEEPINTVL", 1), ("TCP_KEEPCNT", 3)):
                if hasattr(socket, name):
                    channel.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        return connection

    def close_idle(self, older_than: float = _IDLE) -> None:
        for connection, since in list(self.idle.items()):
            if time.monotonic() - since >= older_than:
                del self.idle[connection]
                connection.transport.abort()

    def close(self) -> None:
        """Close the idle connections now, and the others as they become idle."""
        self.close_idle(0)
        self.closed = True

    async def _connect_and_send(self, call: Call, head: bytes, body: Body) -> None:
        if (pause := self._reconnect_after - time.monotonic()) > 0:
            await asyncio.sleep(pause)
        try:
            connection = await self.connect()
            if connection.transport.is_closing():
                raise ConnectionError("it hung up at once")
        except OSError as error:
            if not call.abandoned:
                call.on_failure(f"cannot connect: {explain(error)}", sent=False)
            return
        if call.abandoned:
            connection.transport.abort()
        else:
            connection.begin(call, head, body)


class _Question(Call):
    def __init__(self) -> None:
        self.answer: asyncio.Future[tuple[int, HeaderList]] = asyncio.get_running_loop().create_future()

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self._head = status, headers
        self.on_data(body, last)

    def on_data(self, body: bytes, last: bool) -> None:
        if last and not self.answer.done():  # Hanging up any sooner would leave an error in the server's log.
            self.answer.set_result(self._head)

    def on_failure(self, reason: str, sent: bool) -> None:
        if not self.answer.done():
            self.answer.set_exception(ConnectionError(reason))

"""Writing a response to a client: its head goes out with the start of its body, in one write."""

import asyncio
import contextlib
import functools
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from email.utils import formatdate
from http import HTTPStatus
from typing import Protocol

from sizewise.config.units import format_time
from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange, HeaderList, Sink
from sizewise.http.headers import HOP_BY_HOP, connection_options
from sizewise.http.parsing import RequestReader

_REPLACED = HOP_BY_HOP | {b"content-length", b"job-worker"}
_REDIRECTS = b"x-accel-redirect", b"x-sendfile"
_SERVED = b"Job-Worker: %s\r\nServer-Timing: queue;dur=%.3f, service;dur=%.3f\r\n"


def problem(refusal: Refusal) -> tuple[int, bytes, HeaderList, bytes]:
    """The status, reason, headers and body of a refusal (RFC 9457)."""
    title = next((status.phrase for status in HTTPStatus if status == refusal.status), "Error")
    fields: dict[str, object] = {"title": title, "status": refusal.status, "detail": str(refusal)}
    if refusal.code:
        fields["error"] = {"message": str(refusal), "type": "invalid_request_error", "code": refusal.code}
    body = json.dumps(fields).encode() + b"\n"
    headers = [(b"Content-Type", b"application/problem+json")]
    if refusal.status == 503:
        headers.append((b"Retry-After", b"%d" % refusal.retry_after))
    return refusal.status, title.encode(), headers, body


@functools.lru_cache(maxsize=1)
def _date(second: float) -> bytes:
    return b"Date: %s\r\n" % formatdate(second, usegmt=True).encode()


@functools.lru_cache(maxsize=32)  # Within a second, a busy server sends the same few heads again and again.
def _head(status: int, reason: bytes, headers: HeaderList, second: float) -> tuple[bytes, int | None]:
    """The status line and the headers to pass on, and the length that they declare."""
    lines, length, dated = [b"HTTP/1.1 %d %s\r\n" % (status, reason)], None, False
    private: set[bytes] = set()
    for name, value in headers:
        if (lower := name.lower()) == b"date":
            dated = True
        elif lower in _REPLACED and status != 101:
            if lower == b"content-length":
                if not value.strip().isdigit() or length not in (None, int(value)):
                    raise ValueError("its Content-Length is malformed")
                length = int(value)
            elif lower == b"transfer-encoding" and value.strip().lower() != b"chunked":
                raise ValueError("it has a Transfer-Encoding other than chunked")
            elif lower == b"connection" and value.lower() not in (b"keep-alive", b"close"):
                private = connection_options(headers)
            continue
        lines.append(b"%s: %s\r\n" % (name, value))
    if private:
        lines = [line for line in lines if line.partition(b":")[0].lower() not in private]
    head = b"".join(lines)
    if not head.count(b"\n") == head.count(b"\r") == len(lines):
        raise ValueError("a header holds a line break")
    return head if dated else head + _date(second), length


class Wire(Protocol):
    """The client's connection, as an exchange needs it."""

    transport: asyncio.Transport
    reader: RequestReader
    settle: "Callable[[HttpExchange], None]"

    def carry_on(self, exchange: "HttpExchange") -> None: ...

    def hold(self, held: bool) -> None: ...

    def reset(self) -> None: ...


@dataclass(slots=True, eq=False, repr=False)
class HttpExchange(Exchange):
    """An exchange with an HTTP client."""

    connection: Wire = field(init=False)
    keep_alive: bool = field(init=False)
    timeout: float = math.inf
    alarm: asyncio.TimerHandle | None = None
    """For its `Job-Deadline`."""
    is_job: bool = True
    shows_worker: bool = True
    body_bytes: int = 0
    refusal: Refusal | None = None
    tail: bytes = b""
    """The end of the response, which the front writes together with the others of this turn."""
    _chunked: bool = False
    _bodiless: bool = False
    _unsent: int | None = None
    """Of the declared length."""
    _ahead: bytes = b""
    """What `send_ahead` has sent of the next write."""

    @property
    def outcome(self) -> str:
        if self.refusal:
            return self.refusal.outcome
        return "cancelled" if self.client_left else "ok" if self.status < 500 else "application_error"

    def inform(self, status: int, reason: bytes, headers: HeaderList) -> None:
        if self.is_http11 and not (self.started or self.over):
            with contextlib.suppress(ValueError):
                self._write(_head(status, reason, tuple(headers), time.time() // 1)[0] + b"\r\n")

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        if self.over:
            return
        try:
            head, length = _head(status, reason, tuple(headers), time.time() // 1)
            usual = last and status == 200 and self.keep_alive and self.is_http11 and self.method != "HEAD"
            if usual and (length is None or length == len(body)):
                framing = b"Content-Length: %d\r\n\r\n" % len(body)
            elif last and length and not body and any(name.lower() in _REDIRECTS for name, _ in headers):
                self.keep_alive = False  # The length is that of a file, which the proxy in front of us sends.
                framing = b"Content-Length: %d\r\nConnection: close\r\n\r\n" % length
            else:
                framing = self._framing(status, length, len(body) if last else None)
        except ValueError as error:
            self.fail(Refusal(502, f"the response cannot be passed on: {error}"))
        else:
            if self.worker and self.shows_worker:
                head += _SERVED % (self.worker.encode(), self.queue * 1e3, self.service * 1e3)
            self.status, self.started = status, True
            self._send(head + framing, body, last)
            if self.watcher and not self.over:
                self.watcher.streams(self)

    def write(self, body: bytes, last: bool) -> None:
        if not self.over:
            self._send(b"", body, last)

    def fail(self, refusal: Refusal) -> None:
        if self.over:
            return
        # Its frames lead back here, and such a cycle would keep the body until the next garbage collection.
        refusal.__traceback__ = refusal.__context__ = None
        self.refusal = refusal
        if not self.started:
            self.worker = ""
            self.respond(*problem(refusal), last=True)
            return
        self.connection.reset()
        self.keep_alive = False
        self._end()

    def progress(self) -> None:
        self.deadline = time.monotonic() + self.timeout

    def time_out(self) -> None:
        self.fail(Refusal(504, f"no response came within {format_time(self.timeout)} (--timeout)"))

    def miss_deadline(self) -> None:
        if not self.started:
            self.fail(Refusal(504, f"no response came within {format_time(self.client_deadline)} (Job-Deadline)"))

    def switch(self, sink: Sink) -> None:
        self.timeout = self.deadline = math.inf
        self.sink, reader = sink, self.connection.reader
        early, reader.unread = reader.unread, b""
        if self.over:
            sink.feed_eof()
        elif early:
            self.connection.hold(False)
            sink.feed_data(early)

    def hold(self, held: bool) -> None:
        self.connection.hold(held)

    def disconnected(self) -> None:
        """The connection is gone."""
        if not self.over:
            self.client_left = not self.sink
            self._end()

    def send_ahead(self) -> None:
        """Send one byte of whatever will come next: of a status line, or a zero before a chunk's size."""
        if not self._ahead and (self._chunked or not self.started):
            self._ahead = b"0" if self.started else b"H"
            self.connection.transport.write(self._ahead)

    def _framing(self, status: int, length: int | None, whole: int | None) -> bytes:
        """The end of the head, which says how the client will know the end of the body (RFC 9112, 6.3)."""
        if status == 101:
            self.keep_alive = False
            return b"\r\n"
        bodiless = self.method == "HEAD" or status in (204, 304)
        if not bodiless and whole is not None:
            if length not in (None, whole):
                raise ValueError("its body does not match its Content-Length")
            length = whole
        lines = b"" if length is None or status == 204 else b"Content-Length: %d\r\n" % length
        if bodiless:
            self._bodiless = True
        elif length is not None:
            self._unsent = length
        elif self.is_http11:
            self._chunked, lines = True, b"Transfer-Encoding: chunked\r\n"
        else:
            self.keep_alive = False
        if not self.keep_alive:
            return lines + b"Connection: close\r\n\r\n"
        return lines + (b"\r\n" if self.is_http11 else b"Connection: keep-alive\r\n\r\n")

    def _send(self, head: bytes, body: bytes, last: bool) -> None:
        self.complete = last and not self.refusal
        if self._bodiless:
            body, last = b"", True
        self.body_bytes += len(body)
        if self._unsent is not None:
            self._unsent -= len(body)
            if self._unsent < 0 or (last and self._unsent):
                self.fail(Refusal(502, "the response's body does not match its Content-Length"))
                return
        elif self._chunked:
            body = (b"%x\r\n%s\r\n" % (len(body), body) if body else b"") + (b"0\r\n\r\n" if last else b"")
        if not last or self._ahead:
            self._write(head + body)
        else:
            self.tail = head + body
        if last:
            self._end()
        else:
            self.progress()

    def _write(self, data: bytes) -> None:
        if self._ahead == b"H":
            data, self._ahead = data[1:], b""
        if not (transport := self.connection.transport).is_closing():
            transport.write(data)

    def _end(self) -> None:
        self.over = True
        if sink := self.sink:
            self.sink = None
            sink.feed_eof()
        self.connection.settle(self)

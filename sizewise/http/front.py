"""The HTTP front: turns each request into an exchange, within stated limits, and sees that it ends."""

import asyncio
import itertools
import logging
import math
import os
import socket
import ssl
import time
from collections.abc import Callable, Sequence

from multidict import CIMultiDict

from sizewise.config.settings import DispatcherSettings, Settings
from sizewise.errors import PeerError, Refusal, UsageError, internal_error
from sizewise.http.classifier import Classifier
from sizewise.http.connection import Connection, endpoints_of, too_large
from sizewise.http.exchange import Service
from sizewise.http.headers import read_deadline, read_job
from sizewise.http.parsing import Head
from sizewise.http.proxies import Proxies
from sizewise.http.proxy_protocol import read_header
from sizewise.http.response import HttpExchange
from sizewise.model.job import Job
from sizewise.runtime.batch import batch
from sizewise.runtime.listening import Listener
from sizewise.runtime.spool import Spool

log = logging.getLogger(__name__)

_TCP_NOTSENT_LOWAT = 25
"""Linux's number. A Python that was built on old headers, as conda-forge's is, lacks the name."""
_NEXT_REQUEST = 1.0
"""Seconds for which a drain waits for a request on a connection that has just been made or used."""


class Front:
    too_many = "too many connections are open (--max-connections)"

    def __init__(
        self,
        service: Service,
        settings: Settings,
        observers: Sequence[Callable[[HttpExchange], None]] = (),
        secret: bytes = b"",
    ) -> None:
        """Each observer is called once for each request, when it is over."""
        if not 1024 <= settings.max_header_size <= 2**20:
            raise UsageError("--max-header-size takes from 1KiB to 1MiB")
        self._service, self.settings, self._observers = service, settings, observers
        self._loop, self._later = asyncio.get_running_loop(), batch().add
        self._proxies = Proxies(settings.trust_proxy)
        self.classifier = Classifier(settings, secret)
        self._ids, self._id_prefix = itertools.count(), os.urandom(10).hex()
        self._shows_worker = not (isinstance(settings, DispatcherSettings) and settings.hide_worker_headers)
        self.connections: set[Connection] = set()
        self.spool, self.uploading = Spool(settings), 0
        self._ended: list[HttpExchange] = []
        self.draining = self.encrypted = False
        self.address = ""
        self._causes = 0, set[str]()

    def open(self, listener: Listener, tls: ssl.SSLContext | None) -> None:
        timeout, self.encrypted = self.settings.client_timeout, tls is not None
        self._listener, listener.on_full, self.address = listener, self._make_room, str(listener.address)
        for each in listener.tcp_sockets:
            # Drops a client that stops reading just before the end.
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(min(timeout, 1e6) * 1000))
            # Linux would take 4 MB for each slow reader, and the application would spend its time making them.
            each.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, 2**16)
        if isinstance(self.settings, DispatcherSettings) and self.settings.proxy_protocol:
            listener.preface = self._read_proxy_header
        listener.serve(lambda: Connection(self), tls, timeout)
        self._expire()

    async def _read_proxy_header(self, channel: socket.socket) -> Callable[[], Connection]:
        """Any other peer is a client, and a header from it is a malformed request."""
        peer, ends = endpoints_of(channel.getpeername(), channel.getsockname()), None
        if self._proxies.trusts(*peer):
            try:
                ends = await asyncio.wait_for(read_header(channel), self.settings.client_timeout)
            except PeerError as error:
                log.warning("closing a connection from %s: %s (--proxy-protocol)", peer[0], error)
                raise ConnectionAbortedError from None
        return lambda: Connection(self, ends)

    def drain(self) -> None:
        """Take no new connections. Those that are open get one more answer each, which closes them."""
        self.draining = True
        self._listener.close()
        for connection in self.connections:
            if connection.exchange:
                connection.exchange.keep_alive = False
        self._close_websockets()

    def _close_websockets(self) -> None:
        for connection in list(self.connections):
            if connection.exchange and connection.exchange.sink:
                connection.exchange.sink.restart()

    @property
    def idle(self) -> bool:
        """A connection that has only just been made or used may be about to bring a request."""
        new_since = time.monotonic() - _NEXT_REQUEST + self.settings.client_timeout
        return (
            self._listener.idle
            and not self._ended
            and not any(
                each.exchange
                or each.transport.get_write_buffer_size()
                or (not each.closing and each.deadline > new_since)
                for each in self.connections
            )
        )

    async def close(self) -> None:
        """Answer whatever is still open with an error, and hang up."""
        self.drain()
        self._sweeper.cancel()
        for connection in list(self.connections):
            if connection.exchange:
                connection.exchange.fail(Refusal(503, "the server stopped before this job had finished"))
        self._settle()
        for connection in list(self.connections):
            connection.transport.close()
        deadline = time.monotonic() + 0.2
        while (self.connections or self._ended) and time.monotonic() < deadline:
            await asyncio.sleep(0.005)

    # From the connections.

    def open_exchange(self, head: Head, connection: Connection) -> HttpExchange:
        job, peer = Job(next(self._ids), self.settings.default_size, time.monotonic()), connection.peer
        exchange = HttpExchange(job, head.method, head.target, head.headers, head.size, peer, peer, self.encrypted)
        exchange.connection, exchange.endpoints = connection, connection.endpoints
        exchange.is_http11 = head.is_http11
        if b"x-request-id" not in head.control_headers:
            exchange.request_id = f"{self._id_prefix}{job.id:012x}"
        if b"x-request-start" not in head.control_headers:
            exchange.request_start = f"t={time.time():.3f}"
        exchange.shows_worker = self._shows_worker
        exchange.keep_alive = head.keep_alive and not (self.draining or self._listener.full)
        return exchange

    def check(self, head: Head, exchange: HttpExchange) -> None:
        exchange.websocket = head.control_headers.get(b"upgrade", b"") == b"websocket"
        jobs = [name for name in head.control_headers if name.startswith(b"job-")]
        if b"forwarded" in b" ".join(head.control_headers):
            self._proxies.identify(exchange)
        if head.length and head.length > (self.settings.max_body or math.inf):
            raise too_large(self.settings)
        if jobs and not self.classifier.believes_job_headers(exchange.peer):
            exchange.headers = [each for each in exchange.headers if not each[0].lower().startswith(b"job-")]
        elif jobs:
            said = (each for each in head.headers if each[0].lower() in jobs)
            texts = CIMultiDict([(name.decode(), value.decode(errors="replace")) for name, value in said])
            exchange.declared = read_job(exchange.job, texts, self.settings.max_size)
            exchange.client_deadline = read_deadline(texts)

    def submit(self, exchange: HttpExchange) -> None:
        if exchange.method in ("OPTIONS", "TRACE") and not _goes_further(exchange):
            if exchange.method == "TRACE":
                raise Refusal(501, "TRACE is only passed on, and its Max-Forwards is 0")
            exchange.is_job = False  # It asks about this server, so nothing is scheduled.
            exchange.respond(204, b"No Content", [(b"Job-Task", self._service.tasks.encode())], b"", True)
        else:
            exchange.timeout = self.settings.timeout
            exchange.deadline = exchange.job.arrival + exchange.timeout
            if exchange.client_deadline < exchange.timeout:
                exchange.alarm = self._loop.call_later(exchange.client_deadline, exchange.miss_deadline)
            self._service.submit(exchange)

    def settle(self, exchange: HttpExchange) -> None:
        """Finish with the request a moment later, since whoever has just answered it is still using it."""
        if not self._ended:
            self._later(self._settle)
        self._ended.append(exchange)

    def _settle(self) -> None:
        ended, self._ended = self._ended, []
        for exchange in ended:
            if exchange.tail and not (transport := exchange.connection.transport).is_closing():
                transport.write(exchange.tail)
        for exchange in ended:
            try:
                if exchange.measured is None:
                    self._service.withdraw(exchange)
                for observe in self._observers if exchange.is_job else ():
                    observe(exchange)
            except Exception as error:
                internal_error(error)
            exchange.body = b""
            if exchange.alarm:
                exchange.alarm.cancel()
            if exchange.method == "-":
                log.info("refused %s: %s", exchange.peer, exchange.refusal)
            elif exchange.refusal and exchange.refusal.status == 502:
                self._log_bad_gateway(exchange)
            exchange.connection.carry_on(exchange)

    def _log_bad_gateway(self, exchange: HttpExchange) -> None:
        """Log a 502, at most once a second for each cause."""
        if (second := int(time.monotonic())) != self._causes[0]:
            self._causes = second, set()
        if (cause := str(exchange.refusal)) not in self._causes[1]:
            self._causes[1].add(cause)
            log.warning("502 for %r: %r", exchange.path, cause)

    def _make_room(self) -> None:
        """Others wait to be accepted, so connections that have been kept alive and unused for a second close."""
        unused_since = time.monotonic() - 1 + self.settings.client_timeout
        for each in self.connections:
            if each.served and not (each.exchange or each.reader.begun) and each.deadline < unused_since:
                each.transport.close()

    def _expire(self) -> None:
        """Act on the deadlines that have passed. One timer serves them all."""
        period = max(min(self.settings.client_timeout / 4, self.settings.timeout / 20, 0.5), 0.002)
        self._sweeper, now = self._loop.call_later(period, self._expire), time.monotonic()
        if self.draining:
            self._close_websockets()
        for connection in list(self.connections):
            if connection.deadline <= now:
                connection.expire()
            elif (exchange := connection.exchange) and exchange.deadline <= now and not connection.congested:
                exchange.time_out()


def _goes_further(exchange: HttpExchange) -> bool:
    """Counts `Max-Forwards` down (RFC 9110, 7.6.2)."""
    headers = list(exchange.headers)
    for place, (name, value) in enumerate(headers):
        if name.lower() == b"max-forwards" and value.isdigit() and len(value) < 10:
            if not int(value):
                return False
            headers[place] = name, b"%d" % (int(value) - 1)
    exchange.headers = headers
    return exchange.target != b"*"

"""The HTTP front: turns each request into an exchange, within stated limits, and sees that it ends."""

import asyncio
import itertools
import logging
import socket
import ssl
import time
from collections.abc import Callable

from multidict import CIMultiDict

from sizewise.config.address import Address
from sizewise.config.settings import Settings
from sizewise.errors import Refusal, UsageError
from sizewise.http.connection import Connection, too_large
from sizewise.http.exchange import Service
from sizewise.http.headers import read_job
from sizewise.http.parsing import Head
from sizewise.http.proxies import Proxies
from sizewise.http.response import HttpExchange
from sizewise.model.job import Job
from sizewise.runtime.batch import batch
from sizewise.runtime.process import allow_many_files, limit_unsent, listen

log = logging.getLogger(__name__)


class Front:
    def __init__(
        self, service: Service, settings: Settings, observe: Callable[[HttpExchange], None] | None = None
    ) -> None:
        if not 1024 <= settings.max_header_size <= 2**20:
            raise UsageError("--max-header-size takes from 1KiB to 1MiB")
        self._service, self.settings, self._observe = service, settings, observe
        self._loop, self._later = asyncio.get_running_loop(), batch().add
        self._proxies = Proxies(settings.trust_proxy)
        self._ids = itertools.count()
        self.connections: set[Connection] = set()
        self.max_connections = min(settings.max_connections, allow_many_files() * 9 // 10)
        self.uploading = 0
        self._ended: list[HttpExchange] = []
        self._draining = self.encrypted = False

    async def open(self, address: Address, tls: ssl.SSLContext | None) -> Address:
        timeout, self.encrypted = self.settings.client_timeout, tls is not None
        self._server, bound = await listen(lambda: Connection(self), address, tls, timeout)
        for listener in () if address.path else self._server.sockets:
            # Drops a client that stops reading just before the end.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(min(timeout, 1e6) * 1000))
            limit_unsent(listener)
        self._expire()
        return bound

    def drain(self) -> None:
        """Take no new connections. Those that are open get one more answer each, which closes them."""
        self._draining = True
        self._server.close()
        for connection in self.connections:
            if connection.exchange:
                connection.exchange.keep_alive = False

    @property
    def idle(self) -> bool:
        return not self._ended and not any(
            each.exchange or each.transport.get_write_buffer_size() for each in self.connections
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
        exchange.connection, exchange.can_chunk = connection, head.modern
        exchange.keep_alive = head.keep_alive and not self._draining
        return exchange

    def check(self, head: Head, exchange: HttpExchange) -> None:
        exchange.websocket = head.notable.get(b"upgrade", b"").lower() == b"websocket"
        jobs, proxied = [], False
        for name in head.notable:
            if name.startswith(b"job-"):
                jobs.append(name)
            proxied = proxied or b"forwarded" in name
        if proxied:
            self._proxies.identify(exchange)
        if head.length and head.length > self.settings.max_body:
            raise too_large(self.settings)
        if jobs and self.settings.ignore_job_headers:
            exchange.headers = [each for each in exchange.headers if not each[0].lower().startswith(b"job-")]
        elif jobs:
            said = (each for each in head.headers if each[0].lower() in jobs)
            texts = CIMultiDict([(name.decode(), value.decode(errors="replace")) for name, value in said])
            exchange.declared = read_job(exchange.job, texts, self.settings.max_size)

    def submit(self, exchange: HttpExchange) -> None:
        if exchange.method in ("OPTIONS", "TRACE") and not _goes_further(exchange):
            if exchange.method == "TRACE":
                raise Refusal(501, "TRACE is only passed on, and its Max-Forwards is 0")
            exchange.is_job = False  # A question about the server.
            exchange.respond(204, b"No Content", [(b"Job-Task", self._service.tasks.encode())], b"", True)
        else:
            exchange.timeout = self.settings.timeout
            exchange.deadline = exchange.job.arrival + exchange.timeout
            self._service.submit(exchange)

    def settle(self, exchange: HttpExchange) -> None:
        """Not at once: whoever has just answered it has yet to finish with it."""
        if not self._ended:
            self._later(self._settle)
        self._ended.append(exchange)

    def _settle(self) -> None:
        ended, self._ended = self._ended, []
        for exchange in ended:
            if exchange.tail and not (transport := exchange.connection.transport).is_closing():
                transport.write(exchange.tail)
        for exchange in ended:
            if exchange.measured is None:
                self._service.withdraw(exchange)
            if self._observe and exchange.is_job:
                self._observe(exchange)
            if exchange.method == "-":
                log.info("refused %s: %s", exchange.peer, exchange.refusal)
            exchange.connection.carry_on(exchange)

    def _expire(self) -> None:
        """One timer serves every deadline."""
        period = max(min(self.settings.client_timeout / 4, self.settings.timeout / 20, 0.5), 0.002)
        self._sweeper, now = self._loop.call_later(period, self._expire), time.monotonic()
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

"""The HTTP front: turns each request into an exchange, within stated limits, and sees that it ends."""

import asyncio
import itertools
import socket
import ssl
import time
import typing
from collections.abc import Callable
from functools import partial

from aiohttp import EMPTY_PAYLOAD, web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError

from sizewise.config.address import Address
from sizewise.config.settings import Settings
from sizewise.errors import Refusal, UsageError
from sizewise.http.connection import Connection, Written, make_task
from sizewise.http.exchange import Service
from sizewise.http.headers import read_job
from sizewise.http.response import HttpExchange
from sizewise.model.job import Job
from sizewise.runtime.process import allow_many_files, listen

_WRITTEN = Written(keep_alive=False), Written(keep_alive=True)


class Front:
    def __init__(
        self, service: Service, settings: Settings, observe: Callable[[HttpExchange], None] | None = None
    ) -> None:
        if not 1024 <= settings.max_header_size <= 2**20:
            raise UsageError("--max-header-size takes from 1KiB to 1MiB")
        self._service, self._settings, self._observe = service, settings, observe
        self._loop = asyncio.get_running_loop()
        self._loop.set_task_factory(make_task)
        self._handlers = web.Server(self._handle, handler_cancellation=True)
        self._ids = itertools.count()
        self._exchanges: set[HttpExchange] = set()
        self._reading = 0
        """Bytes of the bodies that are still coming in."""
        self._draining = False

    async def open(self, address: Address, tls: ssl.SSLContext | None) -> Address:
        settings, self._secure = self._settings, tls is not None
        most = min(settings.max_connections, allow_many_files() * 9 // 10)
        accept = partial(Connection, self._handlers, most, settings.max_header_size, settings.client_timeout)
        self._server, bound = await listen(accept, address, tls, settings.client_timeout)
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # Drops a client that stops reading just before the end.
            milliseconds = int(min(settings.client_timeout, 1e6) * 1000)
            for listener in self._server.sockets:
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        return bound

    def drain(self) -> None:
        """Take no new requests."""
        self._draining = True
        self._server.close()
        for exchange in self._exchanges:
            exchange.keep_alive = False

    @property
    def idle(self) -> bool:
        return not self._exchanges and not any(
            each.transport and each.transport.get_write_buffer_size() for each in self._handlers.connections
        )

    async def close(self) -> None:
        """Answer whatever is still open with an error, and hang up."""
        self.drain()
        for exchange in list(self._exchanges):
            exchange.fail(Refusal(503, "the server stopped before this job had finished"))
        self._handlers.pre_shutdown()
        await self._handlers.shutdown(0.2)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        message = request._message  # The request's properties give the same, but cost more than routing does.
        if message.path == "*" and message.method == "OPTIONS":  # A question about the server: not a job.
            return web.Response(status=204, headers={"Job-Task": self._service.tasks})
        connection = typing.cast(Connection, request._protocol)
        job = Job(next(self._ids), self._settings.default_size, time.monotonic())
        exchange = HttpExchange(job, message, connection, self._loop.create_future())
        exchange.client, exchange.secure = connection.client, self._secure
        self._exchanges.add(exchange)
        try:
            try:
                self._read_head(message, exchange)
                if request._payload is not EMPTY_PAYLOAD:
                    connection.body = request.content
                    await self._read_body(request, exchange)
                if not exchange.over:
                    self._service.submit(exchange)
            except Refusal as refusal:
                exchange.keep_alive &= request.content.is_eof() and not request.content.exception()
                exchange.fail(refusal)
            await exchange.woken
            if not exchange.over or connection.writing_paused:
                await self._stream(request, exchange)
        finally:
            self._exchanges.remove(exchange)
            self._service.withdraw(exchange)
            if self._observe:
                self._observe(exchange)
        return _WRITTEN[exchange.keep_alive]

    def _read_head(self, message: RawRequestMessage, exchange: HttpExchange) -> None:
        settings = self._settings
        if self._draining:
            exchange.keep_alive = False
            raise Refusal(503, "the server is shutting down")
        if exchange.held_bytes > settings.max_header_size:
            raise Refusal(
                431, f"the head is over the limit of {settings.max_header_size} bytes (--max-header-size)"
            )
        if message.path[:1] != "/":
            if exchange.method == "CONNECT":
                exchange.keep_alive = False
                raise Refusal(400, "CONNECT is not served: this is a reverse proxy")
            exchange.target = (message.url.raw_path_qs or "/").encode("utf-8", "surrogateescape")
        if settings.ignore_job_headers:
            exchange.declared = False
            exchange.headers = tuple(each for each in exchange.headers if not each[0].lower().startswith(b"job-"))
        else:
            exchange.declared = read_job(exchange.job, message.headers, settings.max_size)

    async def _read_body(self, request: web.BaseRequest, exchange: HttpExchange) -> None:
        """All of it, so that it can be sized, and sent again if a worker is lost."""
        settings, body = self._settings, bytearray()
        too_large = Refusal(413, f"the body is over the limit of {settings.max_body} bytes (--max-body)")
        if (request.content_length or 0) > settings.max_body:
            raise too_large
        if request.headers.get("Expect", "").lower() == "100-continue" and exchange.can_chunk:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        try:
            while not request.content.at_eof() or request.content.exception():
                if not (piece := request.content.read_nowait()):
                    async with asyncio.timeout(settings.client_timeout):
                        piece = await request.content.readany()
                body += piece
                self._reading += len(piece)
                if len(body) > settings.max_body:
                    raise too_large
                if self._reading > settings.max_queued_bytes:
                    raise Refusal(503, "too many bytes are being uploaded (--max-queued-bytes)")
        except TimeoutError:
            raise Refusal(408, f"the body stalled for {settings.client_timeout:g} s (--client-timeout)") from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise Refusal(400, "the body is malformed or cut short") from None
        finally:
            self._reading -= len(body)
        exchange.body, exchange.job.arrival = body, time.monotonic()
        exchange.held_bytes += len(body)

    async def _stream(self, request: web.BaseRequest, exchange: HttpExchange) -> None:
        """Let the response's source go on each time that the client has caught up."""
        while True:
            try:
                async with asyncio.timeout(self._settings.client_timeout):
                    await request.writer.drain()
            except (TimeoutError, ConnectionError):
                exchange.over = False
                exchange.fail(Refusal(408, "the client stopped reading"))
            if exchange.over:
                return
            exchange.woken, exchange.congested = self._loop.create_future(), False
            if exchange.source:
                exchange.source.resume()
            await exchange.woken

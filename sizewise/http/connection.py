"""A client's connection: aiohttp's, bent to our needs."""

import asyncio
import logging
import typing
from typing import Any

from aiohttp import StreamReader, web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong

from sizewise.errors import Refusal, quoted
from sizewise.http.response import problem

log = logging.getLogger(__name__)

_MAX_HEADERS = 128
_PER_REQUEST = web.RequestHandler._handle_request.__code__


class Connection(web.RequestHandler):
    body: StreamReader | None = None
    """The latest request body that a handler has waited for."""

    def __init__(self, server: web.Server, max_connections: int, max_header_size: int, timeout: float) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=timeout,  # It also runs while a head is coming in.
            max_headers=_MAX_HEADERS,
            max_line_size=max_header_size,
            max_field_size=max_header_size,
        )
        self._server, self._max_connections = server, max_connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self._server._connections) >= self._max_connections:
            self._turn_away(typing.cast(asyncio.Transport, transport))
        else:
            super().connection_made(transport)
            self.client: str = (transport.get_extra_info("peername") or [""])[0]

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.body = None  # It refers back to us.

    def _turn_away(self, transport: asyncio.Transport) -> None:
        """Answer, and give the client a moment to read that."""
        status, reason, headers, body = problem(Refusal(503, "too many connections are open (--max-connections)"))
        fields = *headers, (b"Content-Length", b"%d" % len(body)), (b"Connection", b"close")
        transport.write(b"\r\n".join([b"HTTP/1.1 %d %s" % (status, reason), *map(b": ".join, fields), b"", body]))
        self.close()
        self._loop.call_later(0.25, transport.close)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # aiohttp queues an error in a body as if it were the next request, and leaves the reader waiting.
        if self.body and self._messages and not self.body.is_eof():
            self.body.set_exception(web.RequestPayloadError())
            self.body.feed_eof()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Bytes that are not HTTP get a refusal like any other, and leave no traceback in the log."""
        if not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        cause = (message or "").partition("\n")[0].rstrip(":")
        if isinstance(exc, LineTooLong) or "Too many headers" in cause:
            refusal = Refusal(431, f"a line is over --max-header-size, or there are over {_MAX_HEADERS} headers")
        else:
            refusal = Refusal(400, f"the request is not valid HTTP: {quoted(cause)}")
        log.debug("refused %s: %s", request.remote, refusal)
        status, _, headers, body = problem(refusal)
        response = web.Response(status=status, body=body, headers={k.decode(): v.decode() for k, v in headers})
        response.force_close()
        return response


class Written(web.StreamResponse):
    """Tells aiohttp that the response has gone out, and whether to keep the connection."""

    def __init__(self, keep_alive: bool) -> None:
        super().__init__()
        self._keep_alive = keep_alive

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


def make_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> Any:
    """A task factory. aiohttp makes a task for each request, only to await it at once. Awaiting the coroutine
    itself saves two turns of the loop. The task is there to copy context variables, and we use none."""
    if getattr(coroutine, "cr_code", None) is _PER_REQUEST:
        return coroutine
    return asyncio.Task(coroutine, loop=loop, **options)

"""Serving an ASGI application with uvicorn, on a socket that only the worker knows."""

import asyncio
import contextlib
import functools
import logging
import secrets
import signal
import socket
from collections.abc import Callable
from types import FrameType
from typing import Any

import msgspec

from sizewise.child.greeting import CLIENT, STOPPING, Connection, Greeting, Orders, greet
from sizewise.child.habits import is_from_application
from sizewise.child.loading import load
from sizewise.child.stacks import show_request

try:
    import uvicorn
except ImportError:
    raise ImportError("--asgi needs uvicorn: pip install uvicorn websockets") from None


_STRANGER = "this request did not come through Sizewise"


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, channel: socket.socket, greeting: Greeting) -> None:
        super().__init__(config)
        self._channel, self._greeting = channel, greeting

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        try:
            await super().startup(sockets)
        finally:
            greet(self._channel, self._greeting if self.started else Greeting(error="its lifespan failed to start"))
        asyncio.get_running_loop().add_reader(self._channel, self._hear)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """SIGTERM may have gone to every process. The worker dismisses us once our requests are done."""
        if sig != signal.SIGTERM:
            super().handle_exit(sig, frame)

    def _hear(self) -> None:
        """The worker sends a line with the id of each request to show, and hangs up to dismiss us."""
        with contextlib.suppress(ConnectionError):
            if said := self._channel.recv(2**16):
                for line in said.splitlines():
                    if line == STOPPING:  # sse-starlette hooks this method to end its streams. We still serve.
                        uvicorn.Server(self.config).handle_exit(signal.SIGTERM, None)
                    else:
                        show_request(line)
                return
        asyncio.get_running_loop().remove_reader(self._channel)
        self.should_exit = True


@functools.lru_cache(maxsize=256)
def _true_connection(said: bytes, scheme: str, key: str) -> dict[str, Any]:
    true = msgspec.json.decode(said, type=Connection)
    if not secrets.compare_digest(true.key.encode(), key.encode()):
        raise PermissionError(_STRANGER)
    scheme += "s" * true.secure
    return {"client": true.client, "server": true.server, "scheme": scheme, "http_version": true.http_version}


def prepare(orders: Orders) -> tuple[object, Callable[[socket.socket, Greeting], None]]:
    key = secrets.token_hex(16)

    def with_true_client(scope: dict[str, Any], receive: Any, send: Any) -> Any:
        headers = scope.get("headers", [])
        for place in range(len(headers) - 1, -1, -1):
            if headers[place][0] == CLIENT:
                scope |= _true_connection(headers.pop(place)[1], scope["scheme"], key)
                break
        else:
            if scope["type"] != "lifespan":
                raise PermissionError(_STRANGER)
        return application(scope, receive, send)

    # It sets up logging, so it goes first, as under uvicorn's own command.
    config = uvicorn.Config(
        with_true_client,
        interface="asgi3",
        root_path=orders.root_path,
        proxy_headers=False,
        access_log=False,
        log_level=orders.log_level,
        date_header=False,
    )
    logging.getLogger("uvicorn.error").addFilter(is_from_application)
    application = load(orders.target, "asgi")
    config.load()

    def serve(channel: socket.socket, greeting: Greeting) -> None:
        listener = socket.socket(socket.AF_UNIX)
        listener.bind("")  # The kernel picks the name.
        listener.listen(config.backlog)
        greeting.socket, greeting.key = listener.getsockname().decode(), key
        _Server(config, channel, greeting).run([listener])

    return application, serve

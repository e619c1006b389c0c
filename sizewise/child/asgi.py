"""Serving an ASGI application with uvicorn, on a loopback port that only the worker knows."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

from sizewise.child.greeting import CLIENT, Greeting, Orders, greet
from sizewise.child.loading import load
from sizewise.runtime.process import limit_unsent

try:
    import uvicorn
except ImportError:
    raise ImportError("--asgi needs uvicorn: pip install uvicorn websockets") from None


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, channel: socket.socket, greeting: Greeting) -> None:
        super().__init__(config)
        self._channel, self._greeting = channel, greeting

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        try:
            await super().startup(sockets)
        finally:
            greet(self._channel, self._greeting if self.started else Greeting(error="its lifespan failed to start"))
        asyncio.get_running_loop().add_reader(self._channel, self._dismissed)

    def _dismissed(self) -> None:
        asyncio.get_running_loop().remove_reader(self._channel)
        self.should_exit = True


def prepare(orders: Orders) -> Callable[[socket.socket, Greeting], None]:
    async def with_true_client(scope: dict[str, Any], receive: Any, send: Any) -> None:
        headers = scope.get("headers", [])
        for place in range(len(headers) - 1, -1, -1):
            if headers[place][0] == CLIENT:
                address, _, secure = headers.pop(place)[1].decode().partition(" ")
                scope["client"], scope["scheme"] = (address, 0), scope["scheme"] + secure
                break
        await application(scope, receive, send)

    # It sets up logging, so it goes first, as under uvicorn's own command.
    config = uvicorn.Config(
        with_true_client, root_path=orders.root_path, proxy_headers=False, access_log=False, log_level="warning"
    )
    application = load(orders.target, "asgi")
    config.load()

    def serve(channel: socket.socket, greeting: Greeting) -> None:
        listener = socket.create_server(("127.0.0.1", 0), backlog=config.backlog)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        limit_unsent(listener)
        greeting.port = listener.getsockname()[1]
        _Server(config, channel, greeting).run([listener])

    return serve

"""Backends in the test's own loop."""

import asyncio

from aiohttp import web

from tests.integration.peers import holding
from tests.integration.processes import until


class Backend:
    """A server in the test's own loop. A request to /hold/NAME waits for `release`."""

    def __init__(self):
        self.port, self.status, self.health = 0, 200, 200
        self.seen, self.cancelled, self.held, self.headers = [], [], {}, {}

    async def open(self):
        self._server = web.Server(self._handle, handler_cancellation=True)
        self._listener = await asyncio.get_running_loop().create_server(self._server, "127.0.0.1", self.port)
        self.port = self._listener.sockets[0].getsockname()[1]
        self.name = f"127.0.0.1:{self.port}"

    def crash(self):
        self._listener.close()
        for connection in self._server.connections:
            if connection.transport:
                connection.transport.abort()

    async def release(self, name):
        await until(lambda: name in self.held)
        self.held.pop(name).set()

    async def _handle(self, request):
        if request.path == "/health":
            await until(lambda: self.health)  # None is silence.
            return web.Response(status=self.health)
        self.path, name, body = request.raw_path, request.url.name, await request.content.read()
        self.seen.append(name)
        self.asked = request.headers
        response = web.StreamResponse(status=int(request.query.get("status", self.status)), headers=self.headers)
        if "begin" in request.query:
            await response.prepare(request)
        if request.path.startswith("/hold/"):
            try:
                await self.held.setdefault(name, asyncio.Event()).wait()
            except asyncio.CancelledError:
                self.cancelled.append(name)
                self.held.pop(name, None)
                raise
        await response.prepare(request)
        await response.write(body)
        return response


async def enqueue(dispatcher, send, sizes, **options):
    """One at a time, so that they arrive in this order."""
    sent, before = [], dispatcher.status()["jobs"]
    for size in sizes:
        sent.append(send(dispatcher, size, f"/{size}", **options))
        await holding(dispatcher, before + len(sent))
    return sent


async def holder(pair, name):
    return await until(lambda: next((each for each in pair if name in each.held), None))


async def statuses(sent):
    return [each.status for each in await asyncio.gather(*sent)]

"""The page's server. It only reads, unless it is given controls, and then only its own page can use those."""

import asyncio
import contextlib
import hmac
import math
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import aiohttp
from aiohttp import web
from aiohttp.typedefs import Handler

from sizewise.config.address import LOOPBACK, Address
from sizewise.deploy.watch.cluster import Json
from sizewise.dispatcher.monitoring.pages import with_parts
from sizewise.errors import SizewiseError, UsageError
from sizewise.http.admin import PAGE_POLICY
from sizewise.runtime.listening import Listener

USUAL = Address(LOOPBACK, 8090)
Look = Callable[[aiohttp.ClientSession], Awaitable[Json]]
Control = Callable[[Json], Awaitable[None]]
_FRESH = 0.4
"""Seconds for which one look serves every open page."""


class _Page:
    def __init__(self, look: Look, control: Control | None, session: aiohttp.ClientSession, local: bool) -> None:
        self._look, self._control, self._session, self._local = look, control, session, local
        self._token = secrets.token_hex(16) if control else ""
        self._html = with_parts(Path(__file__).with_name("page.html")).replace("<!-- token -->", self._token)
        self._looking, self._latest, self._looked_at = asyncio.Lock(), Json(), -math.inf

    @web.middleware
    async def check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site could reach a loopback port by pointing a name of its own at it."""
        name = request.host.rpartition(":")[0] or request.host
        if self._local and not Address(name.strip("[]"), 0).is_loopback:
            raise web.HTTPMisdirectedRequest(text="Open this page as localhost or 127.0.0.1.\n")
        return await handler(request)

    async def page(self, _: web.Request) -> web.Response:
        headers = {"Content-Security-Policy": f"{PAGE_POLICY.decode()}; frame-ancestors 'none'"}
        return web.Response(text=self._html, content_type="text/html", headers=headers)

    async def state(self, _: web.Request) -> web.Response:
        async with self._looking:
            if time.monotonic() > self._looked_at + _FRESH:
                self._latest = await self._look(self._session)
                self._looked_at = time.monotonic()
        return web.json_response(self._latest)

    async def control(self, request: web.Request) -> web.Response:
        assert self._control
        own = hmac.compare_digest(request.headers.get("X-Token", "").encode(errors="replace"), self._token.encode())
        if not own or request.headers.get("Origin") != f"http://{request.host}":
            raise web.HTTPForbidden(text="Only the demo's own page can use its controls.\n")
        try:
            await self._control(dict(await request.json()))
        except (SizewiseError, ValueError, TypeError) as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        self._looked_at = -math.inf
        return web.Response(status=204)


@contextlib.asynccontextmanager
async def serve_page(listen: Address | None, look: Look, control: Control | None = None) -> AsyncIterator[Address]:
    """Gives the address. Without `listen`, it has the usual port if that is free."""
    if listen and (listen.path or listen.descriptor is not None):
        raise UsageError(f"--listen takes HOST:PORT for the page, not {listen}")
    try:
        listener = Listener(listen or USUAL)
    except SizewiseError:
        if listen:
            raise
        listener = Listener(Address(LOOPBACK, 0))
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        page = _Page(look, control, session, listener.address.is_loopback)
        app = web.Application(middlewares=[page.check_host])
        app.add_routes([web.get("/", page.page), web.get("/state", page.state)])
        if control:
            app.add_routes([web.post("/control", page.control)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            for each in listener.sockets:
                await web.SockSite(runner, each).start()
            yield listener.address
        finally:
            await runner.cleanup()

"""The admin port. It only shows: nothing that is sent here changes anything."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import Any, Protocol

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from sizewise.http.connection import TurnedAway
from sizewise.runtime.listening import Listener
from sizewise.runtime.metrics import Buckets, histogram, watch_loop_lag

_MAX_CONNECTIONS = 1000
_INDEX = "/metrics\n/healthz\n/readyz\n/status\n/requests\n"
_PAGE_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)


class Observed(Protocol):
    def collect(self) -> Iterable[Metric]: ...

    def status(self) -> dict[str, Any]: ...

    def requests(self) -> list[dict[str, Any]]: ...


class _Admin(Collector):
    def __init__(self, observed: Observed, unready: Callable[[], str | None], page: str | None) -> None:
        self._observed, self._unready, self._page = observed, unready, page
        self.lag = Buckets()
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._observed.collect()
        yield histogram("event_loop_lag_seconds", "How late the event loop ran a timer.", self.lag)

    def _requests(self, limit: int | None) -> bytes:
        """Those that have begun come first, and then the oldest."""
        rows = sorted(self._observed.requests(), key=lambda row: (not row["pid"], -row["age"]))
        states = Counter(row["state"] for row in rows)
        return msgspec.json.encode({"format": 1, "states": dict(states), "requests": rows[:limit]})

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="The admin port only shows.\n", headers={"Allow": "GET, HEAD"})
        match request.path:
            case "/metrics":
                kind = "text/plain; version=0.0.4; charset=utf-8"
                return web.Response(body=generate_latest(self._registry), headers={"Content-Type": kind})
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                reason = self._unready()
                return web.Response(status=503 if reason else 200, text=f"{reason or 'ready'}\n")
            case "/status":
                status = {"format": 1, "ready": not self._unready(), **self._observed.status()}
                return web.Response(body=msgspec.json.encode(status), content_type="application/json")
            case "/requests":
                limit = request.query.get("limit", "")[:9]
                return web.Response(
                    body=self._requests(int(limit) if limit.isdecimal() else None), content_type="application/json"
                )
            case "/" if self._page:
                headers = {"Content-Security-Policy": _PAGE_POLICY}
                return web.Response(text=self._page, content_type="text/html", headers=headers)
        return web.Response(status=200 if request.path == "/" else 404, text=_INDEX)


@asynccontextmanager
async def serve_admin(
    listener: Listener, observed: Observed, unready: Callable[[], str | None], page: str | None = None
) -> AsyncIterator[None]:
    """`unready` gives the reason why the process should get no traffic, if there is one."""
    admin = _Admin(observed, unready, page)
    # aiohttp would log a traceback for each connection that is not HTTP.
    handlers = web.Server(
        admin.handle, access_log=None, logger=logging.Logger("admin", logging.CRITICAL), keepalive_timeout=75
    )

    def accept() -> asyncio.BaseProtocol:
        if len(handlers.connections) >= _MAX_CONNECTIONS:
            return TurnedAway(f"the admin port takes at most {_MAX_CONNECTIONS:,} connections")
        return handlers()

    listener.serve(accept)
    watcher = asyncio.create_task(watch_loop_lag(admin.lag))
    try:
        yield
    finally:
        watcher.cancel()
        listener.close()
        handlers.pre_shutdown()
        await handlers.shutdown(0.1)

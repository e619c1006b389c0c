"""The admin port. It is read-only: nothing that is sent here changes anything."""

import asyncio
import re
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol
from urllib.parse import parse_qs

import msgspec
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from sizewise.config.address import Address
from sizewise.config.settings import Settings
from sizewise.http.exchange import Exchange
from sizewise.http.front import Front
from sizewise.http.headers import header_of
from sizewise.runtime.listening import Listener
from sizewise.runtime.metrics import Buckets, gauge, histogram, watch_loop_lag
from sizewise.runtime.reloading import RELEASE

_LIMITS = Settings(max_connections=1000, max_body=2**16, ignore_job_headers=True)
_PATHS = "/metrics", "/healthz", "/readyz", "/status", "/requests"
ADDRESSES = "/tenants"
"""The view that gives clients' addresses."""
Views = Mapping[str, Callable[[], dict[str, Any]]]
"""Further paths that give JSON."""
PAGE_POLICY = (
    b"default-src 'none'; connect-src 'self'; img-src data:; script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)


class Observed(Protocol):
    def collect(self) -> Iterable[Metric]: ...

    def status(self) -> dict[str, Any]: ...

    def requests(self) -> list[dict[str, Any]]: ...


class _Answer(NamedTuple):
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    kind: bytes = b"text/plain; charset=utf-8"
    headers: tuple[tuple[bytes, bytes], ...] = ()


_NOT_LOCAL = _Answer(b"Ask for this on the machine itself, at 127.0.0.1.\n", HTTPStatus.FORBIDDEN)


def _is_local(exchange: Exchange) -> bool:
    """The Host rules out a proxy that passes a request on, and a web page whose name has been pointed at us."""
    host = header_of(exchange, b"host").decode("latin-1")
    is_named_so = re.fullmatch(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", host)
    return bool(is_named_so) and Address(exchange.client, 0).is_loopback


class _Admin(Collector):
    tasks = ""

    def __init__(
        self, observed: Observed, unready: Callable[[], str | None], page: str | None, views: Views
    ) -> None:
        self._observed, self._unready, self._page, self._views = observed, unready, page, views
        self.lag = Buckets()
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._observed.collect()
        yield gauge("release_loaded_seconds", "When the running code was loaded, in Unix time.", RELEASE.loaded_at)
        yield gauge("reload_refused", "Whether the last reload was refused.", float(bool(RELEASE.refusal)))
        yield histogram("event_loop_lag_seconds", "How late the event loop ran a timer.", self.lag)

    def _requests(self, limit: int | None) -> bytes:
        """List the open requests. Those that have begun come first, and then the oldest."""
        rows = sorted(self._observed.requests(), key=lambda row: (not row["pid"], -row["age"]))
        states = Counter(row["state"] for row in rows)
        return msgspec.json.encode({"format": 1, "states": dict(states), "requests": rows[:limit]})

    def submit(self, exchange: Exchange) -> None:
        path, _, query = exchange.target.decode("latin-1").partition("?")
        answer = _NOT_LOCAL if path == ADDRESSES and not _is_local(exchange) else None
        body, status, kind, headers = answer or self._answer(exchange.method, path, query)
        length = b"Content-Length", b"%d" % len(body)
        exchange.respond(status, status.phrase.encode(), [(b"Content-Type", kind), length, *headers], body, True)

    def withdraw(self, exchange: Exchange) -> None:
        """Each request is answered at once."""

    def _answer(self, method: str, path: str, query: str) -> _Answer:
        if method not in ("GET", "HEAD"):
            allowed = b"Allow", b"GET, HEAD"
            return _Answer(b"The admin port is read-only.\n", HTTPStatus.METHOD_NOT_ALLOWED, headers=(allowed,))
        match path:
            case "/metrics":
                return _Answer(generate_latest(self._registry), kind=b"text/plain; version=0.0.4; charset=utf-8")
            case "/healthz":
                return _Answer(b"ok\n")
            case "/readyz" if reason := self._unready():
                return _Answer(f"{reason}\n".encode(), HTTPStatus.SERVICE_UNAVAILABLE)
            case "/readyz":
                return _Answer(b"ready\n")
            case "/status":
                status = {"format": 1, "ready": not self._unready(), "release": RELEASE, **self._observed.status()}
                return _Answer(msgspec.json.encode(status), kind=b"application/json")
            case _ if path in self._views:
                return _Answer(msgspec.json.encode({"format": 1, **self._views[path]()}), kind=b"application/json")
            case "/requests":
                limit = parse_qs(query).get("limit", [""])[0][:9]
                return _Answer(self._requests(int(limit) if limit.isdecimal() else None), kind=b"application/json")
            case "/" if self._page:
                policy = b"Content-Security-Policy", PAGE_POLICY
                return _Answer(self._page.encode(), kind=b"text/html; charset=utf-8", headers=(policy,))
        index = "".join(f"{each}\n" for each in (*_PATHS, *self._views)).encode()
        return _Answer(index, HTTPStatus.OK if path == "/" else HTTPStatus.NOT_FOUND)


@asynccontextmanager
async def serve_admin(
    listener: Listener,
    observed: Observed,
    unready: Callable[[], str | None],
    page: str | None = None,
    views: Views | None = None,
) -> AsyncIterator[None]:
    """`unready` gives the reason why the process should get no traffic, if there is one."""
    admin = _Admin(observed, unready, page, views or {})
    front = Front(admin, _LIMITS)
    front.too_many = f"the admin port takes at most {_LIMITS.max_connections:,} connections"
    front.open(listener, None)
    watcher = asyncio.create_task(watch_loop_lag(admin.lag))
    try:
        yield
    finally:
        watcher.cancel()
        await front.close()

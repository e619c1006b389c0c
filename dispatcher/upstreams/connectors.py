"""Connectors: each keeps one worker or backend among the upstreams whenever it can be, until it is cancelled.

Each sets `tried` once its first attempt is over, and lets the jobs in flight finish when it is cancelled.
"""

import asyncio
import logging
import math
import random
import time
from dataclasses import dataclass, field

from sizewise.config.address import Address
from sizewise.config.backends import BackendSettings
from sizewise.dispatcher.core.health import UpstreamSet
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.backends import Backend
from sizewise.dispatcher.upstreams.links import WorkerLink
from sizewise.http.client import Origin
from sizewise.runtime.network_errors import explain
from sizewise.wire.credentials import Credentials

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_CHECK_PERIOD = 0.5


@dataclass(frozen=True)
class WorkerConnector:
    address: Address
    host: str
    """The name that its certificate must have."""

    @property
    def name(self) -> str:
        return str(self.address)

    async def keep(self, relay: Relay, credentials: Credentials, tried: asyncio.Event) -> None:
        pause, complaint = _FIRST_PAUSE, None
        while True:
            link = WorkerLink(self.name, relay, credentials.secret)
            try:
                async with asyncio.timeout(relay.settings.heartbeat_timeout):
                    await link.open(self.address, credentials.client, self.host)
                reason = await self._use(link, tried)
            except OSError as error:
                reason = f"cannot connect: {explain(error)}"
            if link.welcomed.done():
                pause, complaint = _FIRST_PAUSE, None
            if reason != complaint:  # Once, not at every attempt.
                log.log(logging.INFO if link.retiring else logging.WARNING, "worker %s: %s", self.name, reason)
            relay.upstreams.problems[self.name] = reason
            tried.set()
            # Jitter keeps many dispatchers from coming back all at once.
            await asyncio.sleep(random.uniform(pause / 2, pause))
            pause, complaint = min(2 * pause, _LONGEST_PAUSE), reason

    async def _use(self, link: WorkerLink, tried: asyncio.Event) -> str:
        """Returns why the link has closed."""
        try:
            await asyncio.wait([link.welcomed, link.closed], return_when=asyncio.FIRST_COMPLETED)
            if link.welcomed.done():
                log.info("worker %s: connected (%r)", self.name, link.welcomed.result())
                tried.set()
            return await asyncio.shield(link.closed)
        except asyncio.CancelledError:
            link.retire()
            raise


@dataclass(unsafe_hash=True)
class BackendConnector:
    """It outlasts a change of the backend's settings, and so do the counts of its jobs."""

    url: str
    name: str
    address: Address | None
    """Where a `dns:` name has led."""
    settings: BackendSettings = field(compare=False)
    _backend: Backend | None = field(default=None, compare=False)

    def configure(self, settings: BackendSettings) -> None:
        self.settings = settings
        if self._backend:
            self._backend.configure(settings)

    async def keep(self, relay: Relay, credentials: Credentials, tried: asyncio.Event) -> None:
        origin = Origin(self.url, credentials.client, max(relay.settings.heartbeat_timeout, 3.5), self.address)
        backend = self._backend = Backend(origin, relay)
        backend.configure(self.settings)
        try:
            while True:
                origin.tls = origin.tls and (credentials.client or origin.tls)
                # A bare connection could only get in the way of a server that is at work. Its jobs show how it is.
                if backend.problem or relay.settings.health_path or not backend.view.in_flight:
                    await _check(backend, relay)
                if backend.problem and not tried.is_set():
                    log.warning("backend %s: %s", self.name, backend.problem)
                tried.set()
                await asyncio.sleep(_CHECK_PERIOD / (5 if backend.problem and relay.requests else 1))
                origin.close_idle()
        finally:
            relay.leave(backend)
            origin.close()


async def _check(backend: Backend, relay: Relay) -> None:
    path, upstreams = relay.settings.health_path, relay.upstreams
    full = (backend.slots or math.inf) if path else 1
    was_full = backend.view.in_flight >= full
    try:
        async with asyncio.timeout(relay.settings.heartbeat_timeout):
            if path:
                status, _ = await backend.origin.ask("GET", path.encode())
                backend.set_health(None if status < 400 else f"its health check gave {status}")
            else:
                (await backend.origin.connect()).transport.close()
                backend.set_health(None)
    except TimeoutError:  # It may be frozen, or only busy: with our jobs, another dispatcher's, or a cancelled one.
        if backend.problem or not (was_full or backend.view.in_flight >= full):
            _on_health_timeout(backend, upstreams)
    except OSError as error:
        if backend.problem or not was_full:  # One that is full may drop the connections that it has no room for.
            backend.set_health(explain(error))
    else:
        if not backend.failures:  # It was only busy, so its next ejection is a short one again.
            upstreams.succeeded(backend)


def _on_health_timeout(backend: Backend, upstreams: UpstreamSet) -> None:
    if backend.problem or (not backend.view.in_flight and len(upstreams.present) > 1):
        backend.set_health("its health check timed out")
    elif len(upstreams.present) > 1 and backend not in upstreams.ejected:
        upstreams.eject(backend, "it is busy or frozen", time.monotonic())

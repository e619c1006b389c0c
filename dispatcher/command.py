"""`sizewise dispatcher`."""

import asyncio
import dataclasses
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from importlib.resources import files
from pathlib import Path
from random import Random

import uvloop

from dispatcher.configuration import RELOADABLE, Choices, policy_of
from dispatcher.monitoring.access_log import AccessLog
from dispatcher.monitoring.telemetry import Telemetry
from dispatcher.relaying.relay import Relay
from dispatcher.router import Router
from dispatcher.upstreams.discovery import Discovery, Targets
from sizewise.config.clusterfile import dispatcher_settings
from sizewise.config.settings import DispatcherSettings
from sizewise.errors import UsageError
from sizewise.http.front import Front
from sizewise.model.expected_traffic import expected_traffic
from sizewise.runtime.process import Lifecycle, await_launcher, start_logging
from sizewise.wire.credentials import Credentials

log = logging.getLogger(__name__)


def dispatcher(*, settings: DispatcherSettings = DispatcherSettings(), cluster: Path | None = None) -> None:
    """Spread HTTP requests over workers or backends, by what each will cost.

    Parameters
    ----------
    cluster
        Take settings from this cluster file, and read it again on SIGHUP. Flags override it.
    """

    def read() -> DispatcherSettings:
        current = dispatcher_settings(cluster, settings.given) if cluster else settings
        check(current)
        if not (current.worker or current.backend):
            other = f", or give the [[workers]] of {cluster} a fixed listen" if cluster else ""
            raise UsageError(f"give --worker HOST:PORT or --backend URL, once for each{other}")
        return current

    await_launcher()
    first = read()
    start_logging(first.log_level, "dispatcher")
    uvloop.run(_Dispatcher(first, read).serve())


def check(settings: DispatcherSettings) -> None:
    """Build what can be built without starting anything. The launcher validates cluster files with this."""
    Choices.of(settings, expected_traffic(settings, settings.expect_values))


class _Dispatcher:
    def __init__(self, settings: DispatcherSettings, reread: Callable[[], DispatcherSettings]) -> None:
        self._reread, self._reload_due = reread, asyncio.Event()
        self._traffic = expected_traffic(settings, settings.expect_values)
        choices = Choices.of(settings, self._traffic)
        self._relay = Relay(
            Router(choices.policy, self._traffic, Random(settings.seed)), choices.estimator, settings
        )
        self._relay.catalogue, self._relay.affinity = choices.catalogue, choices.affinity
        self._credentials = Credentials(settings)
        self._discovery = Discovery(self._relay, self._credentials)

    async def serve(self) -> None:
        relay, discovery, settings = self._relay, self._discovery, self._relay.settings
        self._life = life = Lifecycle()
        life.on_reload(self._reload_due.set)
        access_log = AccessLog(settings.access_log) if settings.access_log else None
        telemetry = Telemetry(relay, discovery, access_log)
        self._front = front = Front(relay, settings, telemetry.observe)
        async with AsyncExitStack() as stack:
            if access_log:
                stack.callback(access_log.flush)
            stack.push_async_callback(discovery.update, Targets())
            # Listening comes last, so that the first request finds the workers that are there.
            await discovery.update(Targets.of(settings))
            address = await front.open(settings.listen, self._credentials.server)
            stack.push_async_callback(front.close)
            admin = None
            if settings.admin:
                from sizewise.http.admin import serve_admin  # aiohttp would double the time that starting takes.

                page = files("dispatcher.monitoring").joinpath("status.html").read_text(encoding="utf-8")
                admin = await stack.enter_async_context(serve_admin(settings.admin, telemetry, self._unready, page))
            stack.callback(asyncio.create_task(discovery.follow_names()).cancel)
            stack.callback(asyncio.create_task(self._obey_reloads()).cancel)
            log.info("listening on %s: %s, %d workers up", address, policy_of(settings), len(relay.roster.present))
            self._ready = partial(life.ready, {"listen": address, "admin": admin})
            self._ready()
            await life.stopping.wait()

            front.drain()
            if not await life.drain(lambda: front.idle, settings.grace) and relay.flights:
                log.warning("stopping with %d jobs unfinished", len(relay.flights))

    def _unready(self) -> str | None:
        if self._life.stopping.is_set():
            return "draining"
        return None if self._relay.router.members else "no worker is connected"

    async def _obey_reloads(self) -> None:
        while await self._reload_due.wait():
            self._reload_due.clear()
            try:
                await self._reload(self._reread())
            except UsageError as error:
                log.error("reload refused, and the old settings stay: %s", error)
            except Exception:  # In a user's own policy, say. The next SIGHUP must still be heard.
                log.exception("reload failed")
            self._ready()

    async def _reload(self, new: DispatcherSettings) -> None:
        relay, old = self._relay, self._relay.settings
        changed = {
            each.name for each in dataclasses.fields(new) if getattr(new, each.name) != getattr(old, each.name)
        }
        reloadable = RELOADABLE | ({"tls_cert", "tls_key"} if old.tls_cert and new.tls_cert else set())
        if fixed := sorted(name.replace("_", "-") for name in changed - reloadable):
            log.warning("a change of %s takes a restart", ", ".join(fixed))
        new = dataclasses.replace(old, **{name: getattr(new, name) for name in changed & reloadable})
        choices = Choices.of(new, self._traffic)
        self._credentials.renew(new)
        relay.reconfigure(new)
        self._front.settings = new
        await self._discovery.update(choices.targets)
        relay.catalogue = choices.catalogue
        # Unless they change, the policy keeps its counters and the estimator what it has learned.
        if policy_of(new) != policy_of(old):
            relay.roster.set_policy(choices.policy)
        if "size_from" in changed:
            relay.estimator = choices.estimator
        if "affinity" in changed:
            relay.affinity = choices.affinity
        log.info("reloaded: %s, %d workers up", policy_of(new), len(relay.roster.present))

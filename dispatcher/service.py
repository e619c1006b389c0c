"""The live dispatcher: its front, its relay, its upstreams and its admin port, from start to stop."""

import asyncio
import dataclasses
import logging
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.configuration import RELOADABLE, Choices, has_slots, policy_of
from sizewise.dispatcher.decision_log import DecisionLog
from sizewise.dispatcher.monitoring.access_log import AccessLog, template_of
from sizewise.dispatcher.monitoring.log_file import LogFile
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.discovery import Discovery, Targets
from sizewise.http.classifier import Classifier
from sizewise.http.front import Front
from sizewise.http.response import HttpExchange
from sizewise.model.expected_traffic import expected_traffic
from sizewise.runtime.listening import Listener
from sizewise.runtime.process import Lifecycle
from sizewise.wire.credentials import Credentials

if TYPE_CHECKING:
    from sizewise.dispatcher.monitoring.telemetry import LocalWorker
    from sizewise.http.admin import Views

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, settings: DispatcherSettings, life: Lifecycle) -> None:
        self._life, self._traffic = life, expected_traffic(settings, settings.expect_values)
        choices = Choices.of(settings, self._traffic)
        self.relay = Relay(choices.policy, choices.estimator, self._traffic, settings)
        self.relay.admission.catalogue, self.relay.admission.affinity = choices.catalogue, choices.affinity
        self._order_queue(choices)
        self.problem: Callable[[], str | None] = lambda: None
        """Why a worker in this process cannot serve."""
        self._credentials = Credentials(settings)
        self._discovery = Discovery(self.relay, self._credentials)
        paths = {"access": settings.access_log, "decision": settings.decision_log}
        self._logs = {name: LogFile(path, name) for name, path in paths.items() if path}
        life.on_reopen += [each.reopen for each in self._logs.values()]
        self._observers: list[Callable[[HttpExchange], None]] = []
        if access := self._logs.get("access"):
            self._observers.append(AccessLog(access, template_of(settings)).add)
        self.front = Front(self.relay, settings, self._observers, self._credentials.secret)

    def _order_queue(self, choices: Choices) -> None:
        relay = self.relay
        relay.admission.backend_slots, relay.admission.queue_order = has_slots(relay.settings), choices.queue_order
        relay.upstreams.update(time.monotonic())

    async def connect(self, stack: AsyncExitStack) -> None:
        """Try the workers or backends once, and then keep them. `stack` undoes this, as it does the next two."""
        stack.push_async_callback(self._discovery.update, Targets())
        await self._discovery.update(Targets.of(self.relay.settings))
        stack.callback(asyncio.create_task(self._discovery.follow_names()).cancel)

    def serve(self, stack: AsyncExitStack, listener: Listener) -> None:
        for each in self._logs.values():
            stack.callback(each.flush)
        if decisions := self._logs.get("decision"):
            offset, name = time.time() - time.monotonic(), str(listener.address)
            self.relay.router.start_log(DecisionLog(decisions.add, offset, dispatcher=name), time.monotonic())
        self.front.open(listener, self._credentials.server)
        stack.push_async_callback(self.front.close)

    async def serve_admin(
        self, stack: AsyncExitStack, listener: Listener, worker: "LocalWorker | None" = None
    ) -> None:
        """`worker` is one that runs in this process. prometheus-client is loaded only for this."""
        from sizewise.dispatcher.monitoring.pages import with_parts
        from sizewise.dispatcher.monitoring.status import describe_policy
        from sizewise.dispatcher.monitoring.telemetry import Telemetry
        from sizewise.http.admin import ADDRESSES, serve_admin

        telemetry = Telemetry(self.relay, self._discovery, self.front, self._logs, worker)
        self._observers.append(telemetry.observe)
        page = with_parts(Path(__file__).parent / "monitoring/status.html")
        views: Views = {"/policy": partial(describe_policy, self.relay), "/overview": telemetry.overview}
        views = {**views, ADDRESSES: telemetry.addresses}
        await stack.enter_async_context(serve_admin(listener, telemetry, self._unready, page, views))

    async def drain(self) -> None:
        """Closes every connection in the end, so that no request comes while a worker in this process stops."""
        self.front.drain()
        if not await self._life.drain(lambda: self.front.idle, self.relay.settings.grace) and self.relay.requests:
            log.warning("stopping with %d jobs unfinished", len(self.relay.requests))
        await self.front.close()

    def _unready(self) -> str | None:
        if self.front.draining:
            return "draining"
        return self.problem() if self.relay.router.members else "no worker is connected"

    async def reload(self, new: DispatcherSettings) -> None:
        relay, old = self.relay, self.relay.settings
        changed = {
            each.name for each in dataclasses.fields(new) if getattr(new, each.name) != getattr(old, each.name)
        }
        reloadable = RELOADABLE | ({"tls_cert", "tls_key"} if old.tls_cert and new.tls_cert else set())
        if fixed := sorted(name.replace("_", "-") for name in changed - reloadable):
            log.warning("a change of %s needs a restart", ", ".join(fixed))
        new = dataclasses.replace(old, **{name: getattr(new, name) for name in changed & reloadable})
        choices = Choices.of(new, self._traffic)
        self._credentials.renew(new)
        relay.reconfigure(new)
        self.front.settings, self.front.classifier = new, Classifier(new, self._credentials.secret)
        self._order_queue(choices)
        await self._discovery.update(choices.targets)
        relay.admission.catalogue = choices.catalogue
        # Unless they change, the policy keeps its counters and the estimator what it has learned.
        if policy_of(new) != policy_of(old):
            relay.router.set_policy(choices.policy)
            relay.upstreams.update(time.monotonic(), new_policy=True)
        if "size_from" in changed:
            relay.admission.estimator = choices.estimator
        if "affinity" in changed:
            relay.admission.affinity = choices.affinity
        log.info("reloaded: %s, %d workers up", policy_of(new), len(relay.upstreams.present))

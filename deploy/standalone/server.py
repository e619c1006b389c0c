"""A serving process: the same dispatcher and worker as anywhere, joined by a link in memory."""

import asyncio
import logging
import socket
from contextlib import AsyncExitStack
from dataclasses import dataclass

from deploy import summary
from deploy.planning.plan import Deployment
from deploy.standalone.link import LocalLink
from dispatcher.service import Dispatcher
from sizewise.config.address import Address
from sizewise.errors import UsageError
from sizewise.runtime.listening import Listener
from sizewise.runtime.output import say
from sizewise.runtime.process import Lifecycle
from worker.command import make_worker
from worker.service import Worker

log = logging.getLogger(__name__)


@dataclass
class Server:
    deployment: Deployment
    number: int
    listener: Listener
    admin: Listener | None
    restarted: bool

    async def run(self, channel: socket.socket) -> None:
        """`channel` leads to the parent."""
        self._life = life = Lifecycle(parent=channel, speaks=not self.number)
        reload_due, [settings] = asyncio.Event(), self.deployment.layout.dispatchers
        life.on_reload(reload_due.set)
        async with AsyncExitStack() as stack:
            dispatcher = Dispatcher(settings, life)
            worker = make_worker(self.deployment.layout.workers[self.number])
            stack.push_async_callback(worker.task.stop)
            if not await life.unless_stopped(self._boot(stack, dispatcher, worker)):
                return
            dispatcher.serve(stack, self.listener)
            if not (self.number or self.restarted):
                say(*summary.describe_standalone(self.deployment, self.listener.address, self._admin_address))
            self._ready()
            stack.callback(asyncio.create_task(self._obey_reloads(reload_due, dispatcher, worker)).cancel)
            await life.stopping.wait()
            await dispatcher.drain()
            await life.drain(lambda: not worker.queue.jobs, settings.grace)

    async def _boot(self, stack: AsyncExitStack, dispatcher: Dispatcher, worker: Worker) -> None:
        """The admin port's libraries are imported while the application is."""
        loading = asyncio.create_task(worker.task.start())
        try:
            await asyncio.sleep(0)
            if self.admin:
                from worker.telemetry import Telemetry

                await dispatcher.serve_admin(stack, self.admin, Telemetry(worker))
            await loading
        finally:
            loading.cancel()
            await asyncio.wait([loading])
        worker.name = f"local-{self.number + 1}"
        dispatcher.relay.roster.join(LocalLink(worker, dispatcher.relay))

    @property
    def _admin_address(self) -> Address | None:
        return self.admin.address if self.admin else None

    def _ready(self) -> None:
        self._life.ready({"listen": self.listener.address, "admin": self._admin_address})

    async def _obey_reloads(self, due: asyncio.Event, dispatcher: Dispatcher, worker: Worker) -> None:
        while await due.wait():
            due.clear()
            try:
                await dispatcher.reload(dispatcher.relay.settings)
                await worker.task.reload()
            except UsageError as error:
                log.error("reload refused: cannot load the new code or credentials, so the old stay: %s", error)
            else:
                if not self.number:
                    say("Reloaded.")
            self._ready()

"""A serving process: the same dispatcher and worker as anywhere, joined by a link in memory."""

import asyncio
import os
import socket
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from sizewise.config.address import Address
from sizewise.deploy import summary
from sizewise.deploy.planning.plan import Deployment
from sizewise.deploy.standalone.link import LocalLink
from sizewise.dispatcher.service import Dispatcher
from sizewise.runtime.listening import Listener
from sizewise.runtime.output import say
from sizewise.runtime.process import Lifecycle
from sizewise.runtime.reloading import Reloads
from sizewise.worker.command import make_worker
from sizewise.worker.service import Worker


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
        reloads, [settings] = Reloads(main=os.getppid()), self.deployment.layout.dispatchers
        life.on_reload(reloads.ask)
        async with AsyncExitStack() as stack:
            dispatcher = Dispatcher(settings, life)
            worker = make_worker(self.deployment.layout.workers[self.number])
            stack.push_async_callback(worker.task.stop)
            life.on_reopen.append(worker.task.reopen_logs)
            if not await life.unless_stopped(self._boot(stack, dispatcher, worker)):
                return
            dispatcher.serve(stack, self.listener)
            if not (self.number or self.restarted):
                say(*summary.describe_standalone(self.deployment, self.listener.address, self._admin_address))
            self._ready()
            refusal = "reload refused: cannot load the new code or credentials, so the old ones stay in use"
            obeying = reloads.obey(partial(self._reload, dispatcher, worker), refusal, lambda _: self._ready())
            await life.unless_stopped(obeying)
            worker.task.drain()
            await dispatcher.drain()
            await life.drain(lambda: not worker.queue.jobs, settings.grace)
            await life.drain(worker.task.finish, settings.grace)

    async def _boot(self, stack: AsyncExitStack, dispatcher: Dispatcher, worker: Worker) -> None:
        """The admin port's libraries are imported while the application is."""
        loading = asyncio.create_task(worker.task.start())
        try:
            await asyncio.sleep(0)
            if self.admin:
                from sizewise.worker.telemetry import Telemetry

                await dispatcher.serve_admin(stack, self.admin, Telemetry(worker))
            await loading
        finally:
            loading.cancel()
            await asyncio.wait([loading])
        worker.name = f"local-{self.number + 1}"
        dispatcher.problem = lambda: worker.task.problem
        LocalLink(worker, dispatcher.relay).join()

    @property
    def _admin_address(self) -> Address | None:
        return self.admin.address if self.admin else None

    def _ready(self) -> None:
        self._life.ready({"listen": self.listener.address, "admin": self._admin_address})

    async def _reload(self, dispatcher: Dispatcher, worker: Worker) -> None:
        await dispatcher.reload(dispatcher.relay.settings)
        await worker.task.reload()
        if not self.number:
            say("Reloaded.")

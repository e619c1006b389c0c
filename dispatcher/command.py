"""`sizewise dispatcher`."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

import uvloop

from sizewise.config.clusterfile import dispatcher_settings
from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.configuration import Choices, policy_of
from sizewise.dispatcher.monitoring.access_log import template_of
from sizewise.dispatcher.service import Dispatcher
from sizewise.errors import UsageError
from sizewise.model.expected_traffic import expected_traffic
from sizewise.runtime.listening import Listener
from sizewise.runtime.output import start_logging
from sizewise.runtime.process import Lifecycle, allow_many_files, await_launcher
from sizewise.runtime.reloading import Reloads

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
    allow_many_files()
    uvloop.run(_serve(first, read))


def check(settings: DispatcherSettings) -> None:
    """Build what can be built without starting anything. The launcher validates cluster files with this."""
    Choices.of(settings, expected_traffic(settings, settings.expect_values))
    template_of(settings)


async def _serve(settings: DispatcherSettings, reread: Callable[[], DispatcherSettings]) -> None:
    life, reloads = Lifecycle(), Reloads()
    life.on_reload(reloads.ask)
    service = Dispatcher(settings, life)

    async with AsyncExitStack() as stack:
        await service.connect(stack)  # First, so that the first request finds the workers that are there.
        listener = Listener(settings.listen, mode=settings.socket_mode)
        admin = Listener(settings.admin) if settings.admin else None
        if admin:
            await service.serve_admin(stack, admin)
        service.serve(stack, listener)
        up = len(service.relay.upstreams.present)
        log.info("listening on %s: %s, %d workers up", listener.address, policy_of(settings), up)
        life.ready(addresses := {"listen": listener.address, "admin": admin.address if admin else None})
        refusal = "reload refused, and the old settings stay"
        await life.unless_stopped(
            reloads.obey(lambda: service.reload(reread()), refusal, lambda _: life.ready(addresses))
        )
        await service.drain()

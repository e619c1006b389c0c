"""`sizewise up`."""

import asyncio
import contextlib
import math
import os
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from sizewise.config.gunicorn import Hooks
from sizewise.deploy import summary
from sizewise.deploy.launching.launcher import Launcher
from sizewise.deploy.monitor import Monitor, MonitorOptions
from sizewise.deploy.options import Account, gather, remark
from sizewise.deploy.planning.plan import Deployment, Flags, Shape, make_plan
from sizewise.deploy.standalone.start import start
from sizewise.errors import UsageError
from sizewise.runtime.machine import cores
from sizewise.runtime.output import say, start_logging
from sizewise.runtime.privileges import become
from sizewise.runtime.process import Lifecycle
from sizewise.runtime.reloading import Reloads


def up(
    cluster: Annotated[Path | None, Parameter(name="--cluster")] = None,
    *,
    shape: Shape = Shape(),
    monitoring: MonitorOptions = MonitorOptions(),
    flags: Flags = Flags(),
    account: Account = Account(),
) -> None:
    """Serve an application, or start a cluster, on this machine. Flags override a cluster file.

    SIGHUP reloads your code and the file. SIGTERM stops gracefully, and Ctrl-C stops at once.

    Parameters
    ----------
    cluster
        A cluster file.
    """
    options = gather(cluster, shape, flags.given, account)
    replan = partial(make_plan, cluster, options.shape, options.flags, monitored=monitoring.wanted, cores=cores())
    deployment = replan()
    start_logging(
        options.flags.get("log_level", flags.log_level), "server" if deployment.standalone else "launcher"
    )
    if deployment.standalone:
        start(deployment, options)
    elif any(each.listen.descriptor is not None for each in deployment.layout.dispatchers):
        raise UsageError(
            "an inherited socket does not work with a cluster; use it with `up --wsgi` or `dispatcher`"
        )
    else:
        become(options.account.user, options.account.group)
        remark(options)
        Hooks(options.shape.gunicorn_config).start()
        asyncio.run(_run(deployment, replan, monitoring))


async def _run(plan: Deployment, replan: Callable[[], Deployment], monitoring: MonitorOptions) -> None:
    life = Lifecycle()
    reloads = _hangups(life)
    cluster = contextlib.AsyncExitStack()

    async def serve() -> None:
        launcher = await cluster.enter_async_context(Launcher(plan.layout))
        if os.getpid() == 1:
            asyncio.get_running_loop().add_signal_handler(signal.SIGCHLD, launcher.collect_orphans)
        life.on_reopen.append(launcher.reopen_logs)
        monitor = Monitor(launcher, monitoring)
        await monitor.start(cluster)
        say(*_running(plan, launcher), *monitor.lines)
        say(*summary.invitation(plan, launcher.dispatchers[0].addresses["listen"]))
        life.ready({**launcher.dispatchers[0].addresses, **monitor.addresses})
        await _first(launcher.failure(), follow_file(launcher, monitor))

    async def follow_file(launcher: Launcher, monitor: Monitor) -> None:
        async def reload() -> None:
            await launcher.reload((new := replan()).layout)
            say("Reloaded.", *_running(new, launcher))

        def done(refused: bool) -> None:
            monitor.refresh()
            life.ready({**launcher.dispatchers[0].addresses, **monitor.addresses})

        await reloads.obey(reload, "reload refused; the old settings stay", done)

    try:
        await _first(serve(), life.stopping.wait())
    finally:
        hurried = life.drain(lambda: False, math.inf)
        await _first(cluster.aclose(), hurried)


def _hangups(life: Lifecycle) -> Reloads:
    """Asked for by SIGHUP, unless that means what it first meant: the terminal is gone, which stops the cluster."""
    reloads = Reloads()
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]
    life.on_reload(lambda: reloads.ask() if all(map(os.isatty, terminals)) else signal.raise_signal(signal.SIGINT))
    return reloads


def _running(plan: Deployment, launcher: Launcher) -> list[str]:
    return [*summary.describe(plan), "", *summary.addresses(launcher.dispatchers, launcher.workers)]


async def _first(*steps: Awaitable[object]) -> None:
    """Run until one step ends. The others are cancelled, and have cleaned up by the time that this returns."""
    tasks = [asyncio.ensure_future(step) for step in steps]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()

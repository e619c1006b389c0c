"""`sizewise worker`."""

import asyncio
import logging
from contextlib import AsyncExitStack
from functools import partial

import uvloop

from sizewise.config.clusterfile import key_of
from sizewise.config.settings import OWN_CODE, WorkerSettings
from sizewise.errors import UsageError, quoted
from sizewise.http.classifier import Classifier, Patterns, RequestKey
from sizewise.http.front import Front
from sizewise.http.proxies import Proxies
from sizewise.model.expected_traffic import expected_traffic
from sizewise.model.traffic_profile import Traffic
from sizewise.runtime.clock import fine_loop
from sizewise.runtime.listening import Listener
from sizewise.runtime.output import start_logging
from sizewise.runtime.process import Lifecycle, allow_many_files
from sizewise.runtime.reloading import Reloads
from sizewise.wire.credentials import SECRET_VARIABLE, Credentials
from sizewise.worker.links import Links
from sizewise.worker.pool import command, wsgi
from sizewise.worker.pool.app_process import Loader
from sizewise.worker.pool.servers import asgi, program
from sizewise.worker.pool.servers.supervisor import ServerSupervisor
from sizewise.worker.pool.supervisor import Supervisor
from sizewise.worker.pool.task import PoolTask
from sizewise.worker.pool.warm_up import host_and_target
from sizewise.worker.runqueue import MeasuredQueue, RunQueue
from sizewise.worker.schedulers import doubt_about, floor_for, make_scheduler, with_shares
from sizewise.worker.schedulers.guarded import Guarded
from sizewise.worker.service import Worker
from sizewise.worker.tasks.base import Task
from sizewise.worker.tasks.cpu import Cpu
from sizewise.worker.tasks.timer import Timer

log = logging.getLogger(__name__)

_KINDS: dict[str, tuple[type[Supervisor], Loader]] = {
    "wsgi": (Supervisor, wsgi.load),
    "asgi": (ServerSupervisor, asgi.load),
    "serve": (ServerSupervisor, program.load),
    "command": (Supervisor, command.load),
}
_GO_WITH = {
    **dict.fromkeys(
        ("size_is", "on_hangup", "max_cpu", "chdir", "threads_per_request", "slow_request", "reload"), OWN_CODE
    ),
    **dict.fromkeys(("max_requests", "max_memory", "min_processes", "warm_up"), ("wsgi", "asgi", "serve")),
    **dict.fromkeys(("preload", "root_path", "gunicorn_config"), ("wsgi", "asgi")),
    "affinity": ("asgi", "serve"),
    "start_timeout": ("serve",),
    "connection_budget": ("wsgi",),
    **dict.fromkeys(("route_limit", "append_forwarded_for"), OWN_CODE),
}


def worker(*, settings: WorkerSettings = WorkerSettings()) -> None:
    """Run jobs, the most urgent first, and preempt the rest."""
    start_logging(settings.log_level, "worker")
    check(settings)
    credentials = Credentials(settings)
    if not (settings.insecure or credentials.secret or settings.listen.is_loopback):
        raise UsageError(
            f"--listen {settings.listen} needs a secret (--secret-file or {SECRET_VARIABLE}), or --insecure"
        )
    if settings.http and not (settings.insecure or settings.http.is_loopback):
        raise UsageError(f"--http {settings.http} is open to the network without a secret, so it needs --insecure")
    # Only built-in tasks need timers that are finer than uvloop's.
    with asyncio.Runner(loop_factory=uvloop.new_event_loop if settings.code else fine_loop) as runner:
        allow_many_files()
        runner.run(_serve(settings, credentials))


def check(settings: WorkerSettings) -> tuple[Traffic, RunQueue]:
    """Build what can be built without starting anything. The launcher validates cluster files with this."""
    if sum(getattr(settings, name) is not None for name in ("task", *OWN_CODE)) > 1:
        raise UsageError(f"give only one of --task, {', '.join(f'--{name}' for name in OWN_CODE)}")
    _check_application(settings)
    Proxies(settings.trust_proxy)
    Classifier(settings)
    Patterns.of_limits(settings.route_limit or ())
    if settings.slots > 65536 or not 1e-9 <= settings.speed <= 1e9:
        raise UsageError("--slots takes at most 65536, and --speed from 1e-9 to 1e9")
    if settings.processes and settings.processes < settings.slots:
        raise UsageError(f"--processes takes at least --slots, which is {settings.slots}")
    if (settings.min_processes or 0) > (settings.processes or 65536):
        raise UsageError(f"--min-processes takes at most --processes, which is {settings.processes or 65536}")
    if (threads := settings.threads_per_request or 1) > settings.slots:
        raise UsageError(f"--threads-per-request takes at most --slots, which is {settings.slots}")
    traffic = expected_traffic(settings)
    floor = floor_for(settings.scheduler, settings.fair_share, bool(settings.code))
    scheduler = Guarded(lambda: with_shares(make_scheduler(settings.scheduler, traffic), floor))
    if threads > 1 and not scheduler.wide:
        raise UsageError(f"{settings.scheduler} cannot give a request several slots (--threads-per-request)")
    if scheduler.elastic and settings.code:
        raise UsageError(f"{settings.scheduler} runs a job on part of its slots, which only built-in tasks can do")
    return traffic, (MeasuredQueue if settings.code else RunQueue)(scheduler, settings.speed, settings.slots)


def _check_application(settings: WorkerSettings) -> None:
    kind = settings.code[0] if settings.code else None
    for name, kinds in _GO_WITH.items():
        if getattr(settings, name) is not None and kind not in kinds:
            raise UsageError(f"--{key_of(name)} goes with {' or '.join(f'--{each}' for each in kinds)}")
    if settings.affinity and not RequestKey.parse(settings.affinity):
        raise UsageError(f"--affinity takes header:NAME or cookie:NAME here, not {quoted(settings.affinity)}")
    for path in settings.warm_up or ():
        host_and_target(path)
    if settings.root_path and not settings.root_path.startswith("/"):
        raise UsageError(f"--root-path takes a path such as /shop, not {quoted(settings.root_path)}")


def try_code(settings: WorkerSettings) -> None:
    """Load the user's code as a worker would, but serve nothing. `sizewise check` does this."""

    async def load(kind: str) -> None:
        supervisor = _supervisor(kind, settings)
        try:
            await supervisor.check()
        finally:
            await supervisor.stop()

    if settings.code:
        asyncio.run(load(settings.code[0]))


def _supervisor(kind: str, settings: WorkerSettings) -> Supervisor:
    supervisor_type, load = _KINDS[kind]
    return supervisor_type(settings, load)


def make_worker(settings: WorkerSettings) -> Worker:
    """Build a worker whose task has yet to be started."""
    traffic, queue = check(settings)
    if warning := doubt_about(make_scheduler(settings.scheduler)):
        log.warning("%s", warning)
    if settings.code and isinstance(queue, MeasuredQueue):
        task: Task = PoolTask(settings.code[0], queue, _supervisor(settings.code[0], settings))
    else:
        task = Timer(queue) if settings.task == "timer" else Cpu(queue)
    return Worker(task, traffic, settings)


async def _serve(settings: WorkerSettings, credentials: Credentials) -> None:
    life, tls, reloads = Lifecycle(), credentials.server, Reloads()
    life.on_reload(reloads.ask)
    async with AsyncExitStack() as stack:
        service = make_worker(settings)
        task, queue = service.task, service.queue
        stack.push_async_callback(task.stop)
        life.on_reopen.append(task.reopen_logs)
        if not await life.unless_stopped(task.start()):
            return
        links, server = Links(service, credentials), Listener(settings.listen)
        server.serve(links, tls)
        stack.callback(links.close)
        service.name = str(address := server.address)
        addresses, front = {"listen": address}, None
        if settings.http:
            front = Front(service, settings, secret=credentials.secret)
            front.open(http := Listener(settings.http), tls)
            stack.push_async_callback(front.close)
            addresses["http"] = http.address
        if settings.admin:  # Only then is prometheus-client worth its time to import.
            from sizewise.http.admin import serve_admin
            from sizewise.worker.telemetry import Telemetry

            admin = Listener(settings.admin)
            links.admin = str(admin.address)
            serving = serve_admin(admin, Telemetry(service), lambda: "draining" if links.draining else task.problem)
            await stack.enter_async_context(serving)
            addresses["admin"] = admin.address

        log.info(
            "listening on %s: %s, %s task, speed %g, %d slots",
            address,
            settings.scheduler,
            task.name,
            queue.speed,
            queue.slots,
        )
        if service.widest < queue.slots:
            log.info("%s cannot serve jobs that need several slots; they will be refused", settings.scheduler)
        ready = partial(life.ready, addresses)
        ready()

        async def reload() -> None:
            credentials.renew(settings)
            await task.reload()
            log.info("reloaded")

        await life.unless_stopped(reloads.obey(reload, "reload refused, and the old code stays", ready))

        server.close()
        task.drain()
        links.drain()
        if front:
            front.drain()
        await life.drain(lambda: not (links.open or queue.jobs) and (not front or front.idle), settings.grace)
        if queue.jobs:
            log.warning("stopping with %d jobs unfinished", len(queue.jobs))
        if front:
            await front.close()
        await life.drain(task.finish, settings.grace)

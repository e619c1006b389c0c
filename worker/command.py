"""`sizewise worker`."""

import asyncio
import logging
from contextlib import AsyncExitStack

from sizewise.config.settings import WorkerSettings
from sizewise.errors import UsageError
from sizewise.model.expected_traffic import expected_traffic
from sizewise.model.traffic_profile import Traffic
from sizewise.runtime.clock import fine_loop
from sizewise.runtime.process import Lifecycle, allow_many_files, listen, start_logging
from sizewise.wire.credentials import SECRET_VARIABLE, read_secret, server_tls
from worker.links import Links
from worker.pool.command import Command
from worker.pool.wsgi import Wsgi
from worker.runqueue import RunQueue
from worker.schedulers import make_scheduler
from worker.service import Worker
from worker.tasks.base import Task
from worker.tasks.cpu import Cpu

log = logging.getLogger(__name__)


def worker(*, settings: WorkerSettings = WorkerSettings()) -> None:
    """Run jobs, the most urgent first, and preempt the rest."""
    start_logging(settings.log_level, "worker")
    traffic, queue = check(settings)
    secret = read_secret(settings)
    if not (settings.insecure or secret or settings.listen.is_loopback):
        raise UsageError(
            f"--listen {settings.listen} needs a secret (--secret-file or {SECRET_VARIABLE}), or --insecure"
        )
    if settings.http and not (settings.insecure or settings.http.is_loopback):
        raise UsageError(f"--http {settings.http} asks for no secret, so it needs --insecure")
    with asyncio.Runner(loop_factory=fine_loop) as runner:
        allow_many_files()
        runner.run(_serve(settings, traffic, queue, secret))


def check(settings: WorkerSettings) -> tuple[Traffic, RunQueue]:
    """Build what can be built without starting anything. The launcher validates cluster files with this."""
    if [settings.task, settings.wsgi, settings.command].count(None) < 2:
        raise UsageError("give only one of --task, --wsgi and --command")
    if settings.slots > 65536 or not 1e-9 <= settings.speed <= 1e9:
        raise UsageError("--slots takes at most 65536, and --speed from 1e-9 to 1e9")
    if settings.processes and settings.processes < settings.slots:
        raise UsageError(f"--processes takes at least --slots, which is {settings.slots}")
    traffic = expected_traffic(settings)
    scheduler = make_scheduler(settings.scheduler, traffic)
    if scheduler.elastic and (settings.wsgi or settings.command):
        raise UsageError(f"{settings.scheduler} runs a job on part of its slots, which only built-in tasks can do")
    return traffic, RunQueue(scheduler, settings.speed, settings.slots)


def _make_task(settings: WorkerSettings, queue: RunQueue) -> Task:
    processes = settings.processes or settings.slots + 7
    if settings.wsgi is not None:
        return Wsgi(queue, processes, settings.wsgi)
    if settings.command is not None:
        return Command(queue, processes, settings.command)
    return Task(queue) if settings.task == "timer" else Cpu(queue)


async def _serve(settings: WorkerSettings, traffic: Traffic, queue: RunQueue, secret: bytes) -> None:
    life, tls = Lifecycle(), server_tls(settings)
    async with AsyncExitStack() as stack:
        task = _make_task(settings, queue)
        stack.push_async_callback(task.stop)
        service = Worker(task, traffic, settings)
        await task.start()
        links = Links(service, secret)
        server, address = await listen(links, settings.listen, tls)
        stack.callback(links.close)
        service.name = str(address)

        # aiohttp and prometheus-client would double the time that a plain worker takes to start.
        front = http = admin = None
        if settings.http:
            from sizewise.http.front import Front

            front = Front(service, settings)
            http = await front.open(settings.http, tls)
            stack.push_async_callback(front.close)
        if settings.admin:
            from sizewise.http.admin import serve_admin
            from worker.telemetry import Telemetry

            serving = serve_admin(
                settings.admin, Telemetry(service), lambda: "draining" if links.draining else None
            )
            admin = await stack.enter_async_context(serving)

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
        life.ready(listen=address, http=http, admin=admin)
        await life.stopping.wait()

        server.close()
        links.drain()
        if front:
            front.drain()
        if (
            not await life.drain(lambda: not links.open and (not front or front.idle), settings.grace)
            and queue.jobs
        ):
            log.warning("stopping with %d jobs unfinished", len(queue.jobs))

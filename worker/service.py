"""The live worker: admits exchanges, gives them to its task, and keeps the accounts that it reports.

An unexpected exception is caught where its request is known, and goes to `Worker.fail`.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from random import Random

from sizewise.config.settings import WorkerSettings
from sizewise.errors import Refusal
from sizewise.http.admission import AdmissionQueue, full
from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.runtime.overruns import Overruns
from sizewise.worker.reporter import Reporter
from sizewise.worker.schedulers.guarded import Guarded
from sizewise.worker.tasks.base import Task

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, task: Task, traffic: Traffic, settings: WorkerSettings) -> None:
        self.task, self.queue, self.settings = task, task.queue, settings
        self.name = str(settings.listen)
        self.widest = self.queue.slots if self.queue.scheduler.wide else 1
        self.reporter = Reporter(self.queue, Random())
        self.completed = 0

        guarded = self.queue.scheduler
        assert isinstance(guarded, Guarded)
        task.departed, task.failed, self._failed = self._departed, self.fail, guarded.failed
        guarded.on_error = lambda job, error: self.fail(self._exchanges[job], error)
        self._traffic = traffic if self.queue.scheduler.learns and traffic.learns else None
        limits = settings.max_jobs, settings.max_queued_bytes
        self._admission = AdmissionQueue(*limits, self._can_shed, self.queue.scheduler.floor)
        self._exchanges: dict[Job, Exchange] = {}
        self._admitted: set[Exchange] = set()
        """Those that came through `submit`."""
        self._overruns = Overruns(task.ages, lambda job, age: self._exchanges[job].overran(age / self.queue.speed))

    @property
    def tasks(self) -> str:
        return self.task.name

    @property
    def exchanges(self) -> Iterable[Exchange]:
        return self._exchanges.values()

    def submit(self, exchange: Exchange, uploading: bool = False) -> None:
        job = exchange.job
        if job.slots > self.widest:
            raise Refusal(400, f"Job-Slots is {job.slots}, but this worker gives a job at most {self.widest}")
        for shed in self._admission.enter(exchange):
            shed.fail(full())
            self.withdraw(shed)
        self._admitted.add(exchange)
        self.accept(exchange, uploading)

    def accept(self, exchange: Exchange, uploading: bool = False) -> None:
        """Past the limits, for a job that has been admitted in this process already. It has its id and arrival."""
        job, exchange.worker = exchange.job, self.name
        self._exchanges[job] = exchange
        try:
            self.task.submit(exchange, uploading)
        except Exception as error:
            self.fail(exchange, error)
        if job.work > job.size:
            self._overruns.watch()

    def withdraw(self, exchange: Exchange) -> None:
        if exchange.job in self._exchanges and exchange.job not in self._failed:
            try:
                self.task.withdraw(exchange.job)
            except Exception as error:
                self.fail(exchange, error)

    def shed(self, exchange: Exchange) -> bool:
        """Refuse the job after all, if it is still waiting. Returns whether it was."""
        if refused := exchange.job in self._exchanges and self._can_shed(exchange):
            exchange.fail(full())
            self.withdraw(exchange)
        return refused

    def _can_shed(self, exchange: Exchange) -> bool:
        return exchange.job not in self._failed and self.task.can_shed(exchange.job)

    def fail(self, exchange: Exchange, error: Exception) -> None:
        """Log the exception. The request ends with a 500 once the caller has finished what it is changing."""
        if exchange.job not in self._failed:
            self._failed.add(exchange.job)
            log.error("internal error in %r", exchange.path, exc_info=error)
            asyncio.get_running_loop().call_soon(self._end_failed, exchange)

    def _end_failed(self, exchange: Exchange) -> None:
        try:
            exchange.fail(Refusal(500, "internal error; the worker's log has it"))
        finally:
            if exchange.job in self.queue.jobs:
                self.task.abort(exchange.job)
            elif exchange.job in self._exchanges:  # The task never took it.
                self._departed(exchange, None)
            else:
                self._failed.discard(exchange.job)

    def _departed(self, exchange: Exchange, work: float | None) -> None:
        del self._exchanges[job := exchange.job]
        self._failed.discard(job)
        if exchange in self._admitted:
            self._admitted.remove(exchange)
            self._admission.leave(exchange)
            exchange.body = b""
        if self.reporter.peers:
            self.reporter.departed(job)
        if work is not None:
            self.completed += 1
            if self._traffic:
                self._traffic.observe(work, job, time.monotonic())

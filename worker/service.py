"""The live worker: admits exchanges, gives them to its task, and keeps the accounts that it reports."""

import itertools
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
from sizewise.worker.tasks.base import Task


class Worker:
    def __init__(self, task: Task, traffic: Traffic, settings: WorkerSettings) -> None:
        self.task, self.queue, self.settings = task, task.queue, settings
        self.name = str(settings.listen)
        self.widest = self.queue.slots if self.queue.scheduler.wide else 1
        self.reporter = Reporter(self.queue, Random())
        self.completed = 0

        task.departed = self._departed
        self._traffic = traffic if self.queue.scheduler.learns and traffic.learns else None
        self._admission = AdmissionQueue(
            settings.max_jobs,
            settings.max_queued_bytes,
            lambda each: task.can_shed(each.job),
            self.queue.scheduler.floor,
        )
        self._exchanges: dict[Job, Exchange] = {}
        self._ids = itertools.count()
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
            self.task.withdraw(shed.job)
        self.accept(exchange, uploading)

    def accept(self, exchange: Exchange, uploading: bool = False) -> None:
        """Past the limits, for a job that has been admitted in this process already."""
        job = exchange.job
        job.id, exchange.worker = next(self._ids), self.name
        self._exchanges[job] = exchange
        self.task.submit(exchange, uploading)
        if job.work > job.size:
            self._overruns.watch()

    def withdraw(self, exchange: Exchange) -> None:
        if exchange.job in self._exchanges:
            self.task.withdraw(exchange.job)

    def shed(self, exchange: Exchange) -> None:
        """Refuse the job after all, if it is still waiting."""
        if exchange.job in self._exchanges and self.task.can_shed(exchange.job):
            exchange.fail(full())
            self.withdraw(exchange)

    def _departed(self, exchange: Exchange, work: float | None) -> None:
        del self._exchanges[job := exchange.job]
        self._admission.leave(exchange)
        exchange.body = b""
        if self.reporter.peers:
            self.reporter.departed(job)
        if work is not None:
            self.completed += 1
            if self._traffic:
                self._traffic.observe(work, job, time.monotonic())

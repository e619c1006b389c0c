"""The live worker: takes exchanges in, keeps its run queue moving in real time, and answers them."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable, Iterable
from random import Random

from sizewise.config.settings import WorkerSettings
from sizewise.errors import Refusal
from sizewise.http.admission import Room, full
from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.runtime.clock import call_at
from sizewise.runtime.overruns import Overruns
from worker.reporter import Reporter
from worker.schedulers.base import Plan
from worker.tasks.base import Task

_DONE = 200, b"OK", ((b"Content-Type", b"text/plain"),), b"done\n", True


class Worker:
    def __init__(self, task: Task, traffic: Traffic, settings: WorkerSettings) -> None:
        self.task, self.queue, self.settings = task, task.queue, settings
        self.name = str(settings.listen)
        self.widest = self.queue.slots if self.queue.scheduler.wide else 1
        self.reporter = Reporter(self.queue, Random())
        self.on_change: Callable[[], None] = lambda: None
        """Called whenever what a state report would say has changed."""
        self.completed = self.preemptions = 0
        self.busy_seconds = 0.0
        """Summed over the slots."""

        task.finished, task.changed = self._finished, self._replan
        self._traffic = traffic if self.queue.scheduler.learns and traffic.learns else None
        self._room = Room(settings.max_jobs, settings.max_queued_bytes, lambda each: task.can_shed(each.job))
        self._exchanges: dict[Job, Exchange] = {}
        self._ids = itertools.count()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._plan: Plan = []
        self._busy = self._accounted = 0.0
        self._overruns = Overruns(self._ages, lambda job, age: self._exchanges[job].overran(age / self.queue.speed))

    @property
    def tasks(self) -> str:
        return self.task.name

    def submit(self, exchange: Exchange, held: bool = False) -> None:
        """A `held` job counts as present, but does not run before `release`: its body is still coming."""
        job, now = exchange.job, self._catch_up()
        try:
            if job.slots > self.widest:
                raise Refusal(400, f"Job-Slots is {job.slots}, but this worker gives a job at most {self.widest}")
            for shed in self._room.enter(exchange):
                shed.fail(full())
                self._depart(shed, now)
            job.id, job.arrival, exchange.worker = next(self._ids), now, self.name
            self._exchanges[job] = exchange
            self.task.prepare(exchange)
            self.queue.add(job, now, held)
            if job.work > job.size:
                self._overruns.watch()
            if not job.work:
                self._catch_up()
        finally:
            self._follow()

    def release(self, exchange: Exchange) -> None:
        self.queue.release(exchange.job, self._catch_up())
        self._follow()

    def withdraw(self, exchange: Exchange, patience: float | None = None) -> None:
        if exchange.job in self._exchanges and not self.task.sees_through(exchange.job, patience):
            self._remove(exchange)

    def _remove(self, exchange: Exchange) -> None:
        now = self._catch_up()
        if exchange.job in self._exchanges:
            self._depart(exchange, now)
        self._follow()

    def shed(self, exchange: Exchange) -> None:
        """Refuse the job after all, if it is still waiting."""
        if exchange.job in self._exchanges and self.task.can_shed(exchange.job):
            exchange.fail(full())
            self.withdraw(exchange)

    def refresh(self) -> None:
        """Bring the run queue up to date, for somebody who wants to look at it."""
        self._catch_up(stall=False)
        if self.queue.plan is not self._plan:
            self._follow()

    def _ages(self, now: float) -> Iterable[tuple[Job, float]]:
        self.refresh()
        return self.task.ages(now)

    def _finished(self, exchange: Exchange) -> None:
        self._count(exchange.job, exchange.service * self.queue.speed)
        self._remove(exchange)

    def _replan(self) -> None:
        self._catch_up(stall=False)
        self._follow(news=False)

    def _catch_up(self, stall: bool = True) -> float:
        """Answer the jobs that have finished, and return the time.

        With `stall`, work that the task has fallen behind on is put off, so that the queue can be changed now.
        """
        now = time.monotonic()
        self.busy_seconds += self._busy * (now - self._accounted)
        self._accounted = now
        for job in self.task.catch_up(now):
            exchange = self._exchanges[job]
            exchange.service = job.work / self.queue.speed
            exchange.queue = max(now - job.arrival - exchange.service, 0.0)
            exchange.respond(*_DONE)
            self._count(job, job.work)
            self._depart(exchange, now)
        if stall:
            self.queue.stall(now)
        return now

    def _count(self, job: Job, work: float) -> None:
        self.completed += 1
        if self._traffic:
            self._traffic.observe(work, job, time.monotonic())

    def _depart(self, exchange: Exchange, now: float) -> None:
        job = exchange.job
        del self._exchanges[job]
        self._room.leave(exchange)
        if job in self.queue.jobs:
            self.queue.remove(job, now)
        self.task.abandon(job)
        self.reporter.departed(job)

    def _follow(self, news: bool = True) -> None:
        """Without `news`, the dispatchers are told only if the plan has changed."""
        wake = self.task.follow(time.monotonic())
        if self._timer:
            self._timer.cancel()
        self._timer = call_at(self._loop, wake, self._replan) if wake < math.inf else None

        plan, self._busy = self.queue.plan, self.queue.busy
        if plan is not self._plan:
            running = {unit for unit, _, _ in plan}
            self.preemptions += sum(unit in self.queue.jobs and unit not in running for unit, _, _ in self._plan)
            self._plan, news = plan, True
        if news:
            self.on_change()

"""The `timer` task: a job holds its slot for as long as its size says, and nothing runs."""

import asyncio
import math
import time
from collections.abc import Iterator

from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.runtime.clock import call_at
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers.base import Plan
from sizewise.worker.tasks.base import Task

_DONE = 200, b"OK", ((b"Content-Type", b"text/plain"),), b"done\n", True


class Timer(Task):
    """Keeps the run queue moving in real time. A subclass may hold it back, with `catch_up` and `follow`."""

    name = "timer"

    def __init__(self, queue: RunQueue) -> None:
        super().__init__(queue)
        self._exchanges: dict[Job, Exchange] = {}
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._plan: Plan = []
        self._busy = self._accounted = 0.0

    def submit(self, exchange: Exchange, uploading: bool) -> None:
        job = exchange.job
        now = self._answer_finished()
        if math.isinf(job.work):
            job.work = job.size
        self._exchanges[job] = exchange
        self.queue.add(job, now, uploading)
        if not job.work:
            self._answer_finished()
        self._follow_plan()

    def uploaded(self, job: Job) -> None:
        self.queue.release(job, self._answer_finished())
        self._follow_plan()

    def withdraw(self, job: Job) -> None:
        now = self._answer_finished()
        if exchange := self._exchanges.pop(job, None):
            self.queue.remove(job, now)
            self.departed(exchange, None)
        self._follow_plan()

    def can_shed(self, job: Job) -> bool:
        """A job can be shed if it is waiting, or gets only its share of a group's slots."""
        return all(unit is not job for unit, _, _ in self.queue.plan)

    def refresh(self) -> None:
        self._answer_finished(stall=False)
        if self.queue.plan is not self._plan:
            self._follow_plan()

    def ages(self, now: float) -> Iterator[tuple[Job, float]]:
        self.refresh()
        for job in self.queue.in_service():
            yield job, job.size - self.queue.left(job)

    def catch_up(self, now: float) -> Iterator[Job]:
        """Move the run queue on, as far towards `now` as the work done allows. Yields the jobs that finish."""
        while self.queue.due <= now:
            if job := self.queue.step():
                yield job
        self.queue.advance(now)

    def follow(self, now: float) -> float:
        """Act on the run queue's present plan. Returns when to catch up next."""
        return self.queue.due

    def replan(self) -> None:
        self._answer_finished(stall=False)
        self._follow_plan(news=False)

    def _answer_finished(self, stall: bool = True) -> float:
        """Returns the time. With `stall`, work that is overdue is put off, so that the queue can be changed now."""
        now = time.monotonic()
        self.busy_seconds += self._busy * (now - self._accounted)
        self._accounted = now
        for job in self.catch_up(now):
            exchange = self._exchanges.pop(job)
            exchange.service = job.work / self.queue.speed
            exchange.queue = max(now - job.arrival - exchange.service, 0.0)
            try:
                exchange.respond(*_DONE)
            except Exception as error:
                self.failed(exchange, error)
            self.departed(exchange, job.work)
        if stall:
            self.queue.stall(now)
        return now

    def _follow_plan(self, news: bool = True) -> None:
        """Without `news`, the dispatchers are told only if the plan has changed."""
        wake = self.follow(time.monotonic())
        if self._timer:
            self._timer.cancel()
        self._timer = call_at(self._loop, wake, self.replan) if wake < math.inf else None

        plan, self._busy = self.queue.plan, self.queue.busy
        if plan is not self._plan:
            running = {unit for unit, _, _ in plan}
            self.preemptions += sum(unit in self.queue.jobs and unit not in running for unit, _, _ in self._plan)
            self._plan, news = plan, True
        if news and self.changed:
            self.changed()

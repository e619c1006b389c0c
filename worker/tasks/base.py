"""What a task is, and the simplest one."""

import math
from collections.abc import Callable, Iterator

from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from worker.runqueue import RunQueue


class Task:
    """Makes a run queue's plans come true. As it stands it is the `timer` task, which only lets time pass."""

    name = "timer"
    finished: Callable[[Exchange], None]
    """Set by the worker, for a task that answers an exchange by itself to say that it is done."""
    changed: Callable[[], None]
    """Set by the worker, for a task that wants `follow` to be called."""

    def __init__(self, queue: RunQueue) -> None:
        self.queue = queue

    async def start(self) -> None:
        pass

    async def reload(self) -> None:
        """Load the user's code again, or raise `UsageError`."""

    async def stop(self) -> None:
        pass

    def status(self) -> dict[str, int]:
        return {}

    def prepare(self, exchange: Exchange) -> None:
        """The exchange's job is about to enter the run queue."""
        if math.isinf(exchange.job.work):
            exchange.job.work = exchange.job.size

    def abandon(self, job: Job) -> None:
        """The job has left the run queue."""

    def sees_through(self, job: Job, patience: float | None) -> bool:
        """Nobody waits for the job. Returns whether it stays all the same, for at most `patience` seconds."""
        return False

    def can_shed(self, job: Job) -> bool:
        """Whether the job can be refused without harm: it is waiting, or gets only its share of a pool."""
        return all(unit is not job for unit, _, _ in self.queue.plan)

    def ages(self, now: float) -> Iterator[tuple[Job, float]]:
        """Of the jobs in service."""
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

"""A bound on starvation for any scheduler that ranks jobs."""

import math

from sizewise.config.setting_types import Duration
from sizewise.model.heap import Heap
from sizewise.model.job import Job
from worker.schedulers.base import Plan, Scheduler
from worker.schedulers.ranked import Ranked


class MaxWait(Scheduler):
    """A job that has spent `max_wait` out of service, in all, goes first and stays first.

    Overdue jobs run in the order in which they became so. The inner scheduler plans the slots they leave.
    """

    def __init__(self, inner: Ranked, max_wait: Duration) -> None:
        self._inner, self._max_wait = inner, max_wait
        self.preemptive, self.wide, self.elastic = inner.preemptive, inner.wide, inner.elastic
        self._deadlines: Heap[Job] = Heap()
        self._patience: dict[Job, float] = {}
        """For each job that the inner scheduler is running, how much longer it may wait."""
        self._overdue: dict[Job, None] = {}

    def add(self, job: Job, now: float) -> None:
        self._inner.capacity = self.capacity
        self._inner.add(job, now)
        self._deadlines.push(now + self._max_wait, job)

    def remove(self, job: Job) -> None:
        if job in self._overdue:
            del self._overdue[job]
        else:
            self._inner.remove(job)
            self._deadlines.discard(job)
            self._patience.pop(job, None)

    def charge(self, job: Job, age: float) -> None:
        self._inner.charge(job, age)

    def plan(self, slots: int, now: float) -> Plan:
        while self._deadlines and self._deadlines.peek()[0] <= now:
            self._inner.remove(job := self._deadlines.pop())
            self._overdue[job] = None

        held = 0 if self.preemptive else sum(job.slots for job in self._patience)
        plan: Plan = []
        for job in self._overdue:
            if job.slots > slots - held:
                slots = held  # Nobody else may start: the slots that come free are saved for this job.
                break
            plan.append((job, 1.0, math.inf))
            slots -= job.slots
        rest = self._inner.plan(slots, now)
        self._track([job for job, _, _ in rest if isinstance(job, Job)], now)
        return plan + rest

    def _track(self, running: list[Job], now: float) -> None:
        for job in [job for job in self._patience if job not in running]:
            self._deadlines.push(now + self._patience.pop(job), job)
        for job in running:
            if job not in self._patience:
                self._patience[job] = self._deadlines.items[job][0] - now
                self._deadlines.discard(job)
        self.alarm = self._deadlines.peek()[0] if self._deadlines else math.inf

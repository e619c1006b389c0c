"""A bound on starvation for any scheduler that ranks jobs."""

import math

from sizewise.config.setting_types import Duration
from sizewise.model.heap import Heap
from sizewise.model.job import Job
from sizewise.worker.schedulers.base import Plan, Scheduler
from sizewise.worker.schedulers.ranked import Ranked


class MaxWait(Scheduler):
    """A job that has spent `max_wait` out of service, in all, goes first and stays first.

    Overdue jobs run in the order in which they became so. The inner scheduler plans the slots they leave.
    """

    def __init__(self, inner: Ranked, max_wait: Duration) -> None:
        self.inner, self._max_wait = inner, max_wait
        self.preemptive, self.wide, self.elastic = inner.preemptive, inner.wide, inner.elastic
        self._deadlines: Heap[Job] = Heap()
        self._patience: dict[Job, float] = {}
        """For each job that the inner scheduler is running, how much longer it may wait."""
        self._overdue: dict[Job, None] = {}
        self._left: dict[Job, float] = {}
        """The deadlines of waiting jobs that have been removed since the last plan, which tells the time."""

    def add(self, job: Job, now: float) -> None:
        self.inner.capacity = self.capacity
        self.inner.add(job, now)
        self._deadlines.push(now + self._max_wait - job.waited, job)

    def remove(self, job: Job) -> None:
        """A job that falls asleep comes back, and has then waited as long as before."""
        if job in self._overdue:
            del self._overdue[job]
            job.waited = self._max_wait
            return
        self.inner.remove(job)
        if job in self._patience:
            job.waited = self._max_wait - self._patience.pop(job)
        else:
            self._left[job] = self._deadlines.items[job][0]
            self._deadlines.discard(job)

    def rank(self, job: Job) -> float:
        return self.inner.rank(job)

    def charge(self, job: Job, age: float) -> None:
        self.inner.charge(job, age)

    def plan(self, slots: int, now: float) -> Plan:
        while self._left:
            job, deadline = self._left.popitem()
            job.waited = self._max_wait - (deadline - now)
        while self._deadlines and self._deadlines.peek()[0] <= now:
            self.inner.remove(job := self._deadlines.pop())
            self._overdue[job] = None

        held = 0 if self.preemptive else sum(job.slots for job in self._patience)
        plan: Plan = []
        for job in self._overdue:
            if job.slots > slots - held:
                slots = held  # Nobody else may start: the slots that come free are saved for this job.
                break
            plan.append((job, 1.0, math.inf))
            slots -= job.slots
        rest = self.inner.plan(slots, now)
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

"""The error boundary around a live worker's scheduler, which may be the user's code.

A scheduler that has raised may be half-way through a change, so it is never used again. A fresh one gets the jobs
one by one. The job of the failed call is at fault, and so is any job at which the fresh scheduler raises.
"""

import contextlib
import logging
import math
from collections.abc import Callable

from sizewise.model.job import Job
from sizewise.worker.schedulers.base import JobGroup, Plan, Scheduler

log = logging.getLogger(__name__)


class Guarded(Scheduler):
    on_error: Callable[[Job, Exception], None]
    """Set by the worker, to be told of a job that is at fault. It is called in the middle of a change."""

    def __init__(self, build: Callable[[], Scheduler]) -> None:
        self._build = build
        self.inner = inner = build()
        self.preemptive, self.wide, self.elastic = inner.preemptive, inner.wide, inner.elastic
        self.learns, self.floor = inner.learns, inner.floor
        self.failed: set[Job] = set()
        """The scheduler never sees these again. The worker discards each when it departs."""
        self._jobs: dict[Job, None] = {}
        self._slots, self._now = 1, 0.0

    def add(self, job: Job, now: float) -> None:
        if job not in self.failed:
            self._jobs[job], self._now, self.inner.capacity = None, now, self.capacity
            try:
                self.inner.add(job, now)
            except Exception as error:
                self._recover(error, job)

    def remove(self, job: Job) -> None:
        if job in self._jobs:
            del self._jobs[job]
            try:
                self.inner.remove(job)
            except Exception as error:
                self._recover(error, job)

    def plan(self, slots: int, now: float) -> Plan:
        self._slots, self._now = slots, now
        try:
            return self._checked_plan()
        except Exception as error:
            return self._recover(error, None)

    def rank(self, job: Job) -> float:
        try:
            return math.inf if job in self.failed else self.inner.rank(job)
        except Exception as error:
            self._recover(error, job)
            return math.inf

    def must_order(self, job: Job) -> bool:
        try:
            return self.inner.must_order(job)
        except Exception as error:
            self._recover(error, job)
            return True

    def charge(self, job: Job, age: float) -> None:
        try:
            if job in self._jobs:
                self.inner.charge(job, age)
        except Exception as error:
            self._recover(error, job)

    def settle(self, job: Job) -> None:
        try:
            if job in self._jobs:
                self.inner.settle(job)
        except Exception as error:
            self._recover(error, job)

    def _checked_plan(self) -> Plan:
        plan = self.inner.plan(self._slots, self._now)
        for unit, share, _ in plan:
            if not (share > 0 and (unit in self._jobs or isinstance(unit, JobGroup))):
                raise ValueError("the plan has a job that is not here, or a share that is not above 0")
        self.alarm = self.inner.alarm
        return plan

    def _recover(self, error: Exception, suspect: Job | None) -> Plan:
        """Replaces the scheduler, and returns the new one's plan."""
        for job in self._jobs:
            with contextlib.suppress(Exception):
                self.inner.settle(job)
        plan: Plan
        if suspect:
            self._blame(suspect, error)
        while True:
            self.inner, self.alarm, plan = self._build(), math.inf, []
            self.inner.capacity = self.capacity
            try:
                for job in self._jobs:
                    self.inner.rank(job)  # It may not be asked for until another job comes.
                    self.inner.add(job, self._now)
                    plan = self._checked_plan()
            except Exception as again:
                self._blame(suspect := job, again)
            else:
                if not suspect:
                    log.error("the scheduler raised an exception, and has been replaced", exc_info=error)
                return plan

    def _blame(self, job: Job, error: Exception) -> None:
        self._jobs.pop(job, None)
        self.on_error(job, error)
        self.failed.add(job)

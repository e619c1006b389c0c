"""Schedulers that run the jobs of lowest rank."""

import math
from abc import abstractmethod
from collections.abc import Iterator

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from sizewise.worker.schedulers.base import Plan, Scheduler


class Ranked(Scheduler):
    """Fills the slots in order of rank, then of arrival, and stops at the first job that does not fit.

    A subclass gives `rank`. It may depend on the job's age but not on the time, so a waiting job keeps it.
    """

    wide = True
    ties_share = False
    """Whether jobs of equal rank share the slots. Otherwise the oldest goes first."""

    def __init__(self) -> None:
        self._waiting: Heap[Job] = Heap()
        self._running: list[Job] = []
        self._slots = 0

    @abstractmethod
    def rank(self, job: Job) -> float: ...

    def next_change(self, job: Job) -> float:
        """The age at which a running job's rank next changes enough to look again.

        This default suits ranks by size. They rise only once a job outlives its size. Looking after each further
        tenth of its age keeps two such jobs from swapping without end.
        """
        return 1.1 * (job.size if job.size > job.age else job.age) + 1e-4

    def add(self, job: Job, now: float) -> None:
        if self._running or self._waiting.items or job.slots > self._slots:
            self._waiting.push(self.rank(job), job, job.arrival)
        else:
            self._running.append(job)

    def remove(self, job: Job) -> None:
        if job in self._running:
            self._running.remove(job)
        else:
            self._waiting.discard(job)

    def charge(self, job: Job, age: float) -> None:
        job.age = age
        if job in self._waiting.items:
            self._waiting.discard(job)
            self._waiting.push(self.rank(job), job, job.arrival)

    def plan(self, slots: int, now: float) -> Plan:
        if slots != self._slots:  # Under max-wait, overdue jobs take some.
            self._slots = slots
            if self.preemptive:
                self._preempt()
        contested = False
        if self._waiting.items:
            if len(self._running) < slots or self.preemptive:
                self._fill(slots)
            contested = self.preemptive and bool(self._waiting.items)
        plan: Plan = []
        for job in self._running:
            plan.append((job, 1.0, self.next_change(job) if contested else math.inf))
        return plan

    def _preempt(self, lowest: float = -math.inf) -> None:
        """Running jobs wait again, unless they rank below `lowest`."""
        for job in self._running.copy():
            if (rank := self.rank(job)) >= lowest:
                self._running.remove(job)
                self._waiting.push(rank, job, job.arrival)

    def _fill(self, slots: int) -> None:
        waiting, running = self._waiting, self._running
        if running and self.preemptive:
            lowest = waiting.peek()[0]
            if len(running) == slots == 1 and self.rank(running[0]) < lowest:  # The usual case.
                return
            self._preempt(lowest)
        for job in running:
            slots -= job.slots
        while slots > 0 and waiting.items and (slots := slots - waiting.peek()[1].slots) >= 0:
            running.append(waiting.pop())


class Packed(Ranked):
    """Ranks the jobs, and then has a rule of its own for which of them run."""

    @abstractmethod
    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        """Choose from `jobs`, which come lowest rank first. Each one drawn costs O(log n)."""

    def _fill(self, slots: int) -> None:
        drawn: list[Job] = []

        def draw() -> Iterator[Job]:
            while self._waiting.items:
                drawn.append(self._waiting.pop())
                yield drawn[-1]

        self._preempt()
        self._running = self.pack(draw(), slots) if slots else []
        chosen = set(self._running)
        for job in drawn:
            if job not in chosen:
                self._waiting.push(self.rank(job), job, job.arrival)

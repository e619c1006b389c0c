"""Schedulers that run the jobs of lowest rank."""

import math
from abc import abstractmethod
from collections.abc import Iterator

from sizewise.heap import Heap
from sizewise.job import Job
from worker.schedulers.base import Plan, Scheduler


class Ranked(Scheduler):
    """Fills the slots in order of rank, then of arrival, and stops at the first job that does not fit.

    A subclass gives `rank`. It may depend on the job's age but not on the time, so a waiting job keeps it.
    """

    wide = True

    def __init__(self) -> None:
        self._waiting: Heap[Job] = Heap()
        self._running: list[Job] = []

    @abstractmethod
    def rank(self, job: Job) -> float: ...

    def review(self, job: Job) -> float:
        """The age at which a running job's rank may have risen enough to look again.

        Ranks by size rise only once a job outlives its size. Looking after each further tenth of its age
        keeps two such jobs from swapping without end.
        """
        return 1.1 * (job.size if job.size > job.age else job.age) + 1e-4

    def add(self, job: Job, now: float) -> None:
        self._waiting.push(self.rank(job), job, job.id)

    def remove(self, job: Job) -> None:
        if job in self._running:
            self._running.remove(job)
        else:
            self._waiting.discard(job)

    def plan(self, slots: int, now: float) -> Plan:
        if self.preemptive:
            for job in self._running:
                self._waiting.push(self.rank(job), job, job.id)
            self._running = []
        if self._waiting.items:
            self._fill(slots)
        contested = self.preemptive and self._waiting.items
        plan: Plan = []
        for job in self._running:
            plan.append((job, 1.0, self.review(job) if contested else math.inf))
        return plan

    def _fill(self, slots: int) -> None:
        waiting, running = self._waiting, self._running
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
            while self._waiting:
                drawn.append(self._waiting.pop())
                yield drawn[-1]

        self._running = self.pack(draw(), slots) if slots else []
        chosen = set(self._running)
        for job in drawn:
            if job not in chosen:
                self._waiting.push(self.rank(job), job, job.id)

"""Schedulers that share the slots among jobs, and need no sizes."""

import math

from sizewise.heap import Heap
from sizewise.job import Job
from sizewise.kinds import Count
from worker.schedulers.base import Plan, Pool, Scheduler


class ProcessorSharing(Scheduler):
    """All jobs share equally, or only the oldest `limit` of them."""

    def __init__(self, limit: Count | None = None) -> None:
        self._limit = limit or math.inf
        self._pool = Pool()
        self._waiting: Heap[Job] = Heap()

    def add(self, job: Job, now: float) -> None:
        if self._pool.slots < self._limit:
            self._pool.add(job)
        else:
            self._waiting.push(job.arrival, job)

    def remove(self, job: Job) -> None:
        if job not in self._pool.offsets:
            self._waiting.discard(job)
            return
        self._pool.remove(job)
        if self._waiting.items:
            self._pool.add(self._waiting.pop())

    def plan(self, slots: int, now: float) -> Plan:
        sharing = self._pool.slots
        return [(self._pool, slots / sharing if sharing > slots else 1.0, math.inf)] if sharing else []

    def settle(self, job: Job) -> None:
        if job in self._pool.offsets:
            job.age = self._pool.age - self._pool.offsets[job]


class ForegroundBackground(Scheduler):
    """The jobs that have had the least service run. Those level with the last of them share what is left."""

    def __init__(self) -> None:
        self._waiting: Heap[Job] = Heap()
        self._running: dict[Job, None] = {}

    def add(self, job: Job, now: float) -> None:
        self._waiting.push(job.age, job)

    def remove(self, job: Job) -> None:
        self._running.pop(job, None)
        self._waiting.discard(job)

    def plan(self, slots: int, now: float) -> Plan:
        waiting = self._waiting
        for job in self._running:
            waiting.push(job.age, job)
        jobs = [waiting.pop() for _ in range(min(slots, len(waiting)))]
        level = jobs[-1].age if jobs else 0.0
        rounding = 1e-9 + 1e-7 * level
        while waiting and waiting.peek()[0] <= level + rounding:
            jobs.append(waiting.pop())
        self._running = dict.fromkeys(jobs)

        younger = [job for job in jobs if job.age < level - rounding]
        tied = jobs[len(younger) :]
        share = min(1.0, (slots - len(younger)) / len(tied)) if tied else 1.0
        next_level = waiting.peek()[0] if waiting else math.inf
        plan: Plan = [(job, share, next_level) for job in tied]
        for job in younger:
            catches_up = level + (level - job.age) * share / (1 - share) if share < 1 else math.inf
            plan.append((job, 1.0, catches_up))
        return plan

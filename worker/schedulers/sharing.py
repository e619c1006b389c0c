"""Schedulers that share the slots among jobs, and need no sizes."""

import bisect
import math

from sizewise.config.setting_types import Count
from sizewise.model.heap import Heap
from sizewise.model.job import TINY, Job
from sizewise.worker.schedulers.base import JobGroup, Plan, Scheduler


class ProcessorSharing(Scheduler):
    """All jobs share equally, or only the oldest `limit` of them."""

    def __init__(self, limit: Count | None = None) -> None:
        self._limit = limit or math.inf
        self._group = JobGroup()
        self._waiting: Heap[Job] = Heap()

    def add(self, job: Job, now: float) -> None:
        if self._group.slots < self._limit:
            self._group.add(job)
        else:
            self._waiting.push(job.arrival, job)

    def remove(self, job: Job) -> None:
        if job not in self._group.offsets:
            self._waiting.discard(job)
            return
        self._group.remove(job)
        if self._waiting.items:
            self._group.add(self._waiting.pop())

    def charge(self, job: Job, age: float) -> None:
        job.age = age
        if job in self._group.offsets:
            self._group.offsets[job] = self._group.age - age

    def plan(self, slots: int, now: float) -> Plan:
        sharing = self._group.slots
        return [(self._group, slots / sharing if sharing > slots else 1.0, math.inf)] if sharing else []

    def settle(self, job: Job) -> None:
        if job in self._group.offsets:
            job.age = self._group.age - self._group.offsets[job]


class ForegroundBackground(Scheduler):
    """The jobs that have had the least service run. Those level with the last of them share what is left."""

    def __init__(self) -> None:
        self._levels: list[JobGroup] = []
        """The jobs of each age, youngest first. A level that catches up with the next merges with it."""
        self._level_of: dict[Job, JobGroup] = {}

    def add(self, job: Job, now: float) -> None:
        level = self._level_of[job] = JobGroup()
        level.age = job.age
        level.add(job)
        bisect.insort_left(self._levels, level, key=lambda each: each.age)

    def remove(self, job: Job) -> None:
        level = self._level_of.pop(job)
        level.remove(job)
        if not level.slots:
            self._levels.remove(level)

    def charge(self, job: Job, age: float) -> None:
        self.remove(job)
        job.age = age
        self.add(job, 0.0)

    def plan(self, slots: int, now: float) -> Plan:
        levels, last = self._levels, 0
        if not levels:
            return []
        while last + 1 < len(levels):
            if levels[last + 1].age <= levels[last].age * (1 + 1e-7) + TINY:  # Level, but for rounding.
                self._merge(levels[last], levels[last + 1])
            elif levels[last].slots < slots:
                slots -= levels[last].slots
                last += 1
            else:
                break

        age, share = levels[last].age, min(1.0, slots / levels[last].slots)
        plan: Plan = [(levels[last], share, levels[last + 1].age if last + 1 < len(levels) else math.inf)]
        for younger in levels[:last]:
            catches_up = age + (age - younger.age) * share / (1 - share) if share < 1 else math.inf
            plan.append((younger, 1.0, catches_up))
        return plan

    def settle(self, job: Job) -> None:
        if level := self._level_of.get(job):
            job.age = level.age - level.offsets[job]

    def _merge(self, one: JobGroup, other: JobGroup) -> None:
        few, many = (one, other) if one.slots < other.slots else (other, one)
        for job in list(few.offsets):
            self.remove(job)
            many.add(job)
            self._level_of[job] = many

"""Guaranteed shares around any scheduler that ranks jobs. `sizewise.model.shares` keeps the accounts."""

import math

from sizewise.model.job import Job
from sizewise.model.shares import TURN, FairShares
from sizewise.worker.schedulers.base import Plan, Scheduler

_SLACK = 0.5


class Fair(Scheduler):
    """Jobs that are owed service get turns. The inner scheduler plans the slots that they leave."""

    def __init__(self, inner: Scheduler, floor: float, turn: float = TURN) -> None:
        self.inner, self._shares = inner, FairShares(floor, inner.rank, turn, _SLACK * inner.preemptive)
        self.preemptive, self.wide, self.elastic = inner.preemptive, inner.wide, inner.elastic
        self.learns, self.floor = inner.learns, floor
        self._turns: dict[Job, float] = {}
        """Each job that is ahead of the order, with the age at which that ends."""
        self._billed: dict[Job, float] = {}
        """The age up to which each job has been paid for."""
        self._in_order: list[Job] = []
        """What the inner scheduler runs."""
        self._left: list[Job] = []
        """Removed since the last plan, which tells the time."""

    def add(self, job: Job, now: float) -> None:
        self.inner.capacity = self.capacity
        self.inner.add(job, now)
        self._shares.advance(now)
        self._shares.add(job)
        self._billed[job] = job.age

    def remove(self, job: Job) -> None:
        if self._turns.pop(job, None) is None:
            self.inner.remove(job)
        if job in self._in_order:
            self._in_order.remove(job)
        self._left.append(job)

    def rank(self, job: Job) -> float:
        return self.inner.rank(job)

    def must_order(self, job: Job) -> bool:
        return self._shares.is_contesting(job)

    def charge(self, job: Job, age: float) -> None:
        self.inner.charge(job, age)
        self._bill(job)

    def plan(self, slots: int, now: float) -> Plan:
        shares, turns = self._shares, self._turns
        shares.slots, shares.speed = slots, self.capacity / slots
        shares.advance(now)
        for job in (*turns, *self._in_order, *self._left):
            self._bill(job)
        while self._left:
            shares.remove(job := self._left.pop())
            del self._billed[job]
        for job in [job for job, until in turns.items() if job.age >= until]:
            del turns[job]
            self.inner.add(job, now)
            shares.put_back(job)

        contended = shares.contested and (len(self._billed) > slots or any(job.slots > 1 for job in self._billed))
        most = shares.most_slots if self.preemptive else slots - sum(job.slots for job in self._in_order)
        taken = sum(job.slots for job in turns)
        while contended and taken < most and (first := next(shares.owed(), None)):
            if taken + first.slots > (slots if self.preemptive else most):
                break
            self.inner.remove(first)
            shares.take(first)
            turns[first], taken = first.age + shares.turn if self.preemptive else math.inf, taken + first.slots

        rest = self.inner.plan(slots - taken, now)
        self._in_order = [job for job, _, _ in rest if isinstance(job, Job)]
        for job in () if self.preemptive else self._in_order:
            shares.take(job)
        self.alarm = min(self.inner.alarm, shares.next_due if contended and taken < most else math.inf)
        return [*((job, 1.0, until) for job, until in turns.items()), *rest]

    def _bill(self, job: Job) -> None:
        if job.age > self._billed[job]:
            self._shares.charge(job, (job.age - self._billed[job]) * job.slots)
            self._billed[job] = job.age

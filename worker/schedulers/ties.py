"""`ties_share`: the jobs of lowest rank run, and those level with the last of them share what is left.

These are the SOAP policies (Scully, Harchol-Balter and Scheller-Wolf, 2018), with sharing as the rule for ties. A
rank may grow with age. The age at which a running job catches up with a waiting one is then found by bisection.
"""

import math

from sizewise.model.job import TINY, Job
from sizewise.worker.schedulers.base import Plan, Scheduler
from sizewise.worker.schedulers.ranked import Ranked

_STEP = 0.05
"""The share of its size after which a running job is ranked again, in case level ranks have drifted apart."""


def _level(one: float, other: float) -> bool:
    return one == other or (isinstance(one, float) and math.isclose(one, other, rel_tol=1e-9, abs_tol=TINY))


class SharedTies(Scheduler):
    def __init__(self, inner: Ranked) -> None:
        self._inner = inner
        self._jobs: dict[Job, None] = {}

    def add(self, job: Job, now: float) -> None:
        self._jobs[job], self._inner.capacity = None, self.capacity

    def remove(self, job: Job) -> None:
        del self._jobs[job]

    def rank(self, job: Job) -> float:
        return self._inner.rank(job)

    def plan(self, slots: int, now: float) -> Plan:
        if len(self._jobs) <= slots:
            return [(job, 1.0, math.inf) for job in self._jobs]
        ranks = {job: self.rank(job) for job in self._jobs}
        last = sorted(ranks.values())[slots - 1]
        level = dict.fromkeys(job for job, rank in ranks.items() if _level(rank, last))
        ahead = [job for job, rank in ranks.items() if rank < last and job not in level]
        behind = min((rank for job, rank in ranks.items() if rank > last and job not in level), default=None)
        share = min((slots - len(ahead)) / len(level), 1.0)
        return [(job, share if job in level else 1.0, self._until(job, behind)) for job in (*ahead, *level)]

    def _until(self, job: Job, behind: float | None) -> float:
        low = age = job.age
        high = min(self._inner.next_change(job), age + _STEP * max(job.size, age) + TINY)
        try:
            job.age = high
            if behind is not None and self.rank(job) >= behind:
                while low < (middle := (low + high) / 2) < high and high - low > 1e-12 * high:
                    job.age = middle
                    low, high = (low, middle) if self.rank(job) >= behind else (middle, high)
            return high
        finally:
            job.age = age

"""ServerFilling and DivisorFilling: jobs that need several slots, with no slot left idle.

Both look only at the front of the queue, which is in order of arrival, of remaining area or of Gittins rank.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers.gittins import Gittins
from sizewise.worker.schedulers.ranked import Packed, Ranked
from sizewise.worker.schedulers.ranks import FCFS, SRPT


class _Filling(Packed):
    def __init__(self, traffic: Traffic, order: Literal["fcfs", "srpt", "gittins"] = "fcfs") -> None:
        super().__init__()
        self.order = order
        self._by: Ranked = Gittins(traffic) if order == "gittins" else SRPT() if order == "srpt" else FCFS()

    def rank(self, job: Job) -> float:
        return self._by.rank(job)

    def next_change(self, job: Job) -> float:
        return self._by.next_change(job)


class ServerFilling(_Filling):
    """Thesis, 4.4.4 and 5.4.2. It fills all k slots if k and every job's need are powers of two."""

    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        prefix, need = [], 0
        while need < slots and (job := next(jobs, None)):
            prefix.append(job)
            need += job.slots
        return _widest_first(prefix, slots)


class DivisorFilling(_Filling):
    """Thesis, 4.7 and 5.7.1. It fills all k slots if k jobs are present and every job's need divides k."""

    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        front = list(itertools.islice(jobs, slots))
        # The theorem says nothing of fewer than k jobs or of other needs. Slots left over go to whoever fits.
        chosen = _divisor_filling([job for job in front if slots % job.slots == 0], slots)
        free = slots - sum(job.slots for job in chosen)
        for job in front:
            if job.slots <= free and job not in chosen:
                chosen.append(job)
                free -= job.slots
        return chosen


def _widest_first(jobs: list[Job], slots: int) -> list[Job]:
    placed = []
    for job in sorted(jobs, key=lambda job: -job.slots):
        if (slots := slots - job.slots) < 0:
            break
        placed.append(job)
    return placed


def _divisor_filling(jobs: list[Job], k: int, unit: int = 1) -> list[Job]:
    """Fill k groups of `unit` slots each. Every job's need is a whole number of groups that divides k."""
    jobs = jobs[:k]
    singles = [job for job in jobs if job.slots == unit]
    if not jobs or 6 * len(singles) >= k:
        placed = _widest_first(jobs, k * unit)
        free = k - sum(job.slots for job in placed) // unit
        return placed + [job for job in singles if job not in placed][:free]

    wider = [job for job in jobs if job.slots > unit]
    p = max(_largest_prime_factor(k), 2)
    if p <= 3:
        even = [job for job in wider if job.slots // unit % 2 == 0]
        odd = [job for job in wider if job.slots // unit % 2 == 1]
        p, part = (2, even) if 2 * len(even) >= 3 * len(odd) else (3, odd)
        return _divisor_filling(part, k // p, unit * p)

    multiples = [job for job in wider if job.slots // unit % p == 0]
    if p * len(multiples) >= k:
        return _divisor_filling(multiples, k // p, unit * p)
    rest, placed = [job for job in wider if job not in multiples], []
    for _ in range(p):
        placed += _divisor_filling(rest, k // p, unit)
        rest = [job for job in rest if job not in placed]
    return placed


def _largest_prime_factor(n: int) -> int:
    factor = 2
    while factor * factor <= n:
        n, factor = (n, factor + 1) if n % factor else (n // factor, factor)
    return n

"""Nudge (Grosof's thesis, 7.4.5): first come, first served, with a better tail at every percentile."""

import math
from collections import deque

from sizewise.config.setting_types import Count, Time
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers.base import Plan, Scheduler


class Nudge(Scheduler):
    """A small arrival passes up to `k` large jobs at the back of the queue. No job is passed twice.

    Small means below x1, and large from x2 to below x3. `cutoff` sets both x1 and x2, and is the mean size
    if not given.
    """

    preemptive = False

    def __init__(
        self,
        traffic: Traffic,
        cutoff: Time | None = None,
        x1: Time | None = None,
        x2: Time | None = None,
        x3: Time = math.inf,
        k: Count = 1,
    ) -> None:
        given = [x for x in (x1, cutoff, x2, x3) if x is not None]
        if given != sorted(given):
            raise ValueError("x1, x2 and x3 must not fall")
        self._traffic, self.k = traffic, k
        self._x1 = next((x for x in (x1, cutoff, x2) if x is not None), None)
        self._x2 = next((x for x in (x2, cutoff, x1) if x is not None), None)
        self._x3 = x3
        self._waiting: deque[Job] = deque()
        self._passable: set[Job] = set()
        self._running: list[Job] = []

    @property
    def bounds(self) -> tuple[float, float, float]:
        """x1, x2 and x3."""
        if self._x1 is None or self._x2 is None:
            return self._traffic.sizes.mean, self._traffic.sizes.mean, self._x3
        return self._x1, self._x2, self._x3

    def add(self, job: Job, now: float) -> None:
        x1, x2, x3 = self.bounds
        place = len(self._waiting)
        if job.size < x1:
            while place > max(len(self._waiting) - self.k, 0) and self._waiting[place - 1] in self._passable:
                place -= 1
                self._passable.remove(self._waiting[place])
        elif x2 <= job.size < x3:
            self._passable.add(job)
        self._waiting.insert(place, job)

    def remove(self, job: Job) -> None:
        self._passable.discard(job)
        (self._running if job in self._running else self._waiting).remove(job)

    def plan(self, slots: int, now: float) -> Plan:
        while self._waiting and len(self._running) < slots:
            self._running.append(self._waiting.popleft())
        return [(job, 1.0, math.inf) for job in self._running]

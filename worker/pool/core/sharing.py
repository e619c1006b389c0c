"""When a small request leaves the shared copies of a server, and preempts instead.

A shared copy holds no slot. So while large requests have every core, the kernel gives it only a part of one, and a
short prediction takes twice its time. In a copy of its own it gets a whole core. But a request that sleeps there
gives its copy up, and may then be paused with the next owner. So routes that sleep keep sharing.
"""

import math
from collections.abc import Iterable

from sizewise.model.job import Job
from sizewise.worker.pool.core.processes import SHARED_SIZE, ProcessSet
from sizewise.worker.pool.core.request import Request
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.schedulers import Scheduler

_MAX_ROUTES = 1000


class Sharing:
    def __init__(self, rules: Rules, scheduler: Scheduler, processes: ProcessSet) -> None:
        self._rules, self._scheduler, self._processes = rules, scheduler, processes
        self._slept_at: dict[str, float] = {}

    def slept(self, job: Job, now: float) -> None:
        if job.size < SHARED_SIZE:
            if len(self._slept_at) > _MAX_ROUTES:
                self._slept_at.clear()
            self._slept_at[job.route] = now

    def should_preempt(self, request: Request, awake: Iterable[Job], now: float) -> bool:
        """`awake` are the jobs that have begun, and want a core."""
        job, rules, rank = request.job, self._rules, self._scheduler.rank
        if job.size < rules.tiny or request.session is not None or request.websocket:
            return False
        if not rules.leave_shared or now < self._slept_at.get(job.route, -math.inf) + rules.sleep_memory:
            return False
        outranked = sum(each.slots for each in awake if rank(each) > rank(job))
        if outranked < self._processes.slots or not self._scheduler.preemptive:
            return False
        copy = self._processes.vacant()
        return bool(copy and not copy.requests)

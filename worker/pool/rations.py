"""Who may have a process, and the runs that wait for one.

The last few processes are kept for small requests of a kind that has none, as Perséphone (SOSP 2021) keeps
cores. So neither large requests nor many that sleep for long can shut out a health check.
"""

import heapq
from collections.abc import Callable, Collection, Hashable

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from worker.pool.run import Host, Run

_SMALL = 0.05
ALIKE = 2
"""The factor within which two sizes are alike."""
_NOISE, _WARM_UP = 0.02, 0.5
"""Seconds by which a request may outrun its like and still be one of them; and if it is its process's first."""


class Rations:
    def __init__(self, host: Host, begun: Collection[Run], rank: Callable[[Job], float]) -> None:
        self._host, self._begun, self._rank = host, begun, rank
        self._reserve = min(max(host.limit // 8, host.thrifty), host.limit - host.settings.slots)
        self._waiting: dict[Hashable, Heap[Job]] = {}
        self.parked: dict[Job, Run] = {}

    def allow(self, run: Run) -> bool:
        """Whether it may take a process that is ready, or have one started."""
        host, left = self._host, self._host.limit - len(self._begun)
        if left <= 0 or left <= self._reserve:
            return left > 0 and self.is_stranger(run) and (host.ready or host.can_grow)
        return host.ready or host.can_grow

    def is_stranger(self, run: Run) -> bool:
        """Whether it is small, and unlike all that have begun."""
        kind = run.kind
        largest = max((each.job.size for each in self._begun), default=0.0)
        return run.job.size <= max(_SMALL, largest / 100) and all(each.kind != kind for each in self._begun)

    def is_worth_it(self, run: Run) -> bool:
        """Not if it would only pass its like. That gains nothing, and takes a process and its memory.

        Estimates are noisy, and a process's first request also loads what the application loads lazily. If each
        overrun were passed by a request in a new process, a burst of like requests would fill the pool.
        """
        size, likes = run.job.size, 0
        for each in self._begun if self._host.thrifty else ():
            slack = _WARM_UP if each.cold and each.kind == run.kind else _NOISE
            likes += not each.asleep and each.job.size < ALIKE * size + 0.001 and each.job.age <= 2 * size + slack
        return likes < self._host.settings.slots

    def park(self, run: Run) -> None:
        self.parked[run.job] = run
        self._waiting.setdefault(run.kind, Heap()).push(self._rank(run.job), run.job, run.job.arrival)

    def discard(self, job: Job) -> None:
        if run := self.parked.pop(job, None):
            self._waiting[run.kind].discard(job)
            if not self._waiting[run.kind]:
                del self._waiting[run.kind]

    def next_up(self, count: int) -> list[Job]:
        """The first `count` in rank of those that are allowed now. They are no longer parked."""
        found: list[Job] = []
        if len(self._begun) < self._host.limit and (self._host.ready or self._host.can_grow):
            heads = [(*each.peek(), kind) for kind, each in self._waiting.items()]
            heapq.heapify(heads)
            while heads and len(found) < count:
                _, job, kind = heapq.heappop(heads)
                if self.allow(run := self.parked[job]) and self.is_worth_it(run):
                    self.discard(job)
                    found.append(job)
                    if kind in self._waiting:
                        heapq.heappush(heads, (*self._waiting[kind].peek(), kind))
        return found

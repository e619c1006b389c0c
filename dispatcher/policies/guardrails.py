"""Guardrails (Grosof, Scully and Harchol-Balter, 2019): give every worker a like share of each size of job.

Any policy inside guardrails is optimal in heavy traffic over SRPT workers, because no worker can be busy with
large jobs while small ones queue at another.

The paper's counter G[r][i] is the work of rank r sent to worker i. Only differences matter, so we keep each
counter's excess over its rank's minimum, and only where there is one. A worker that joins is then at the
minimum already, and a reset costs nothing for the ranks that the worker did not get.
"""

import bisect
import math
from collections import defaultdict
from random import Random
from typing import Literal

import msgspec

from sizewise.config.setting_types import Cutoffs, Positive
from sizewise.dispatcher.policies.base import Policy, Workers
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job, rank_width, size_rank
from sizewise.model.traffic_profile import Traffic


class Guardrails(Policy):
    """Narrows the inner policy's candidates to the safe ones.

    Ranks are powers of c. With `cutoffs` they are the finite classes of `priority-c` (section 6.3). With
    `rank=value` they are powers of c of size over value, for `wsrpt` workers (thesis, 3.10.3).
    """

    def __init__(
        self,
        inner: Policy,
        traffic: Traffic,
        g: Positive = 1.0,
        c: Positive | None = None,
        load: Positive | None = None,
        rank: Literal["size", "value"] = "size",
        cutoffs: Cutoffs = (),
    ) -> None:
        self.inner, self.g, self.c = inner, g, c or rank_width(load or traffic.load)
        if g < 1:
            raise ValueError("g must be at least 1")
        if self.c <= 1:
            raise ValueError("c must be above 1")
        # A counter rises only with our own jobs, so a second reset in a row would change nothing.
        first_resets = inner.wants.first_resets or not inner.wants.resets
        self.wants = msgspec.structs.replace(inner.wants, resets=True, first_resets=first_resets)
        self.subsets = inner.subsets
        self._by_value, self._cutoffs = rank == "value", cutoffs
        self.excess: defaultdict[int, dict[WorkerView, float]] = defaultdict(dict)
        """By rank and worker, in seconds of that worker's time (section 6.4)."""
        self._ranks_of: defaultdict[WorkerView, set[int]] = defaultdict(set)
        self._largest: defaultdict[int, float] = defaultdict(float)
        self._slowest = 1.0
        self._overrides, self._alone = 0, False

    def rank(self, job: Job) -> int:
        size = job.size * job.slots / (max(job.value, TINY) if self._by_value else 1)
        return bisect.bisect_left(self._cutoffs, size) if self._cutoffs else size_rank(size, self.c)

    def _ceiling(self, rank: int, area: float) -> float:
        """A size that no job of this rank exceeds."""
        if self._by_value or (self._cutoffs and rank == len(self._cutoffs)):
            self._largest[rank] = max(self._largest[rank], area)
            return self._largest[rank]
        return self._cutoffs[rank] if self._cutoffs else max(math.pow(self.c, rank + 1), area)

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self._alone:
            return workers[0]
        rank, x = self.rank(job), job.size * job.slots
        excess = self.excess[rank]
        # The minimum is over the candidates, or an absent worker's low counter could leave none of them safe.
        minimum = 0.0 if len(excess) < len(workers) else min(excess.get(worker, 0.0) for worker in workers)
        bound = minimum + self.g * self._ceiling(rank, x) / self._slowest

        if self.inner.consistent:
            wanted = self.inner.choose(job, workers, now, rng)
            if excess.get(wanted, 0.0) + x / wanted.capacity <= bound:
                return wanted
        safe = [worker for worker in workers if excess.get(worker, 0.0) + x / worker.capacity <= bound]
        self._overrides += len(safe) < len(workers)
        return self.inner.choose(job, safe, now, rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        self._add(job, worker, job.size)
        self.inner.sent(job, worker)

    def finished(self, job: Job, worker: WorkerView, work: float) -> None:
        if abs(work - job.size) > TINY:
            self._add(job, worker, work - job.size)
        self.inner.finished(job, worker, work)

    def emptied(self, worker: WorkerView) -> None:
        self._reset(worker)
        self.inner.emptied(worker)

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._alone = len(members) == 1 and self.inner.consistent
        self._slowest = min((worker.capacity for worker in members), default=1.0)
        for worker in self._ranks_of.keys() - set(members):
            self._reset(worker)
        for excess in self.excess.values():
            self._rebase(excess)
        self.inner.regroup(members)

    def _add(self, job: Job, worker: WorkerView, work: float) -> None:
        if not work or len(self.members) == 1:  # One worker's counters are all at the minimum.
            return
        excess = self.excess[rank := self.rank(job)]
        excess[worker] = excess.get(worker, 0.0) + work * job.slots / worker.capacity
        self._ranks_of[worker].add(rank)
        if excess[worker] <= 0:  # An estimate was too high. No counter goes below the minimum.
            del excess[worker]
        self._rebase(excess)

    def _rebase(self, excess: dict[WorkerView, float]) -> None:
        """Once every worker is above the old minimum, there is a new one."""
        if excess and len(excess) == len(self.members):
            minimum = min(excess.values())
            above = {worker: each - minimum for worker, each in excess.items() if each > minimum}
            excess.clear()
            excess.update(above)

    def _reset(self, worker: WorkerView) -> None:
        for rank in self._ranks_of.pop(worker, ()):
            self.excess[rank].pop(worker, None)

    def idled(self, worker: WorkerView) -> None:
        self.inner.idled(worker)

    def joined_queue(self, worker: WorkerView) -> None:
        self.inner.joined_queue(worker)

    @property
    def queue_length(self) -> int:
        return self.inner.queue_length

    def counters(self) -> dict[str, int]:
        return {"guardrail_overrides": self._overrides, **self.inner.counters()}

"""Guardrails (Grosof, Scully and Harchol-Balter, 2019): give every worker a like share of each size of job.

Any policy inside guardrails is optimal in heavy traffic over SRPT workers, because no worker can be busy with
large jobs while small ones queue at another.

The paper's counter G[r][i] is the work of rank r sent to worker i. Only differences matter, so we keep each
counter's excess over its rank's minimum, and only where there is one. A worker that joins is then at the
minimum already, and a reset costs nothing for the ranks that the worker did not get.
"""

import bisect
import heapq
import math
from collections import defaultdict
from random import Random
from typing import Any, Literal

import msgspec

from sizewise.config.setting_types import Cutoffs, Positive
from sizewise.dispatcher.policies.base import MOST_SHOWN, Policy, Workers
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job, rank_width
from sizewise.model.traffic_profile import Traffic

_RANKS_SHOWN = 64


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
        self._log_c = math.log(self.c)
        # A counter rises only with our own jobs, so a second reset in a row would change nothing.
        first_resets = inner.wants.first_resets or not inner.wants.resets
        self.wants = msgspec.structs.replace(inner.wants, resets=True, first_resets=first_resets)
        self.subsets, self.index = inner.subsets, inner.index
        self._by_value, self._cutoffs = rank == "value", cutoffs
        self.excess: defaultdict[int, dict[WorkerView, float]] = defaultdict(dict)
        """By rank and worker, in seconds of that worker's time (section 6.4)."""
        self._minimum: defaultdict[int, float] = defaultdict(float)
        """Of each rank. No decision needs it, but with it the counters are shown as the paper has them."""
        self._ranks_of: defaultdict[WorkerView, set[int]] = defaultdict(set)
        self._ceilings: defaultdict[int, float] = defaultdict(lambda: TINY)
        """For each rank, a size that none of its jobs has exceeded."""
        self._slowest = 1.0
        self._overrides = 0

    def rank(self, job: Job) -> int:
        size = job.size * job.slots / max(job.value, TINY) if self._by_value else job.size * job.slots
        if self._cutoffs:
            return bisect.bisect_left(self._cutoffs, size)
        return math.floor(math.log(size if size > TINY else TINY) / self._log_c)

    def _bound(self, rank: int) -> float:
        """How far two counters of the rank may be apart."""
        return self.g * self._ceilings[rank] / self._slowest

    def _range(self, rank: int) -> tuple[float, float | None]:
        if self._cutoffs:
            return (0.0, *self._cutoffs)[rank], (*self._cutoffs, None)[rank]
        return math.pow(self.c, rank), math.pow(self.c, rank + 1)

    def _limit(self, rank: int, x: float, workers: Workers) -> float:
        """The excess up to which a job of area x may raise a counter."""
        if x > self._ceilings.get(rank, -1.0):
            self._ceilings[rank] = max(x, TINY, (not self._by_value and self._range(rank)[1]) or 0.0)
        bound = self.g * self._ceilings[rank] / self._slowest
        if len(excess := self.excess[rank]) < len(workers):
            return bound
        # The minimum is over the candidates, or an absent worker's low counter could leave none of them safe.
        return min(excess.get(worker, 0.0) for worker in workers) + bound

    def _safe(self, job: Job, workers: Workers) -> list[WorkerView]:
        rank, x = self.rank(job), job.size * job.slots
        excess, limit = self.excess[rank], self._limit(rank, x, workers)
        return [worker for worker in workers if excess.get(worker, 0.0) + x / worker.capacity <= limit]

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self.inner.consistent:
            rank, x = self.rank(job), job.size * job.slots
            wanted, excess, limit = (
                self.inner.choose(job, workers, now, rng),
                self.excess[rank],
                self._limit(rank, x, workers),
            )
            if excess.get(wanted, 0.0) + x / wanted.capacity <= limit:
                return wanted
            index = self.index if self.alike and workers is self.members and job.slots == 1 else None
            if index and (best := index.lowest(now, rng, excess, limit - x / wanted.capacity)):
                self._overrides += 1
                return best
        safe = self._safe(job, workers)
        self._overrides += len(safe) < len(workers)
        return self.inner.choose(job, safe, now, rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        self._add(self.rank(job), worker, job.size * job.slots)
        self.inner.sent(job, worker)

    def finished(self, job: Job, worker: WorkerView, work: float) -> None:
        """A wrong size is corrected, but no counter goes below the minimum or beyond the guardrail."""
        if not -TINY <= work - job.size <= TINY:
            self._add(rank := self.rank(job), worker, (work - job.size) * job.slots)
            if self.excess[rank].get(worker, 0.0) > self._bound(rank):
                self.excess[rank][worker] = self._bound(rank)
        self.inner.finished(job, worker, work)

    def emptied(self, worker: WorkerView) -> None:
        self._reset(worker)
        self.inner.emptied(worker)

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._slowest = min((worker.capacity for worker in members), default=1.0)
        for worker in self._ranks_of.keys() - set(members):
            self._reset(worker)
        for rank in self.excess:
            self._rebase(rank)
        self.inner.regroup(members)

    def _add(self, rank: int, worker: WorkerView, work: float) -> None:
        excess = self.excess[rank]
        if (counter := excess.get(worker, 0.0) + work / worker.capacity) <= 0:
            excess.pop(worker, None)
            return
        excess[worker] = counter
        self._ranks_of[worker].add(rank)
        if len(excess) == len(self.members):
            self._rebase(rank)

    def _rebase(self, rank: int) -> None:
        """Find the rank's new minimum, once every worker is above the old one."""
        if (excess := self.excess[rank]) and len(excess) == len(self.members):
            minimum = min(excess.values())
            self._minimum[rank] += minimum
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

    @property
    def spread(self) -> float:
        """The largest difference between two counters of a rank, over its bound. The paper keeps it within 1."""
        return max(
            (max(each.values()) / self._bound(rank) for rank, each in self.excess.items() if each), default=0.0
        )

    def state(self) -> dict[str, Any]:
        """Describe the counters. If there are very many ranks, keep those in which the most workers differ."""
        ranks = [
            {
                "rank": rank,
                "sizes": self._range(rank),
                "bound": self._bound(rank),
                "counters": {
                    worker: self._minimum[rank] + self.excess[rank].get(worker, 0.0)
                    for worker in self.members[:MOST_SHOWN]
                },
            }
            for rank in sorted(heapq.nlargest(_RANKS_SHOWN, self.excess, key=lambda rank: len(self.excess[rank])))
        ]
        return {
            "guardrails": {"c": self.c, "g": self.g, "spread": self.spread, "ranks": ranks},
            **self.inner.state(),
        }

    def explain(self, job: Job, workers: Workers) -> dict[str, Any]:
        return {"rank": self.rank(job), "safe": self._safe(job, workers), **self.inner.explain(job, workers)}

"""The policies that every load balancer has."""

import itertools
import math
from random import Random

from sizewise.config.setting_types import Count
from sizewise.dispatcher.policies.base import Policy, Workers, least, sample
from sizewise.dispatcher.policies.index import Index
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe

_SCANNED = 24
"""Up to so many workers, it is quicker to read every count than to keep them in order."""


class RandomChoice(Policy):
    """A random worker, in proportion to capacity."""

    wants = Subscribe()
    consistent = True

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self.alike:
            return workers[int(rng.random() * len(workers))]
        return rng.choices(workers, [worker.capacity for worker in workers])[0]


class RoundRobin(Policy):
    """The candidate that least recently got a job."""

    wants = Subscribe()
    consistent = True

    def __init__(self) -> None:
        self._last: dict[WorkerView, float] = {}
        self._turn = itertools.count(1)
        self.index = Index(lambda worker, _: self._last[worker], drifts=False)

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._last = {worker: self._last.get(worker, 0) for worker in members}

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self.index and workers is self.members and (best := self.index.lowest(now, rng)):
            return best
        return least(workers, [self._last[worker] for worker in workers], rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        self._last[worker] = next(self._turn)


class JoinShortestQueue(Policy):
    """The fewest jobs for its capacity, among all candidates or among d random ones."""

    def __init__(self, d: Count | None = None) -> None:
        self.sample_size, self.consistent = d, d is None
        self.index = None if d else Index(lambda worker, _: worker.jobs / worker.capacity, drifts=False)

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if (
            len(workers) > _SCANNED
            and self.index
            and workers is self.members
            and (best := self.index.lowest(now, rng))
        ):
            return best
        if self.sample_size:
            workers = sample(workers, self.sample_size, rng)
        if self.alike:
            return least(workers, [worker.jobs for worker in workers], rng)
        return least(workers, [worker.jobs / worker.capacity for worker in workers], rng)


class LeastWorkLeft(Policy):
    """The least remaining work for its capacity. A worker with slots free for the job has none in its way."""

    consistent = True

    def __init__(self) -> None:
        self.index = Index(self._idle_at, drifts=True)

    @staticmethod
    def _idle_at(worker: WorkerView, now: float) -> float:
        """Unlike the work that is left, this stays the same while the worker works."""
        return now + worker.work(now) / worker.capacity if worker.used >= worker.slots else -math.inf

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self.index and workers is self.members and job.slots == 1 and (best := self.index.lowest(now, rng)):
            return best
        costs = [w.work(now) / w.capacity if w.used + job.slots > w.slots else 0.0 for w in workers]
        return least(workers, costs, rng)

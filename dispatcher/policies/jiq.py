"""Join-Idle-Queue (Lu et al., 2011): idle workers come to the dispatchers, so that nobody is asked anything.

This is the dispatcher's half. The worker's, which picks the I-queue to join, is in `sizewise.worker.reporter`.
"""

from collections import deque
from itertools import islice
from random import Random
from typing import Any

from sizewise.config.setting_types import Count
from sizewise.dispatcher.policies.base import MOST_SHOWN, Workers
from sizewise.dispatcher.policies.classic import RandomChoice
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe


class JoinIdleQueue(RandomChoice):
    """The first candidate in the I-queue, or a random one if there is none.

    A worker joins the shortest of `d` I-queues, whenever a departure leaves it fewer than `threshold` jobs.
    """

    def __init__(self, d: Count = 1, threshold: Count = 1) -> None:
        if max(d, threshold) > 1000:
            raise ValueError("d and threshold must not be above 1000")
        self.wants = Subscribe(idle_threshold=threshold, idle_choices=d)
        self._queue: deque[WorkerView] = deque()
        self._entries: dict[WorkerView, int] = {}
        self._joins = self._hits = self._misses = 0

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        for worker in self._queue:
            if len(workers) == len(self.members) or worker in workers:
                return worker
        return super().choose(job, workers, now, rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        if not (entries := self._entries[worker]):
            self._misses += 1
            return
        self._hits += 1
        for _ in range(entries if entries < job.slots else job.slots):
            self._queue.remove(worker)
            self._entries[worker] -= 1

    def joined_queue(self, worker: WorkerView) -> None:
        self._joins += 1
        # Workers never withdraw, so without a cap the I-queue of a dispatcher with no traffic would only grow.
        if self._entries[worker] < worker.slots + self.wants.idle_threshold - 1:
            self._entries[worker] += 1
            self._queue.append(worker)

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._entries = {worker: self._entries.get(worker, 0) for worker in members}
        self._queue = deque(worker for worker in self._queue if worker in self._entries)

    @property
    def queue_length(self) -> int:
        return len(self._queue)

    def state(self) -> dict[str, Any]:
        return {"iqueue": list(islice(self._queue, MOST_SHOWN))}

    def counters(self) -> dict[str, int]:
        return {"iqueue_joins": self._joins, "iqueue_hits": self._hits, "iqueue_misses": self._misses}

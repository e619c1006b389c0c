"""Join-Idle-Queue (Lu et al., 2011): idle workers come to the dispatchers, so that nobody is asked anything.

This is the dispatcher's half. The worker's, which picks the I-queue to join, is in `worker.reporter`.
"""

from collections import Counter, deque
from random import Random

from dispatcher.policies.base import Workers
from dispatcher.policies.classic import RandomChoice
from dispatcher.view import WorkerView
from sizewise.job import Job
from sizewise.kinds import Count
from sizewise.messages import Subscribe


class JoinIdleQueue(RandomChoice):
    """The first candidate in the I-queue, or a random one if there is none.

    A worker joins the shortest of `d` I-queues, whenever a departure leaves it fewer than `threshold` jobs.
    """

    def __init__(self, d: Count = 1, threshold: Count = 1) -> None:
        if max(d, threshold) > 1000:
            raise ValueError("d and threshold must not be above 1000")
        self.wants = Subscribe(idle_threshold=threshold, idle_choices=d)
        self._queue: deque[WorkerView] = deque()
        self._entries: Counter[WorkerView] = Counter()
        self._joins = self._hits = self._misses = 0

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        for worker in self._queue:
            if len(workers) == len(self.members) or worker in workers:
                return worker
        return super().choose(job, workers, now, rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        entries = min(self._entries.get(worker, 0), job.slots)
        self._hits += entries > 0
        self._misses += entries == 0
        for _ in range(entries):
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
        present = set(members)
        self._queue = deque(worker for worker in self._queue if worker in present)
        self._entries = Counter(self._queue)

    @property
    def queue_length(self) -> int:
        return len(self._queue)

    def counters(self) -> dict[str, int]:
        return {"iqueue_joins": self._joins, "iqueue_hits": self._hits, "iqueue_misses": self._misses}

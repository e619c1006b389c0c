"""Immediate dispatching: the worst-case algorithm that Guardrails grew out of."""

from random import Random

from sizewise.dispatcher.policies.base import Policy, Workers, least
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job, size_rank
from sizewise.wire.messages import Subscribe


class ImmediateDispatch(Policy):
    """The worker that was sent the least work of rank ⌊log₂ x⌋ so far, for its capacity."""

    wants = Subscribe()
    consistent = True

    def __init__(self) -> None:
        self._sent: dict[int, dict[WorkerView, float]] = {}

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        for rank, sent in self._sent.items():
            minimum = min(sent.values(), default=0.0)  # From 0, a newcomer would get every job for ages.
            self._sent[rank] = {worker: sent.get(worker, minimum) for worker in members}

    def _of_rank(self, job: Job) -> dict[WorkerView, float]:
        if (rank := size_rank(job.size, 2)) not in self._sent:
            self._sent[rank] = dict.fromkeys(self.members, 0.0)
        return self._sent[rank]

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        sent = self._of_rank(job)
        return least(workers, [sent[worker] for worker in workers], rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        self._of_rank(job)[worker] += max(job.size, TINY) * job.slots / worker.capacity

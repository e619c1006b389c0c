"""The dynamic policies of "Value Driven Load Balancing" (Doroudi, Hyytiä and Harchol-Balter), for PS workers.

Worker i has speed μ and holds n jobs whose values sum to V. The arriving job has value v.
"""

import math
from random import Random

from sizewise.dispatcher.policies.base import Policy, Workers, least
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job


class CMu(Policy):
    """The least μ (V/n − v) / (n + 1). It can be unstable at loads below 1."""

    consistent = True

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        return least(workers, [self._cost(job.value, worker) for worker in workers], rng)

    @staticmethod
    def _cost(v: float, worker: WorkerView) -> float:
        mean = worker.value / (worker.jobs or 1)
        # V is a running sum. If its rounding error broke ties, like jobs would all herd onto one worker.
        return 0.0 if math.isclose(mean, v, rel_tol=1e-6) else worker.capacity * (mean - v) / (worker.jobs + 1)


class Lava(Policy):
    """The least ((n + 2) v + V) / μ: what the job adds to E[VT] if nothing else arrives."""

    consistent = True

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        return least(workers, [((w.jobs + 2) * job.value + w.value) / w.capacity for w in workers], rng)

"""First policy iteration on random dispatch over SRPT workers: least delay, with later arrivals counted in."""

import bisect
import itertools
from random import Random

from sizewise.dispatcher.policies.base import Policy, Workers, least
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job
from sizewise.model.traffic_profile import Traffic


class FirstPolicyIteration(Policy):
    """The least Σⱼ [min(x, rⱼ) / (1 − ρ(mⱼ)) + x·rⱼ·H(mⱼ)], where mⱼ = max(x, rⱼ)."""

    consistent = True

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._version = -1

    def _tabulate(self) -> None:
        """ρ(t) = λ∫₀ᵗ s f(s) ds and H(y) = ∫ᵧ^∞ λ f(t) / (1 − ρ(t))² dt, between each two atoms."""
        self._version = self._traffic.version
        atoms = self._traffic.sizes.discretize()
        rate = self._traffic.rate / sum(worker.capacity for worker in self.members)
        rate = min(rate, 0.999 / max(atoms.mean, TINY))
        self._sizes = atoms.sizes
        self._slack = [1.0] + [1 - rate * atoms.moment(1, size) for size in atoms.sizes]
        steps = zip(atoms.probabilities, itertools.pairwise(self._slack), strict=True)
        terms = [rate * p / (before * after) for p, (before, after) in steps]
        self._h = [*itertools.accumulate(reversed(terms), initial=0.0)][::-1]

    def _cost(self, x: float, worker: WorkerView, now: float) -> float:
        total = 0.0
        if worker.used >= worker.slots and (remaining := worker.remaining(now)):
            for r in remaining:
                i = bisect.bisect(self._sizes, r if r > x else x)
                total += (r if r < x else x) / self._slack[i] + x * r * self._h[i]
            total *= worker.used / len(remaining)
        return total / worker.capacity + x / worker.speed

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self._version != self._traffic.version:
            self._tabulate()
        return least(workers, [self._cost(job.size, worker, now) for worker in workers], rng)

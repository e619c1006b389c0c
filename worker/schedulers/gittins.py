"""The Gittins rank: the least mean response time when only the distribution of sizes is known."""

import bisect
import itertools
import math

from sizewise.model.distributions import Distribution
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers.ranked import Ranked


class GittinsTable:
    """For one distribution, cut into atoms. The rank falls between two atoms and jumps at each."""

    def __init__(self, distribution: Distribution) -> None:
        atoms = distribution.discretize(100)
        self.sizes = [0.0, *atoms.sizes]
        # At each size b: P(S > b), and E[min(S, b)].
        self._above = [*itertools.accumulate(reversed(atoms.probabilities), initial=0.0)][::-1]
        steps = ((b - a) * p for (a, b), p in zip(itertools.pairwise(self.sizes), self._above, strict=False))
        self._served = [*itertools.accumulate(steps, initial=0.0)]
        self._stops = [len(self.sizes)] * len(self.sizes)
        """For a job as old as each size, the index of its best b."""
        for i in reversed(range(len(self.sizes) - 1)):
            self._stops[i] = self._best(i, self._served[i])[1]

    def rank(self, age: float) -> tuple[float, float]:
        """The least, over b > age, of E[min(S, b) − age | S > age] / P(S ≤ b | S > age), and that b."""
        i = bisect.bisect(self.sizes, age) - 1
        if i == len(self.sizes) - 1:  # A job older than any size known is taken to need as much again.
            return age, 1.1 * age + 1e-4
        rank, stop = self._best(i, self._served[i] + (age - self.sizes[i]) * self._above[i])
        return rank, self.sizes[stop]

    def _best(self, i: int, served: float) -> tuple[float, int]:
        """A rank is a slope of E[min(S, b)] against P(S ≤ b). The stops trace that curve's lower convex hull."""
        rank, stop, j = math.inf, i, i + 1
        while j < len(self.sizes):
            finished = self._above[i] - self._above[j]
            if (slope := (self._served[j] - served) / finished if finished else math.inf) > rank:
                break
            rank, stop, j = slope, j, self._stops[j]
        return rank, stop


class Gittins(Ranked):
    """Ranks by age alone, from the given or learned distribution of sizes."""

    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self._traffic, self._version = traffic, traffic.version
        self._tables: dict[int, GittinsTable] = {}

    def _table(self, job: Job) -> GittinsTable:
        if self._version != self._traffic.version:
            self._version, self._tables = self._traffic.version, {}
        if job.slots not in self._tables:
            sizes = self._traffic.sizes_by_slots.get(job.slots, self._traffic.sizes)
            self._tables[job.slots] = GittinsTable(sizes)
        return self._tables[job.slots]

    def rank(self, job: Job) -> float:
        return self._table(job).rank(job.age)[0] * job.slots

    def next_change(self, job: Job) -> float:
        """Until its best b, a job's rank stays at or below what it is now."""
        return self._table(job).rank(job.age)[1]

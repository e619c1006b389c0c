"""The Gittins rank: the least mean response time when only the distribution of sizes is known."""

import bisect
import itertools

from sizewise.distributions import Distribution
from sizewise.job import Job
from sizewise.traffic import Traffic
from worker.schedulers.ranked import Ranked


class GittinsTable:
    """For one distribution, cut into atoms. The rank falls between two atoms and jumps at each."""

    def __init__(self, distribution: Distribution) -> None:
        atoms = distribution.discretize(100)
        self.sizes = [0.0, *atoms.sizes]
        # At each size b: P(S > b), and E[min(S, b)].
        self._above = [*itertools.accumulate(reversed(atoms.probabilities), initial=0.0)][::-1]
        steps = ((b - a) * p for (a, b), p in zip(itertools.pairwise(self.sizes), self._above, strict=False))
        self._served = [*itertools.accumulate(steps, initial=0.0)]

    def rank(self, age: float) -> float:
        """The least, over b > age, of E[min(S, b) − age | S > age] / P(S ≤ b | S > age)."""
        i = bisect.bisect(self.sizes, age) - 1
        above = self._above[i]
        served = self._served[i] + (age - self.sizes[i]) * above
        ahead = zip(self._served[i + 1 :], self._above[i + 1 :], strict=True)
        # A job older than any size known is taken to need as much again.
        return min(((s - served) / (above - p) for s, p in ahead if p < above), default=age)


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
        return self._table(job).rank(job.age) * job.slots

    def review(self, job: Job) -> float:
        sizes = self._table(job).sizes
        i = bisect.bisect(sizes, job.age)
        return sizes[i] if i < len(sizes) else 1.1 * job.age + 1e-4

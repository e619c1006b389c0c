"""The schedulers that are only a rank function.

A job that outlives its declared size sinks: its overrun stands in for what remains, and its age for its size.
So a wrong or dishonest size cannot hold a worker, except under `srpt-b` and the schedulers that never preempt.
Jobs that need several slots rank by area. A priority divides the size.
"""

import bisect

from sizewise.config.setting_types import Cutoffs, Positive
from sizewise.model.boost import BoostedArrival
from sizewise.model.job import TINY, Job, rank_width, size_rank
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers.ranked import Ranked


class FCFS(Ranked):
    """First come, first served."""

    preemptive = False

    def rank(self, job: Job) -> float:
        return job.arrival


class SRPT(Ranked):
    """Shortest remaining processing time: the least mean response time that one slot can give."""

    def rank(self, job: Job) -> float:
        return abs(job.size - job.age) * job.slots / job.priority


class BoundedSRPT(Ranked):
    """SRPT for estimated sizes: a job never sinks below where it began."""

    def rank(self, job: Job) -> float:
        return min(abs(job.size - job.age), job.size) * job.slots / job.priority


class PSJF(Ranked):
    """Preemptive shortest job first."""

    def rank(self, job: Job) -> float:
        return max(job.size, job.age) * job.slots / job.priority


class SJF(PSJF):
    """Shortest job first, each run to its end."""

    preemptive = False


class RS(Ranked):
    """Remaining size times size: the least mean slowdown."""

    def rank(self, job: Job) -> float:
        return abs(job.size - job.age) * max(job.size, job.age) * job.slots / job.priority


class WeightedSRPT(Ranked):
    """The cμ rule: remaining size over value."""

    def rank(self, job: Job) -> float:
        return abs(job.size - job.age) * job.slots / max(job.value, TINY) / job.priority


class PriorityC(Ranked):
    """Classes of sizes, each served first come, first served: powers of c, or split at `cutoffs`."""

    def __init__(
        self, traffic: Traffic, c: Positive | None = None, load: Positive | None = None, cutoffs: Cutoffs = ()
    ) -> None:
        super().__init__()
        self.c, self.cutoffs = c or rank_width(load or traffic.load), cutoffs
        if self.c <= 1:
            raise ValueError("c must be above 1")

    def rank(self, job: Job) -> float:
        area = max(job.size, job.age) * job.slots / job.priority
        return bisect.bisect_left(self.cutoffs, area) if self.cutoffs else size_rank(area, self.c)


class Boost(Ranked):
    """First come, first served, with a head start for small jobs. No job starves."""

    preemptive = False

    def __init__(self, traffic: Traffic, gamma: Positive | None = None) -> None:
        super().__init__()
        self._boosted_arrival = BoostedArrival(traffic, gamma)

    def rank(self, job: Job) -> float:
        return self._boosted_arrival(job, self.capacity)

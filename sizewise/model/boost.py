"""Boost (Yu and Scully, 2024): first come, first served, but a small job counts as having come earlier.

Workers order jobs by it under `boost`, and dispatchers under `queue-boost`.
"""

import math
import sys

from sizewise.model.distributions import Discrete
from sizewise.model.job import TINY, Job
from sizewise.model.traffic_profile import Traffic

_MOST_LEARNED_LOAD = 0.9
"""A burst looks like load 1, where γ is near 0 and a large job would let others pass for as long as they come."""


def decay_rate(sizes: Discrete, rate: float) -> float:
    """The γ > 0 that solves γ = λ(E[e^(γS)] − 1): how fast the tail of response time falls under FCFS."""
    largest = max(sizes.sizes[-1], TINY)
    rate = min(max(rate * sizes.mean, 0.01), 0.99) / max(sizes.mean, TINY)  # No γ exists at load 0 or 1.
    atoms = list(zip(sizes.sizes, sizes.probabilities, strict=True))
    low, high = 1e-9 / largest, 500 / largest
    for _ in range(30):
        gamma = math.sqrt(low * high)
        if rate * sum(p * math.expm1(gamma * size) for size, p in atoms) < gamma:
            low = gamma
        else:
            high = gamma
    return low


class BoostedArrival:
    def __init__(self, traffic: Traffic, gamma: float | None) -> None:
        self._traffic, self._given = traffic, gamma
        self._gamma = 1.0
        self._solved_for: tuple[int, float] | None = None

    def __call__(self, job: Job, capacity: float) -> float:
        """The job's rank in a queue that is served with `capacity`, the total of speed × slots."""
        traffic = self._traffic
        if not self._given and self._solved_for != (traffic.version, capacity):
            self._solved_for = traffic.version, capacity
            sizes, rate = traffic.sizes.discretize(), traffic.rate / capacity
            if traffic.learns_rate:
                rate = min(rate, _MOST_LEARNED_LOAD / max(sizes.mean, TINY))
            self._gamma = capacity * decay_rate(sizes, rate)
        gamma = self._given or self._gamma
        service = max(job.size, TINY) * job.slots / job.priority / capacity
        return job.arrival + math.log(max(-math.expm1(-gamma * service), sys.float_info.min)) / gamma

"""First policy iteration by value, from "Value Driven Load Balancing". The symbols are those of `values`."""

from random import Random
from typing import Literal

import numpy as np

from sizewise.config.setting_types import Number
from sizewise.dispatcher.policies.base import Policy, Workers, least
from sizewise.dispatcher.policies.vita import value_between
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job
from sizewise.model.traffic_profile import Traffic


class ValueFpi(Policy):
    """Lava, plus γ times the harm to the jobs that a static base policy would send later.

    The least [γ λ E[V'] (n + 1) / (μ − λ) + V + (n + 2) v] / (2μ − λ), with λ and μ in jobs a second.
    """

    consistent = True

    def __init__(self, traffic: Traffic, gamma: Number = 1.0, base: Literal["random", "vita"] = "random") -> None:
        self._traffic, self._gamma, self._base = traffic, gamma, base

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._version = -1

    def _tabulate(self) -> None:
        traffic, self._version = self._traffic, self._traffic.version
        mu = np.array([worker.capacity for worker in self.members]) / max(traffic.sizes.mean, TINY)
        shares = mu / mu.sum()  # Both base policies balance the load.
        rate = min(traffic.rate, 0.999 * mu.sum())
        value = value_between(traffic, shares) if self._base == "vita" else shares * traffic.values.mean
        harm, scale = self._gamma * rate * value / (mu - rate * shares), 2 * mu - rate * shares
        self._terms = dict(zip(self.members, zip(harm.tolist(), scale.tolist(), strict=True), strict=True))

    def _cost(self, v: float, worker: WorkerView) -> float:
        harm, scale = self._terms[worker]
        return float(harm * (worker.jobs + 1) + worker.value + (worker.jobs + 2) * v) / float(scale)

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self._version != self._traffic.version:
            self._tabulate()
        return least(workers, [self._cost(job.value, worker) for worker in workers], rng)

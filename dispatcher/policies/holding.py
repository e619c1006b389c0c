"""Policies that hold jobs in the dispatcher until a slot is free, for servers that cannot be preempted.

A slot counts as free if none of this dispatcher's own jobs has it.
"""

from abc import abstractmethod
from random import Random

from sizewise.config.setting_types import Positive
from sizewise.dispatcher.policies.base import Policy, Workers, least
from sizewise.dispatcher.view import WorkerView
from sizewise.model.boost import BoostedArrival
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Subscribe


class Holding(Policy):
    wants = Subscribe()

    @abstractmethod
    def rank(self, job: Job) -> float:
        """The job of lowest rank gets the next free slot."""

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        return least(workers, [(worker.in_flight + 1) / worker.capacity for worker in workers], rng)


class QueueFCFS(Holding):
    """In order of arrival."""

    def rank(self, job: Job) -> float:
        return job.arrival


class QueueSJF(Holding):
    """The smallest first. Under overload the largest starve."""

    def rank(self, job: Job) -> float:
        return job.size * job.slots / job.priority


class QueueBoost(Holding):
    """In order of arrival, with a head start for small jobs. No job starves."""

    def __init__(self, traffic: Traffic, gamma: Positive | None = None) -> None:
        self._boosted_arrival = BoostedArrival(traffic, gamma)

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._capacity = sum(worker.capacity for worker in members)

    def rank(self, job: Job) -> float:
        return self._boosted_arrival(job, self._capacity)

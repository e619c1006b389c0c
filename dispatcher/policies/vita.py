"""VITA (Doroudi, Hyytiä and Harchol-Balter): each worker gets one interval of values."""

import itertools
from collections import Counter
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, minimize

from sizewise.config.setting_types import Positive, Whole
from sizewise.dispatcher.policies.base import MOST_SHOWN, Policy, Workers, least
from sizewise.dispatcher.policies.intervals import Intervals, position
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import TINY, Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Subscribe

_BANDS = 12
"""More workers than this are optimised in bands of neighbours, to keep the search quick."""


def value_between(traffic: Traffic, shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """E[V; the job is in it], for consecutive intervals of values that hold these shares of the jobs."""
    atoms = traffic.values.discretize()
    jobs = np.cumsum([0, *atoms.probabilities])
    value = np.cumsum([0, *np.multiply(atoms.sizes, atoms.probabilities)])
    return np.asarray(np.diff(np.interp(np.cumsum([0.0, *shares]), jobs, value)), np.float64)


def best_shares(traffic: Traffic, capacities: list[float]) -> list[float]:
    """The shares of the jobs, lowest values first, that minimise E[VT] if each worker is an M/M/1-PS queue."""
    bands = np.array_split(np.divide(capacities, sum(capacities)), min(_BANDS, len(capacities)))
    room, count = np.array([band.sum() for band in bands]), np.array([len(band) for band in bands])
    load = min(max(traffic.rate * traffic.sizes.mean / sum(capacities), 0.01), 0.999)
    atoms = Traffic(values=traffic.values.discretize())

    def cost(shares: NDArray[np.float64]) -> float:
        response = count / (room - load * shares)
        return float(np.log(value_between(atoms, shares) @ response + TINY))

    found = minimize(
        cost,
        room,
        method="SLSQP",
        bounds=[(0, each * (1 - (1 - load) / 1000) / load) for each in room],
        constraints=LinearConstraint(np.ones(len(room)), 1, 1),
    )
    shares = found.x if cost(found.x) < cost(room) and abs(found.x.sum() - 1) < 1e-6 else room
    return [float(share * each / band.sum()) for share, band in zip(shares, bands, strict=True) for each in band]


class Vita(Policy):
    """Thresholds minimise E[VT], which gives the valuable jobs' workers less load. `balance` equalises it."""

    wants = Subscribe()

    def __init__(self, traffic: Traffic, balance: bool = False) -> None:
        self._traffic, self._balance = traffic, balance

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._version = -1

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self._version != self._traffic.version:
            self._version = self._traffic.version
            capacities = [worker.capacity for worker in self.members]
            shares = capacities if self._balance else best_shares(self._traffic, capacities)
            self._intervals = Intervals(self.members, shares)
        return self._intervals.owner(position(self._traffic.values, 0, job.value, rng), workers, rng)

    def state(self) -> dict[str, Any]:
        return {"vita": {"cutoffs": self._intervals.cutoffs(self._traffic.values, 0) if self._version >= 0 else []}}


class GatedVita(Policy):
    """Two halves of the cluster. Values above `cutoff` (the mean if not given) always go to the second.

    Lower ones go to a worker there while it holds fewer than `gate` of them, and else to the first half.
    """

    def __init__(self, traffic: Traffic, gate: Whole = 5, cutoff: Positive | None = None) -> None:
        self._traffic, self._gate, self._cutoff = traffic, gate, cutoff
        self._low: dict[Job, WorkerView] = {}
        self._low_at: Counter[WorkerView] = Counter()

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._second = set(itertools.islice(members, len(members) // 2, None))
        self._low = {job: worker for job, worker in self._low.items() if worker in self._second}
        self._low_at = Counter(self._low.values())

    def state(self) -> dict[str, Any]:
        low = {worker: self._low_at[worker] for worker in self.members[len(self.members) // 2 :][:MOST_SHOWN]}
        return {"vita": {"cutoffs": [self._cutoff or self._traffic.values.mean], "low_values": low}}

    def _is_low(self, job: Job) -> bool:
        return job.value <= (self._cutoff or self._traffic.values.mean)

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        group = [worker for worker in workers if worker in self._second]
        if self._is_low(job):
            group = [worker for worker in group if self._low_at[worker] < self._gate]
        workers = group or [worker for worker in workers if worker not in self._second] or workers
        return least(workers, [worker.jobs / worker.capacity for worker in workers], rng)

    def sent(self, job: Job, worker: WorkerView) -> None:
        if worker in self._second and self._is_low(job):
            self._low[job] = worker
            self._low_at[worker] += 1

    def finished(self, job: Job, worker: WorkerView, work: float) -> None:
        if self._low.pop(job, None):
            self._low_at[worker] -= 1

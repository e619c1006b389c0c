"""What a dispatch policy is.

A policy picks a worker from the candidates that it is given. It touches no clock and no socket, and never sees
health: a worker that cannot take the job is simply not a candidate.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from random import Random
from typing import Any

from sizewise.dispatcher.policies.index import Index
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe

Workers = Sequence[WorkerView]
MOST_SHOWN = 256
"""Workers, in a policy's state."""


class Policy(ABC):
    """A subclass must give `choose`. The other methods tell it what happens, should it care."""

    wants = Subscribe(reports=True)
    """What workers should tell this policy's dispatcher."""
    consistent = False
    """Whether `choose` changes nothing, and would stand by its choice if other candidates were struck out.
    Guardrails then checks the choice first, and need not look at every worker."""
    learns = False
    """Whether its constructor takes `traffic`, which the dispatcher then keeps up to date."""
    subsets = False
    """Whether a dispatcher of a large cluster uses a subset of the workers without being given `--subset`."""
    sample_size: int | None = None
    """Set this if it looks at only so many random workers. In a large cluster, only those then report."""
    index: Index | None = None
    """The members in the order in which `choose` prefers them for a job of one slot, if it keeps that."""
    members: Workers = ()
    """Every worker that can take jobs. The candidates for a job are always among them."""
    alike = True
    """Whether all members have the same speed and slots."""

    @abstractmethod
    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        """Return one of `workers`, which is never empty."""

    def regroup(self, members: Workers) -> None:
        """Workers have come or gone."""
        self.members = members
        self.alike = len({(worker.speed, worker.slots) for worker in members}) <= 1
        if self.index:
            self.index.regroup(members)

    def sent(self, job: Job, worker: WorkerView) -> None:  # noqa: B027
        """The job goes to this worker."""

    def finished(self, job: Job, worker: WorkerView, work: float) -> None:  # noqa: B027
        """The job is over, and its true size was `work`."""

    def emptied(self, worker: WorkerView) -> None:  # noqa: B027
        """The worker has no jobs, and none of ours is on its way there. Needs `wants.resets`."""

    def idled(self, worker: WorkerView) -> None:  # noqa: B027
        """Called when a report or a forecast says that the worker has no jobs."""

    def joined_queue(self, worker: WorkerView) -> None:  # noqa: B027
        """The worker joins this dispatcher's I-queue. Needs `wants.idle_threshold`."""

    @property
    def queue_length(self) -> int:
        """Return the length of the I-queue."""
        return 0

    def counters(self) -> dict[str, int]:
        """Running totals, for metrics and results."""
        return {}

    def state(self) -> dict[str, Any]:
        """What `GET /policy` and the live page show. A worker may stand in it for its name."""
        return {}

    def explain(self, job: Job, workers: Workers) -> dict[str, Any]:
        """More fields for the decision log. It is called after `choose` and before `sent`."""
        return {}


def least(workers: Workers, costs: Sequence[float], rng: Random) -> WorkerView:
    """The worker of least cost, with ties broken at random."""
    lowest = min(costs)
    index = costs.index(lowest)
    if (ties := costs.count(lowest)) > 1:
        to_skip = rng.random() * ties
        while (to_skip := to_skip - 1.0) >= 0.0:
            index = costs.index(lowest, index + 1)
    return workers[index]


def sample(workers: Workers, d: int | None, rng: Random) -> Workers:
    """d distinct workers, or all of them if there are no more."""
    return rng.sample(workers, d) if d and d < len(workers) else workers

"""Least delay: send a job where it adds the least to the total of response times under SRPT."""

from random import Random
from typing import Any

from sizewise.config.setting_types import Count
from sizewise.dispatcher.policies.base import MOST_SHOWN, Policy, Workers, least, sample
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe


def delay(job: Job, worker: WorkerView, now: float) -> float:
    """The job's own service time, plus the delay that it suffers and causes if nothing else arrives.

    On one slot it waits for each smaller job and holds up each larger one: Σ min(rⱼ, x). On k slots the jobs
    run in k lanes, and it shares its lane with every k-th job, counted from the largest.
    """
    x, used, k = job.size, worker.used, worker.slots
    if used + job.slots <= k:
        return x / worker.speed
    if k == 1:
        return (x + worker.overlap(x, now)) / worker.speed
    remaining = worker.remaining(now)
    weight = used / (len(remaining) or 1)
    if weight == 1:
        need = min(job.slots, k)
        remaining = sorted(remaining, reverse=True)[k - need :: k - k % need]
    else:
        weight *= job.slots / k
    shared = 0.0
    for r in remaining:
        shared += r if r < x else x
    return (x + weight * shared) / worker.speed


class LeastDelay(Policy):
    """Past `d` workers it looks at d random ones, and at one that is known to be idle.

    An idle worker is nearly always the best, and sampling alone would miss the few that a busy cluster has.
    """

    wants = Subscribe(reports=True, resets=True, first_resets=True, only_news=True)
    subsets = True
    consistent = True
    """Not strictly, once it samples. But the best of a sample, if safe, is as good as a sample of the safe."""

    def __init__(self, d: Count = 16) -> None:
        self.d = d
        self._idle: list[WorkerView] = []
        """Workers that have emptied. Some may have been given jobs since."""
        self._listed: set[WorkerView] = set()

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._idle = [worker for worker in members if not worker.used]
        self._listed = set(self._idle)

    def emptied(self, worker: WorkerView) -> None:
        if worker not in self._listed:
            self._listed.add(worker)
            self._idle.append(worker)

    idled = emptied

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        idle = self._draw_idle(rng) if self._idle and len(workers) == len(self.members) else None
        if idle and self.alike:
            return idle
        workers = sample(workers, self.d, rng)
        if idle and idle not in workers:
            workers = [*workers, idle]
        if self.alike and workers[0].slots == 1:
            return least(workers, [worker.overlap(job.size, now) for worker in workers], rng)
        return least(workers, [delay(job, worker, now) for worker in workers], rng)

    def state(self) -> dict[str, Any]:
        return {"idle": [worker for worker in self._idle if not worker.used][:MOST_SHOWN]}

    def _draw_idle(self, rng: Random) -> WorkerView | None:
        idle = self._idle
        while idle:
            i = int(rng.random() * len(idle))
            if not idle[i].used:
                return idle[i]
            self._listed.remove(idle[i])
            idle[i] = idle[-1]
            idle.pop()
        return None

"""The schedulers for jobs of several slots that the thesis measures ServerFilling against."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from sizewise.worker.schedulers.base import Plan, Scheduler
from sizewise.worker.schedulers.ranked import Packed
from sizewise.worker.schedulers.ranks import FCFS, SRPT


class FirstFitSRPT(SRPT):
    """By least remaining area, skipping any job that does not fit."""

    def __init__(self) -> None:
        super().__init__()
        self._by_need: defaultdict[int, Heap[Job]] = defaultdict(Heap)
        """The waiting jobs, apart by need, so that those too wide are skipped all at once."""

    def add(self, job: Job, now: float) -> None:
        self._by_need[job.slots].push((self.rank(job), job.arrival), job)

    def remove(self, job: Job) -> None:
        super().remove(job)
        self._by_need[job.slots].discard(job)

    def plan(self, slots: int, now: float) -> Plan:
        while self._running:
            self.add(self._running.pop(0), now)
        while fitting := [jobs for need, jobs in self._by_need.items() if need <= slots and jobs]:
            self._running.append(min(fitting, key=Heap.peek).pop())
            slots -= self._running[-1].slots
        contested = any(self._by_need.values())
        return [(job, 1.0, self.next_change(job) if contested else math.inf) for job in self._running]


class ThresholdFCFS(FCFS, Packed):
    """Thesis, 4.4.3. A job's slots are an upper limit with linear speed-up; the last job takes what is left."""

    preemptive = elastic = True

    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        placed = []
        while slots > 0 and (job := next(jobs, None)):
            placed.append(job)
            slots -= job.slots
        return placed

    def plan(self, slots: int, now: float) -> Plan:
        plan: Plan = []
        for job, _, _ in super().plan(slots, now):
            plan.append((job, min(1.0, slots / job.slots), math.inf))
            slots -= job.slots
        return plan


class MaxWeight(Scheduler):
    """The set that fits with the most weight, a job weighing the number of jobs present with its need.

    `greedy` instead takes jobs by weight per slot while they fit. The thesis's published figures match that rule.
    """

    wide = True

    def __init__(self, greedy: bool = False) -> None:
        self._greedy = greedy
        self._by_need: dict[int, dict[Job, None]] = {}

    def add(self, job: Job, now: float) -> None:
        self._by_need.setdefault(job.slots, {})[job] = None

    def remove(self, job: Job) -> None:
        del self._by_need[job.slots][job]

    def plan(self, slots: int, now: float) -> Plan:
        if self._greedy:
            plan: Plan = []
            for need, jobs in sorted(self._by_need.items(), key=lambda item: -len(item[1]) / item[0]):
                plan += (taken_now := [(job, 1.0, math.inf) for job in itertools.islice(jobs, slots // need)])
                slots -= need * len(taken_now)
            return plan
        # A knapsack: for each number of slots taken, the heaviest set of jobs that takes exactly that many.
        best: dict[int, tuple[int, tuple[Job, ...]]] = {0: (0, ())}
        for need, jobs in sorted(self._by_need.items()):
            oldest = tuple(itertools.islice(jobs, slots // need))
            for taken, (weight, chosen) in list(best.items()):
                for n in range(1, min(len(oldest), (slots - taken) // need) + 1):
                    if weight + n * len(jobs) > best.get(taken + n * need, (0, ()))[0]:
                        best[taken + n * need] = weight + n * len(jobs), chosen + oldest[:n]
        fullest = max(best, key=lambda taken: (best[taken][0], taken))
        return [(job, 1.0, math.inf) for job in best[fullest][1]]

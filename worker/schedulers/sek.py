"""SRPT-Except-k+1, which beats SRPT on several slots by not leaving one long job to run alone."""

import itertools
import math
from collections.abc import Iterator

from sizewise.config.setting_types import Time
from sizewise.model.job import Job
from sizewise.worker.schedulers.ranked import Packed
from sizewise.worker.schedulers.ranks import SRPT


class SEK(SRPT, Packed):
    """With exactly k + 1 jobs, of which only one is above the cutoff, run that one and the k − 1 smallest."""

    wide = False

    def __init__(self, cutoff: Time) -> None:
        super().__init__()
        self._cutoff, self._below = cutoff, cutoff * (1 + 1e-9)
        """The second allows for rounding, in a job that has been run down to the cutoff."""

    def next_change(self, job: Job) -> float:
        """The rule may also begin or cease to apply when a running job comes down to the cutoff."""
        if job.age < job.size and self.rank(job) > self._below:
            return max(job.size - self._cutoff * job.priority, math.nextafter(job.age, math.inf))
        return super().next_change(job)

    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        front = list(itertools.islice(jobs, slots + 2))
        if len(front) == slots + 1 and self.rank(front[-2]) <= self._below < self.rank(front[-1]):
            del front[-2]
        return front[:slots]

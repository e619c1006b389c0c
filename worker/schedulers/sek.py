"""SRPT-Except-k+1, which beats SRPT on several slots by not leaving one long job to run alone."""

import itertools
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
        self._cutoff = cutoff

    def pack(self, jobs: Iterator[Job], slots: int) -> list[Job]:
        front = list(itertools.islice(jobs, slots + 2))
        if len(front) == slots + 1 and self.rank(front[-2]) <= self._cutoff < self.rank(front[-1]):
            del front[-2]
        return front[:slots]

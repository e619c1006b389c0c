"""Noticing the jobs that outrun their sizes, while they still run."""

import asyncio
import time
from collections.abc import Callable, Iterable

from sizewise.model.job import Job

_PERIOD = 0.05
_SLACK = 0.02
"""Seconds. An overrun that is shorter is over before the news of it could help."""


class Overruns:
    """Tells of a job once it has had twice its size, and again whenever that has doubled."""

    def __init__(
        self, ages: Callable[[float], Iterable[tuple[Job, float]]], tell: Callable[[Job, float], None]
    ) -> None:
        self._ages, self._tell = ages, tell
        self._told: dict[Job, float] = {}
        self._watching = False

    def watch(self) -> None:
        """Until `ages` gives no job."""
        if not self._watching:
            self._watching = True
            asyncio.get_running_loop().call_later(_PERIOD, self._look)

    def _look(self) -> None:
        told, self._told, self._watching = self._told, {}, False
        for job, age in list(self._ages(time.monotonic())):
            self._told[job] = told.get(job, job.size)
            if age > 2 * self._told[job] + _SLACK:
                self._told[job] = age
                self._tell(job, age)
        if self._told:
            self.watch()

"""What a dispatcher can work out about a worker that runs `srpt`, from its last report and the jobs sent since.

The worker keeps a copy for each dispatcher, and reports only when that has gone too far wrong.
"""

import math
from bisect import insort

from sizewise.wire.messages import Report


class Forecast:
    __slots__ = ("_fewest", "_slots", "_speed", "_time", "left")

    def __init__(self, report: Report, speed: float, slots: int, now: float) -> None:
        self._speed, self._slots, self._time = speed, slots, now
        self._fewest = 0 if report.punctual else slots
        """If sizes are unsure, one job is still taken to follow another, but a slot is free only once that is
        told."""
        self.left = report.running + report.waiting
        """Size less age, with the jobs in service first. Unless jobs are punctual, it may fall below 0."""
        if len(self.left) > 1:
            self.left.sort(key=abs)

    @property
    def due(self) -> float:
        """When the next job will be taken to have ended."""
        return self._time + max(self.left[0], 0.0) / self._speed if len(self.left) > self._fewest else math.inf

    def advance(self, now: float) -> None:
        if now < self._time:
            return
        left, work, self._time = self.left, (now - self._time) * self._speed, now
        while left:
            ends = len(left) > self._fewest and left[0] <= work + 1e-9
            step = max(left[0], 0.0) if ends else work
            for place in range(min(self._slots, len(left))):
                left[place] -= step
            if not ends:
                return
            work -= step
            del left[0]

    def add(self, size: float, now: float) -> None:
        self.advance(now)
        insort(self.left, size, key=abs)

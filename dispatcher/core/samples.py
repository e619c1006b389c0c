"""Samples for a policy that looks at only d random workers, as `jsq:d=2` does.

A dispatcher asks nothing on the request path. So it draws each sample before its job comes, and has only those
workers report. The policy then knows what it would know if all of them reported, for a few messages a job.
"""

from collections import Counter, deque
from collections.abc import Callable
from random import Random

from sizewise.dispatcher.view import WorkerView


class Samples:
    def __init__(self, rng: Random, watch: Callable[[WorkerView], None]) -> None:
        """`watch` is called for a worker that has entered `watched`, or left it."""
        self._rng, self._watch = rng, watch
        self._ahead: deque[tuple[float, list[WorkerView]]] = deque()
        """Each with the time at which it was drawn."""
        self.watched = Counter[WorkerView]()

    def clear(self) -> None:
        self._ahead.clear()
        self.watched.clear()

    def take(self, members: list[WorkerView], d: int, now: float) -> list[WorkerView]:
        """If the sample's workers have yet to report, later samples are drawn further ahead."""
        if not self._ahead:
            self._draw(members, d, now)
        drawn_at, sample = self._ahead.popleft()
        early = any(self.watched[each] == 1 and each.reported_at < drawn_at for each in sample)
        for _ in range(1 + (early and len(self._ahead) * d < len(members))):
            self._draw(members, d, now)
        for worker in sample:
            self.watched[worker] -= 1
            if not self.watched[worker]:
                del self.watched[worker]
                self._watch(worker)
        return sample

    def _draw(self, members: list[WorkerView], d: int, now: float) -> None:
        self._ahead.append((now, sample := self._rng.sample(members, d)))
        for worker in sample:
            self.watched[worker] += 1
            if self.watched[worker] == 1:
                self._watch(worker)

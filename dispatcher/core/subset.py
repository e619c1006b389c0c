"""Subsets: in a large cluster a dispatcher uses only some of the workers, so that few dispatchers hear of each job.

Each worker keeps its dispatchers in a random order, and tells each its place. A dispatcher takes the workers at
which its place is best. So the subsets overlap with no coordinator, every worker has the same number of dispatchers
as under Finagle's deterministic aperture, and a process that comes or goes changes few subsets.

1. A dispatcher takes every worker at which it has one of the first three places, and at least 20 workers.
2. It takes more while its own requests would fill over two thirds of their slots, as Finagle's aperture does.
3. A worker that tells no place is of an earlier release, and is always taken.
4. With a given size there is no widening. A dispatcher then takes that many, and any at which it is first.

`benchmarks/simulated/subsets.py` measures what these numbers cost and earn.
"""

from collections import defaultdict

from sizewise.dispatcher.view import WorkerView

SMALL_CLUSTER = 32
"""Workers. With no more, every dispatcher uses them all."""
_SMALLEST = 20
_PLACES = 3
_HEADROOM = 1.5
_GROWTH = 1.25
"""A subset grows by at least this factor, so that it changes seldom."""
_REVIEW = 8
"""Requests for each of its slots, after which a subset shrinks to what their peak has needed."""


class Subset:
    def __init__(self) -> None:
        self.size: int | None = None
        """As given by `--subset`."""
        self.places: dict[WorkerView, float] = {}
        self.adapts = False
        """Whether the number of requests decides which workers are taken."""
        self._wanted = self._slots = self._peak = 0.0
        self._arrivals = 0

    def choose(self, workers: list[WorkerView]) -> set[WorkerView]:
        """Workers that take jobs of different widths are chosen apart, so that each job has some."""
        places, chosen, self.adapts = self.places, set(workers), False
        kinds = defaultdict[int, list[WorkerView]](list)
        for worker in sorted((each for each in workers if each in places), key=places.__getitem__):
            kinds[worker.widest].append(worker)
        all_slots = sum(each.slots for each in workers)
        size = self.size or (_SMALLEST if len(workers) > SMALL_CLUSTER else SMALL_CLUSTER)
        for kind in kinds.values():
            fewest = size * len(kind) / len(workers)
            wanted = 0.0 if self.size else self._wanted * sum(each.slots for each in kind) / all_slots
            for count, worker in enumerate(kind):
                if count >= fewest and places[worker] >= (1 if self.size else _PLACES):
                    self.adapts = not self.size
                    if wanted <= 0:
                        chosen.difference_update(kind[count:])
                        break
                wanted -= worker.slots
        self._slots = sum(each.slots for each in chosen)
        return chosen

    def arrived(self, in_flight: int) -> bool:
        """A request has come, and all of them need so many slots. Return whether to choose again."""
        needed, self._arrivals = _HEADROOM * in_flight, self._arrivals + 1
        self._peak = max(self._peak, needed)
        if needed > max(self._slots, self._wanted):
            self._wanted = _GROWTH * needed
            return True
        if self._arrivals < _REVIEW * self._slots:
            return False
        peak, self._peak, self._arrivals = self._peak, 0.0, 0
        if shrinks := _GROWTH * peak < self._wanted:
            self._wanted = peak
        return shrinks

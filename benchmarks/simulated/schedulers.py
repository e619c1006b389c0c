"""What an arrival and a departure cost a worker, with a short queue and with a very long one.

Run `python -m benchmarks.simulated.schedulers [--json]`. Times are CPU time.
"""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from random import Random

import cyclopts

from benchmarks.support.rows import show
from benchmarks.support.timing import best_of
from sizewise.config.setting_types import Count
from sizewise.model.job import Job
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler

SHORT, LONG = 100, 100_000
BURST = 10
"""Jobs come in bursts and then as many leave, so that each can be timed apart while the length holds."""


class Backlog:
    """A worker that has about `length` jobs, whose sizes are exponential."""

    def __init__(self, scheduler: str, length: int) -> None:
        self._queue, self._rng, self._ids = RunQueue(make_scheduler(scheduler)), Random(1), itertools.count()
        for job in self._draw(length):
            self._queue.add(job, 0.0)

    def _draw(self, count: int) -> list[Job]:
        drawn = [(next(self._ids), self._rng.expovariate(1)) for _ in range(count)]
        return [Job(number, size, float(number), work=size) for number, size in drawn]

    def cost(self, event: str, bursts: int) -> float:
        """Microseconds for each arrival, or for each departure."""
        queue, spent = self._queue, {"arrival": 0.0, "departure": 0.0}
        for _ in range(bursts):
            burst = self._draw(BURST)
            start = time.process_time()
            for job in burst:
                queue.add(job, queue.clock)
            middle = time.process_time()
            for _ in burst:
                while not queue.step():
                    pass
            spent["departure"] += time.process_time() - middle
            spent["arrival"] += middle - start
        return spent[event] / (bursts * BURST) * 1e6


def measure(scheduler: str, bursts: int, repeats: int) -> Iterator[dict[str, object]]:
    backlogs = {length: Backlog(scheduler, length) for length in (SHORT, LONG)}
    for event in ("arrival", "departure"):
        cost = best_of({length: partial(each.cost, event, bursts) for length, each in backlogs.items()}, repeats)
        costs = {f"us_with_{length}": round(each, 2) for length, each in cost.items()}
        yield {"scheduler": scheduler, "event": event, **costs, "ratio": round(cost[LONG] / cost[SHORT], 2)}


def main(*schedulers: str, bursts: Count = 1000, repeats: Count = 5, json: bool = False) -> None:
    """Print the best of `repeats` runs for each scheduler: srpt, fcfs, ps and priority-c if none is named."""
    names = schedulers or ("srpt", "fcfs", "ps", "priority-c")
    show([row for name in names for row in measure(name, bursts, repeats)], json)


if __name__ == "__main__":
    cyclopts.run(main)

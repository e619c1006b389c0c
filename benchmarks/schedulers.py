"""What an arrival and a departure cost a worker, with a short queue and with a very long one.

Run `python -m benchmarks.schedulers`. Times are CPU time.
"""

import itertools
import json
import time
from functools import partial
from random import Random

import cyclopts

from benchmarks.timing import best_of
from sizewise.job import Job
from worker.runqueue import RunQueue
from worker.schedulers import make_scheduler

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

    def cost(self, event: str, jobs: int) -> float:
        """Microseconds for each arrival, or for each departure."""
        queue, spent = self._queue, {"arrival": 0.0, "departure": 0.0}
        for _ in range(jobs // BURST):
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
        return spent[event] / jobs * 1e6


def measure(scheduler: str, jobs: int, repeats: int) -> dict[str, dict[str, float]]:
    backlogs = {length: Backlog(scheduler, length) for length in (SHORT, LONG)}
    results = {}
    for event in ("arrival", "departure"):
        cost = best_of({length: partial(each.cost, event, jobs) for length, each in backlogs.items()}, repeats)
        results[event] = {f"us_with_{length}": round(each, 2) for length, each in cost.items()}
        results[event]["ratio"] = round(cost[LONG] / cost[SHORT], 2)
    return results


def main(*schedulers: str, jobs: int = 10_000, repeats: int = 5) -> None:
    """Print the best of `repeats` runs for each scheduler: srpt, fcfs, ps and priority-c if none is named."""
    names = schedulers or ("srpt", "fcfs", "ps", "priority-c")
    print(json.dumps({name: measure(name, jobs, repeats) for name in names}, indent=2))


if __name__ == "__main__":
    cyclopts.run(main)

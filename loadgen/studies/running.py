"""Running the trials that the points still lack."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from statistics import fmean

from msgspec.structs import replace

from sizewise.loadgen.notices import progress
from sizewise.loadgen.results import Measured, interval
from sizewise.loadgen.simulation.trials import simulator
from sizewise.loadgen.studies.journal import Journal
from sizewise.loadgen.studies.points import Point

_FIRST_TRIALS = 5
"""Under `precision`. An interval from fewer is too often narrow by chance."""


class Runner:
    def __init__(self, points: Sequence[Point], journal: Journal | None, precision: float | None = None) -> None:
        """With `precision`, a point's `trials` is only a limit."""
        self._points, self._journal, self._precision = points, journal, precision
        self._wanted = {each: min(each.trials, _FIRST_TRIALS) if precision else each.trials for each in points}
        self._missing: deque[tuple[Point, int]] = deque()
        self._paired: dict[Point, list[Point]] = {}
        for point in points:
            self._paired.setdefault(point.baseline or point, []).append(point)
        for point in points:
            self._want(point, 0)
        for point in points:
            self._extend(point)

    def is_done(self, point: Point) -> bool:
        return len(point.results) >= self._wanted[point]

    def run(self, changed: Callable[[], None], executor: Executor | None = None, long: bool = False) -> None:
        """`changed` is called after each trial. In a `long` run, all points get a trial before any gets another."""
        if long:
            self._missing = deque(sorted(self._missing, key=lambda each: each[1]))
        simulated = [each.experiment for each, _ in self._missing if each.experiment and not each.local]
        ended: SimpleQueue[tuple[str, Future[Measured]]] = SimpleQueue()
        waiting: dict[str, list[tuple[Point, int]]] = {}
        total = len(self._missing)
        with (
            simulator(simulated, executor) as submit,
            progress("Trials", total, shown=long or bool(simulated), in_logs=long) as tick,
        ):
            while self._missing or waiting:
                if self._missing and ended.empty():
                    point, trial = self._missing.popleft()
                    waiting.setdefault(key := point.key(trial), []).append((point, trial))
                    if len(waiting[key]) == 1:
                        simulates = point.experiment if not point.local else None
                        future = submit(simulates, trial) if simulates else _local(point, trial)
                        future.add_done_callback(lambda future, key=key: ended.put((key, future)))  # type: ignore[misc]
                    continue
                key, future = ended.get()
                result = future.result()
                if self._journal:
                    self._journal.add(key, result.run)
                for point, trial in waiting.pop(key):
                    point.results[trial], before = Measured(replace(result.run), result.records), len(self._missing)
                    self._extend(point)
                    total += len(self._missing) - before
                    tick(total)
                changed()

    def _want(self, point: Point, first: int) -> None:
        for trial in range(first, self._wanted[point]):
            if self._journal and (run := self._journal.runs.get(point.key(trial))):
                point.results[trial] = Measured(replace(run))
            else:
                self._missing.append((point, trial))

    def _extend(self, point: Point) -> None:
        """How many more trials follows from the results alone, so a resumed study stops where another would."""
        group = self._paired[point.baseline or point]
        while self._precision and all(map(self.is_done, group)):
            had = self._wanted[point]
            wider = max(_relative_interval(each) for each in group) / self._precision
            if wider <= 1 or had >= point.trials:
                return
            for each in group:
                self._wanted[each] = min(math.ceil(had * min(wider**2, 2)), point.trials)
                self._want(each, had)


def _relative_interval(point: Point) -> float:
    means = [run.mean for run in point.runs.values() if run.mean]
    return interval(means) / fmean(means) if len(means) > 1 else 0.0


def _local(point: Point, trial: int) -> Future[Measured]:
    """An interrupted trial stays among the point's results, but is not kept in the journal."""
    assert point.local
    point.local(trial, lambda result: point.results.update({trial: result}))
    (future := Future[Measured]()).set_result(point.results[trial])
    return future

"""Many simulations, spread over all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait

from loadgen.cluster import Cluster
from loadgen.results import Measured, combine
from loadgen.setups import Setup
from loadgen.simulator import Simulation
from loadgen.workload import Workload


@dataclass(frozen=True)
class Experiment:
    setup: Setup
    cluster: Cluster
    workload: Workload
    trials: int = 1
    warmup: float = 0.0
    delay: float = 0.0
    keep_records: bool = False
    """Of the first trial."""


def simulate_all(experiments: Sequence[Experiment], tick: Callable[[], None] = lambda: None) -> Iterator[Measured]:
    """Each experiment's result, in order. `tick` is called after each trial.

    A trial's random numbers depend only on the seed and its index, so the number of cores changes nothing.
    """
    for each in experiments:
        each.setup.check_serves(each.workload.widest)
    results = _run([(each, trial) for each in experiments for trial in range(each.trials)])
    for each in experiments:
        trials = []
        for _ in range(each.trials):
            trials.append(next(results))
            tick()
        yield Measured(combine([trial.run for trial in trials]), trials[0].records)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(tasks: list[tuple[Experiment, int]]) -> Iterator[Measured]:
    processes = min(cores(), len(tasks))
    if processes == 1 or sum(each.workload.expected_jobs for each, _ in tasks) < 100_000:
        yield from map(_run_trial, tasks)
        return
    with multiprocessing.get_context("spawn").Pool(processes, _follow_parent) as pool:
        yield from pool.imap(_run_trial, tasks)


def _run_trial(task: tuple[Experiment, int]) -> Measured:
    each, trial = task
    simulation = Simulation(each.setup, each.cluster, each.workload, trial, each.delay)
    return simulation.run(each.warmup, each.keep_records and trial == 0)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and exit when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent

    def watch() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

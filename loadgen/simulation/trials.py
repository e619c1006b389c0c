"""Many simulations, spread over all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait

from loadgen.results import Measured, combine
from loadgen.setups import Setup
from loadgen.simulation.simulator import Simulation
from loadgen.workloads.cluster import Cluster
from loadgen.workloads.limits import SCALE, check_cluster, check_range, check_workload
from loadgen.workloads.workload import Workload
from sizewise.errors import SizewiseError
from sizewise.runtime.process import cores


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

    def check(self) -> None:
        """Refuse what cannot be served, or would outgrow any machine."""
        cluster, workload = self.cluster, self.workload
        check_cluster(cluster)
        check_workload(workload)
        check_range("--workers × --dispatchers", cluster.workers * cluster.dispatchers, 1, 1e6)
        check_range("--workers × --slots", cluster.workers * cluster.slots, 1, 1e7)
        check_range("a trial's jobs, from --jobs or --duration,", workload.expected_jobs, 0, 1e9)
        check_range("--trials", self.trials, 1, 1e5)
        check_range("--delay", self.delay, 0, SCALE)
        self.setup.check_serves(workload.widest)


def simulate_all(experiments: Sequence[Experiment], tick: Callable[[], None] = lambda: None) -> Iterator[Measured]:
    """Each experiment's result, in order. `tick` is called after each trial.

    A trial's random numbers depend only on the seed and its index, so the number of cores changes nothing.
    """
    for each in experiments:
        each.check()
    results = _run([(each, trial) for each in experiments for trial in range(each.trials)])
    for each in experiments:
        trials = []
        for _ in range(each.trials):
            trials.append(next(results))
            tick()
        yield Measured(combine([trial.run for trial in trials]), trials[0].records)


def _run(tasks: list[tuple[Experiment, int]]) -> Iterator[Measured]:
    processes = min(cores(), len(tasks))
    if processes == 1 or sum(each.workload.expected_jobs for each, _ in tasks) < 100_000:
        yield from map(_run_trial, tasks)
        return
    others = set(multiprocessing.active_children())
    with multiprocessing.get_context("spawn").Pool(processes, _follow_parent) as pool:
        children, results = set(multiprocessing.active_children()) - others, pool.imap(_run_trial, tasks)
        # A pool replaces a child that dies, but would wait for ever for the trial that it was running.
        while all(child.is_alive() for child in children):
            try:
                yield results.next(timeout=0.5)
            except multiprocessing.TimeoutError:
                continue
            except StopIteration:
                return
    raise SizewiseError("a trial's process was killed; if memory ran out, try fewer --jobs and more --trials")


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

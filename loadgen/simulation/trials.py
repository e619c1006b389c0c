"""Many simulations, spread over all cores."""

import contextlib
import gc
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import loky
from cyclopts import Parameter

from sizewise.config.setting_types import Count, Duration, Fraction, Time
from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen.results import Measured, combine
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.faults import Faults
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import SCALE, check_cluster, check_range, check_workload
from sizewise.loadgen.workloads.workload import Workload
from sizewise.runtime.machine import cores


@Parameter(name="*", group="Trials")
@dataclass(frozen=True, kw_only=True)
class TrialOptions:
    trials: Count = 1
    """Independent runs of each setup, spread over all cores. Their spread gives the 95% interval."""
    warmup: Fraction = 0.0
    """The share of each trial's first jobs to leave out of the results."""
    delay: Time = 0.0
    """How long each message takes. At 0, dispatchers see the workers' exact state."""
    patience: Duration | None = None
    """Each client leaves after waiting for this long, and counts as an error."""
    fail: str | None = None
    """WORKERS/TIME: so many workers die at that time, and their jobs are retried."""
    decision_log: Path | None = None
    """Write a JSON line to this new file for each choice of a worker, each reset and each join of an I-queue."""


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
    faults: Faults = Faults()
    decision_log: Path | None = None

    def check(self) -> None:
        """Refuse what cannot be served, or would outgrow any machine."""
        cluster, workload = self.cluster, self.workload
        check_cluster(cluster)
        check_workload(workload)
        check_range("--workers × --dispatchers", cluster.workers * cluster.dispatchers, 1, 5e6)
        check_range("--workers × --slots", cluster.workers * cluster.slots, 1, 1e7)
        check_range("a trial's jobs, from --jobs or --duration,", workload.expected_jobs, 0, 1e9)
        check_range("--trials", self.trials, 1, 1e5)
        check_range("--delay", self.delay, 0, SCALE)
        if len(self.faults.failing) >= cluster.workers:
            raise UsageError(f"--fail must leave one of the {cluster.workers} --workers")
        if self.decision_log and self.decision_log.is_file() and self.decision_log.stat().st_size:
            raise UsageError(
                f"--decision-log {self.decision_log} already holds a log: name another file, or remove it"
            )
        self.setup.check_serves(workload.widest)
        if cluster.task == "pool" and self.setup.make_scheduler().elastic:
            raise UsageError(f"{self.setup.scheduler} runs a job on part of its slots, which --task pool cannot do")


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
    processes = 1 if tasks[0][0].decision_log else min(cores(), len(tasks))
    if processes == 1 or sum(each.workload.expected_jobs for each, _ in tasks) < 100_000 or not _can_travel(tasks):
        yield from map(_run_trial, tasks)
        return
    # Unlike multiprocessing, loky can send a notebook's classes, and does not run the caller's script again.
    pool = loky.ProcessPoolExecutor(processes, initializer=_follow_parent, initargs=(os.getpid(),))
    try:
        for trial in [pool.submit(_run_trial, task) for task in tasks]:
            yield trial.result()
    except loky.BrokenProcessPool:
        raise SizewiseError(
            "a trial's process was killed; if memory ran out, try fewer --jobs and more --trials"
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _can_travel(tasks: list[tuple[Experiment, int]]) -> bool:
    """A user's class may refer to what cannot be sent to another process, such as an open file."""
    try:
        cloudpickle.dumps({each.setup for each, _ in tasks})
    except (TypeError, pickle.PicklingError):
        return False
    return True


def _run_trial(task: tuple[Experiment, int]) -> Measured:
    each, trial = task
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, 50, 100)  # A large cluster has millions of objects, and jobs leave no cycles.
    try:
        simulation = Simulation(each.setup, each.cluster, each.workload, trial, each.delay, each.faults)
        with each.decision_log.open("ab") if each.decision_log else contextlib.nullcontext() as log:
            if log:
                simulation.log_decisions(log.write)
            return simulation.run(each.warmup, each.keep_records and trial == 0)
    except OSError as error:
        if not each.decision_log:
            raise
        raise UsageError(f"--decision-log: cannot write to {each.decision_log}: {error.strerror}") from None
    finally:
        gc.set_threshold(*thresholds)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

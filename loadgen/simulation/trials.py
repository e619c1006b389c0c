"""Many simulations, spread over all cores."""

import contextlib
import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast
from weakref import WeakSet

import cloudpickle
import loky
from cyclopts import Parameter

from sizewise.config.setting_types import Count, Cutoffs, Duration, Fraction, Time
from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen import fingerprint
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
    """Runs of each setup, each with the next seed, on all cores. Their spread gives the 95% interval."""
    warmup: Fraction = 0.0
    """The share of each trial's first jobs to leave out of the results."""
    delay: Time = 0.0
    """How long each message takes. At 0, dispatchers see the workers' exact state."""
    report_delay: Time = 0.0
    """How much longer it takes to hear of a worker's state. Jobs and replies are not delayed by this."""
    tails: Cutoffs = ()
    """Also give the share of the jobs that took longer than each of these times, under details."""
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
    report_delay: float = 0.0
    tails: tuple[float, ...] = ()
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
        check_range("--report-delay", self.report_delay, 0, SCALE)
        if len(self.faults.failing) >= cluster.workers:
            raise UsageError(f"--fail must leave one of the {cluster.workers} --workers")
        if self.decision_log and self.decision_log.is_file() and self.decision_log.stat().st_size:
            raise UsageError(
                f"--decision-log {self.decision_log} already holds a log: name another file, or remove it"
            )
        self.setup.check_serves(workload.widest)
        if cluster.task == "pool" and self.setup.make_scheduler().elastic:
            raise UsageError(f"{self.setup.scheduler} runs a job on part of its slots, which --task pool cannot do")


Submit = Callable[[Experiment, int], Future[Measured]]


def simulate_all(experiments: Sequence[Experiment], tick: Callable[[], None] = lambda: None) -> Iterator[Measured]:
    """Each experiment's result, in order. `tick` is called after each trial."""
    for each in experiments:
        each.check()
    with simulator([each for each in experiments for _ in range(each.trials)]) as submit:
        futures: list[list[Future[Measured]]] = []
        for experiment in experiments:
            futures.append([submit(experiment, trial) for trial in range(experiment.trials)])
            for future in futures[-1]:
                future.add_done_callback(lambda _: tick())
        while futures:
            trials = [each.result() for each in futures.pop(0)]
            yield Measured(combine([trial.run for trial in trials]), trials[0].records)


@contextlib.contextmanager
def simulator(planned: Sequence[Experiment], executor: Executor | None = None) -> Iterator[Submit]:
    """Gives a function that starts a trial. `planned` has an experiment for each trial that is expected.

    A trial's random numbers depend only on its seed, so it does not matter where it runs.
    """
    small = min(cores(), len(planned)) < 2 or sum(each.workload.expected_jobs for each in planned) < 100_000
    if not executor and (small or any(each.decision_log for each in planned) or not _can_travel(planned)):
        yield _run_here
        return
    if not _can_travel(planned):
        raise UsageError(
            "a class of yours refers to something that cannot be sent to another process, such as a file"
        )
    # Unlike multiprocessing, loky can send a notebook's classes, and does not run the caller's script again.
    pool = executor or loky.ProcessPoolExecutor(cores(), initializer=_follow_parent, initargs=(os.getpid(),))
    pickled, futures = dict[int, bytes](), WeakSet[Future[Measured]]()

    def submit(experiment: Experiment, trial: int) -> Future[Measured]:
        if id(experiment) not in pickled:
            pickled[id(experiment)] = _pickle(experiment, whole=bool(executor))
        futures.add(future := pool.submit(_run_pickled, pickled[id(experiment)], trial, fingerprint.of_sizewise()))
        return future

    try:
        yield submit
    except BrokenExecutor:
        raise SizewiseError(
            "a trial's process was killed; if memory ran out, try fewer --jobs and more --trials"
        ) from None
    finally:
        if executor:
            for each in list(futures):
                each.cancel()
        else:
            cast(Any, pool).shutdown(kill_workers=True)


def _can_travel(experiments: Sequence[Experiment]) -> bool:
    """A user's class may refer to what cannot be sent to another process, such as an open file."""
    try:
        cloudpickle.dumps({each.setup for each in experiments})
    except (TypeError, pickle.PicklingError):
        return False
    return True


def _pickle(experiment: Experiment, whole: bool) -> bytes:
    """Another machine may lack the user's modules, so there their classes go `whole`."""
    own = filter(None, (experiment.setup.own_policy, experiment.setup.own_scheduler))
    modules = {sys.modules.get(base.__module__) for each in own for base in each.__mro__ if whole}
    with contextlib.ExitStack() as stack:
        for module in filter(fingerprint.is_users, modules):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(experiment))


def _run_here(experiment: Experiment, trial: int) -> Future[Measured]:
    (future := Future[Measured]()).set_result(_run(experiment, trial))
    return future


def _run_pickled(experiment: bytes, trial: int, code: str) -> Measured:
    if code != fingerprint.of_sizewise():
        raise UsageError(
            "the executor's processes have another version of Sizewise, or it has been edited meanwhile"
        )
    return _run(pickle.loads(experiment), trial)


def _run(each: Experiment, trial: int) -> Measured:
    workload, thresholds = replace(each.workload, seed=each.workload.seed + trial), gc.get_threshold()
    if threading.current_thread() is threading.main_thread():
        gc.set_threshold(200_000, 50, 100)  # A large cluster has millions of objects, and jobs leave no cycles.
    try:
        simulation = Simulation(each.setup, each.cluster, workload, 0, each.delay, each.faults, each.report_delay)
        with each.decision_log.open("ab") if each.decision_log else contextlib.nullcontext() as log:
            if log:
                simulation.log_decisions(log.write)
            return simulation.run(each.warmup, each.keep_records and trial == 0, each.tails)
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

"""The three ways to measure setups on a workload: simulated, by formula, and live."""

import math
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar, Unpack

from numpy.typing import ArrayLike

from sizewise.errors import UsageError
from sizewise.http.client import Origin
from sizewise.loadgen.api import keywords as kw
from sizewise.loadgen.api.runs import Run
from sizewise.loadgen.api.sweeps import swept
from sizewise.loadgen.api.traces import Trace
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.live.local_cluster import check_runnable, fits, measure_setup
from sizewise.loadgen.live.remote import remote_workloads
from sizewise.loadgen.live.request import CompareOptions
from sizewise.loadgen.notices import progress, warn, withheld
from sizewise.loadgen.reports.output import keeping
from sizewise.loadgen.results import Measured, combine
from sizewise.loadgen.setups import Given, Setup, parse_setups
from sizewise.loadgen.simulation.faults import Faults
from sizewise.loadgen.simulation.trials import Experiment, TrialOptions, simulate_all
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import check_cluster
from sizewise.loadgen.workloads.options import WorkloadOptions, warn_of_overload
from sizewise.loadgen.workloads.workload import Workload
from sizewise.runtime.machine import cores

T = TypeVar("T")


class Keywords(kw.TraceKeywords, total=False):
    dispatchers: int
    workers: int
    speed: ArrayLike
    slots: int
    subset: int | Literal["all"]
    skew: float
    task: Literal["cpu", "timer", "pool"]
    fair_share: float
    tenants: int
    flood: str
    sizes: ArrayLike
    job_class: str | Sequence[str]
    trace: kw.File | Trace
    poisson: bool
    values: ArrayLike
    size_noise: float
    load: ArrayLike
    rate: ArrayLike
    duration: kw.Time
    jobs: int
    seed: int
    out: kw.File | None
    verbose: bool
    on_run: Callable[[Run], object]


class SimulateKeywords(Keywords, total=False):
    trials: int
    warmup: float
    delay: kw.Time
    patience: kw.Time
    fail: str
    decision_log: kw.File
    records: bool


class CompareKeywords(Keywords, total=False):
    replay: kw.File
    ca: kw.File
    method: str
    header: str | Sequence[str]
    body: kw.File
    timeout: kw.Time
    connections: int
    trials: int
    warmup: float
    wsgi: str
    asgi: str


@swept
def simulate(*setups: Given, **keywords: Unpack[SimulateKeywords]) -> list[Run]:
    """Measure setups in virtual time, as `sizewise simulate` does. Gives a run for each load and setup.

    A setup is "POLICY/SCHEDULER", "default", a class of your own, or a pair of specs or classes.

    The keywords are the command's flags: `sizes` (a spec, or an array to draw from), `trace`, `job_class`,
    `values`, `size_noise`, `tenants`, `flood`, `fair_share`, `task`,
    `load` or `rate`, `jobs`, `duration`, `seed`, `dispatchers`,
    `workers`, `speed`, `slots`, `subset`, `skew`, `trials`, `warmup`,
    `delay`, `patience`, `fail`, `decision_log` and `out`. A list is a sweep.
    `records=False` saves the memory of each
    job's record, `verbose=True` shows progress and warnings, and `on_run` is called with each run as it ends.

    Raises `SizewiseError`, with the message that the command would print.
    """
    records = keywords.pop("records", True)
    with _study(_with_trials, keywords) as study:
        chosen, workloads, how = parse_setups(setups), study.workloads(jobs=100_000), study.options
        faults, records = Faults.parse(how.patience, how.fail), records or bool(study.out)
        experiments = [
            Experiment(
                setup, study.cluster, each, how.trials, how.warmup, how.delay, records, faults, how.decision_log
            )
            for each in workloads
            for setup in chosen
        ]
        _check(experiments, workloads)
        with study.collecting() as keep, progress("Simulating", len(experiments) * how.trials) as tick:
            for each in simulate_all(experiments, tick):
                keep(each)
    return study.runs


@swept
def predict(*setups: Given, **keywords: Unpack[Keywords]) -> list[Run]:
    """Compute mean response times from queueing theory, as `sizewise predict` does.

    Setups and keywords are as for `simulate`. A run's `method` names its formula; with none, its `mean` is None.
    Raises `SizewiseError`.
    """
    from sizewise.loadgen import theory  # Only this needs scipy's solvers, which are slow to import.

    with _study(_plain, keywords) as study:
        chosen = parse_setups(setups)
        runs = [theory.predict(setup, study.cluster, each) for each in study.workloads() for setup in chosen]
        with study.collecting() as keep:
            for run in runs:
                keep(Measured(run))
    return study.runs


@swept
def compare(*setups: Given, **keywords: Unpack[CompareKeywords]) -> list[Run]:
    """Measure setups live, each on a fresh cluster on this machine, as `sizewise compare` does.

    Setups and keywords are as for `simulate`, with `task`, `method`, `header`, `body`, `timeout` and `connections`
    in place of `delay` and `records`. Jobs arrive for 30 s unless a keyword says otherwise.
    With `wsgi` or `asgi` and `replay`, each setup serves that application.
    The setups may instead be URLs, which also take `replay` and `ca`. Raises `SizewiseError`.
    """
    urls = [each for each in setups if isinstance(each, str) and each.startswith(("http://", "https://", "unix:"))]
    with _study(_with_requests, keywords) as study:
        if study.options.application:
            _compare_on_application(parse_setups(setups), study)
            return study.runs
        if urls or study.options.replay:
            if not urls or len(urls) < len(setups):
                raise UsageError("with --replay or a URL, every setup must be a URL such as http://127.0.0.1:8080")
            _compare_servers(urls, study)
            return study.runs
        chosen, cluster = parse_setups(setups), study.cluster
        check_runnable(cluster)
        workloads = study.workloads(duration=30)
        experiments = [Experiment(setup, cluster, each) for each in workloads for setup in chosen]
        _check(experiments, workloads)
        if not fits(cluster):
            warn(
                f"these workers can burn {cluster.capacity:g} cores, which leaves too little of this machine's "
                f"{cores()}: lower --speed, or use --task timer"
            )
        with study.collecting() as keep:
            for each in experiments:
                _in_trials(
                    partial(measure_setup, each.setup, cluster, options=study.options), each.workload, study, keep
                )
    return study.runs


def _in_trials(
    trial: Callable[..., Coroutine[Any, Any, Measured]],
    workload: Workload,
    study: "_Study[CompareOptions]",
    keep: Callable[[Measured], None],
) -> None:
    measured: list[Measured] = []
    try:
        for number in range(study.options.trials):
            run_live(trial(replace(workload, seed=workload.seed + number), keep=measured.append))
    finally:  # After Ctrl-C, the jobs that had finished.
        if len(measured) > 1:
            measured = [Measured(combine([each.run for each in measured]), measured[0].records)]
        for result in measured:
            keep(result)


def _compare_on_application(setups: list[Setup], study: "_Study[CompareOptions]") -> None:
    if len(study.options.application) > 1 or not study.options.replay:
        raise UsageError("give one of --wsgi and --asgi, with --replay for the requests to send to it")
    check_runnable(study.cluster)
    workloads, _ = remote_workloads(study.workload, study.cluster, study.options)
    with study.collecting() as keep:
        for workload in workloads:
            for setup in setups:
                trial = partial(
                    measure_setup,
                    setup,
                    study.cluster,
                    options=study.options,
                    application=study.options.application,
                )
                _in_trials(trial, workload, study, keep)


def _compare_servers(urls: list[str], study: "_Study[CompareOptions]") -> None:
    for url in urls:
        Origin(url)  # A mistake in the last must not wait for the first run to end.
    workloads, capacity = remote_workloads(study.workload, study.cluster, study.options, study.trace)
    with study.collecting() as keep:
        for workload in workloads:
            for url in urls:
                trial = partial(measure, [url], name=url, capacity=capacity, options=study.options)
                _in_trials(trial, workload, study, keep)


def _check(experiments: list[Experiment], workloads: list[Workload]) -> None:
    for each in experiments:  # Before any warning, so that a refusal is the only line.
        each.check()
    warn_of_overload(workloads, experiments[0].cluster)


_Flags = Callable[..., tuple[Cluster, WorkloadOptions, T]]


def _plain(
    *, cluster: Cluster = Cluster(), workload: WorkloadOptions = WorkloadOptions()
) -> tuple[Cluster, WorkloadOptions, None]:
    return cluster, workload, None


def _with_trials(
    *,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    more: TrialOptions = TrialOptions(),
) -> tuple[Cluster, WorkloadOptions, TrialOptions]:
    return cluster, workload, more


def _with_requests(
    *,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    more: CompareOptions = CompareOptions(),
) -> tuple[Cluster, WorkloadOptions, CompareOptions]:
    return cluster, workload, more


class _Study(Generic[T]):
    """One call: its keywords, parsed, and the runs that it has made."""

    def __init__(self, flags: _Flags[T], keywords: dict[str, Any], warnings: list[str]) -> None:
        self.runs: list[Run] = []
        self.out = Path(out) if (out := keywords.pop("out", None)) else None
        self._on_run, self._warnings = keywords.pop("on_run", None), warnings
        # These are objects, which no flag can hold.
        self.trace = keywords.pop("trace").reading.trace if isinstance(keywords.get("trace"), Trace) else None
        drawn: dict[str, Any] = {
            name: kw.distribution(name, keywords.pop(name))
            for name in ("sizes", "values")
            if not isinstance(keywords.get(name), str | None)
        }
        self.cluster, workload, self.options = kw.parse(flags, keywords)
        self.workload = replace(workload, **drawn)

    def workloads(self, *, duration: float = math.inf, jobs: int | None = None) -> list[Workload]:
        check_cluster(self.cluster)
        return self.workload.workloads(self.cluster, duration=duration, jobs=jobs, read=self.trace)

    @contextmanager
    def collecting(self) -> Iterator[Callable[[Measured], None]]:
        """Gives a function to call with each result."""

        def keep(result: Measured) -> None:
            result.run.warnings = [*self._warnings, *result.run.warnings]
            kept.append(result)
            self.runs.append(Run.of(result))
            if self._on_run:
                self._on_run(self.runs[-1])

        with keeping(self.out) as kept:
            yield keep


@contextmanager
def _study(flags: _Flags[T], keywords: Mapping[str, Any]) -> Iterator[_Study[T]]:
    given = dict(keywords)
    with kw.worded_as_the_command(), withheld(given.pop("verbose", False)) as warnings:
        yield _Study(flags, given, warnings)

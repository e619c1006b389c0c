"""From setups and keywords to the points that they ask for. A keyword that is a list is swept."""

import itertools
import math
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from sizewise.errors import UsageError, need_linux
from sizewise.loadgen import fingerprint
from sizewise.loadgen.api import keywords as kw
from sizewise.loadgen.api.traces import Trace
from sizewise.loadgen.live.request import CompareOptions
from sizewise.loadgen.notices import warn
from sizewise.loadgen.results import Measured
from sizewise.loadgen.setups import Given, Setup, parse_setups
from sizewise.loadgen.simulation.faults import Faults
from sizewise.loadgen.simulation.trials import Experiment, TrialOptions
from sizewise.loadgen.studies.points import Local, Point, parameters_of
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import check_cluster
from sizewise.loadgen.workloads.options import WorkloadOptions, warn_of_overload
from sizewise.loadgen.workloads.workload import Workload
from sizewise.runtime.machine import cores

Method = Literal["simulated", "formula", "live"]
_LISTS_BY_NATURE = "load", "rate", "speed", "job_class", "header", "tails"


def combinations(keywords: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The values of the swept keywords, in each combination. With no sweep, that is one empty combination."""
    lists = {name: value for name, value in keywords.items() if _is_swept(name, value)}
    if empty := [name for name, values in lists.items() if not len(values)]:
        raise UsageError(f"{empty[0]} is an empty list, so there is nothing to sweep")
    if math.prod(map(len, lists.values())) > 100_000:
        raise UsageError(f"the sweep over {', '.join(lists)} has more than 100,000 points")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _is_swept(name: str, value: Any) -> bool:
    if name in _LISTS_BY_NATURE or not isinstance(value, list | tuple | range | np.ndarray):
        return False
    return name not in ("sizes", "values") or (bool(len(value)) and all(":" in str(each) for each in value))


def points_of(method: Method, setups: Sequence[Given], keywords: Mapping[str, Any], records: bool) -> list[Point]:
    """One for each load and setup. No keyword is swept."""
    call = _Call({"simulated": _simulated, "formula": _plain, "live": _live}[method], dict(keywords))
    if method == "live":
        return list(call.live(setups))
    return list(call.simulated(parse_setups(setups), records) if method == "simulated" else call.predicted(setups))


def _plain(*, cluster: Cluster = Cluster(), workload: WorkloadOptions = WorkloadOptions()) -> tuple[Any, ...]:
    return cluster, workload, None


def _simulated(
    *,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    more: TrialOptions = TrialOptions(),
) -> tuple[Any, ...]:
    return cluster, workload, more


def _live(
    *,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    more: CompareOptions = CompareOptions(),
) -> tuple[Any, ...]:
    return cluster, workload, more


class _Call:
    """One combination of keywords, parsed."""

    def __init__(self, flags: Callable[..., tuple[Any, ...]], keywords: dict[str, Any]) -> None:
        # These are objects, which no flag can hold.
        self._trace = keywords.pop("trace").reading.trace if isinstance(keywords.get("trace"), Trace) else None
        drawn: dict[str, Any] = {
            name: kw.distribution(name, keywords.pop(name))
            for name in ("sizes", "values")
            if not isinstance(keywords.get(name), str | None)
        }
        cluster, given, self._options = kw.parse(flags, keywords)
        self._cluster: Cluster = cluster
        self._given: WorkloadOptions = replace(given, **drawn)

    def _workloads(self, *, duration: float = math.inf, jobs: int | None = None) -> list[Workload]:
        check_cluster(self._cluster)
        return self._given.workloads(self._cluster, duration=duration, jobs=jobs, read=self._trace)

    def _point(self, method: Method, setup: Setup | str, workload: Workload, **how: Any) -> Point:
        if isinstance(setup, str):
            name, named = setup, {"url": setup}
        else:
            code = fingerprint.of_classes(setup.own_policy, setup.own_scheduler)
            name, named = setup.name, {"policy": setup.policy, "scheduler": setup.scheduler, "code": code}
        parameters = {
            **named,
            **parameters_of(self._cluster, self._given, workload, self._options),
            "method": method,
        }
        return Point(name, parameters, self._options.trials if self._options else 1, **how)

    def _checked(self, experiments: list[Experiment]) -> list[Experiment]:
        for each in experiments:  # Before any warning, so that a refusal is the only line.
            each.check()
        warn_of_overload(list({id(each.workload): each.workload for each in experiments}.values()), self._cluster)
        return experiments

    def simulated(self, setups: list[Setup], records: bool) -> Iterator[Point]:
        how: TrialOptions = self._options
        made = partial(Experiment, trials=how.trials, warmup=how.warmup, delay=how.delay, keep_records=records)
        made = partial(made, report_delay=how.report_delay, tails=how.tails, decision_log=how.decision_log)
        faults, workloads = Faults.parse(how.patience, how.fail), self._workloads(jobs=100_000)
        for each in self._checked([made(s, self._cluster, w, faults=faults) for w in workloads for s in setups]):
            yield self._point("simulated", each.setup, each.workload, experiment=each)

    def predicted(self, given: Sequence[Given]) -> Iterator[Point]:
        from sizewise.loadgen import theory  # Only this needs scipy's solvers, which are slow to import.

        setups = parse_setups(given)
        for workload, setup in itertools.product(self._workloads(), setups):
            result = Measured(theory.predict(setup, self._cluster, workload))
            yield self._point("formula", setup, workload, local=partial(lambda it, _, keep: keep(it), result))

    def live(self, given: Sequence[Given]) -> Iterator[Point]:
        """What runs live is imported only now, so that the rest works on any system."""
        need_linux("a live run")
        from sizewise.loadgen.live.local_cluster import check_runnable, fits, measure_setup
        from sizewise.loadgen.live.remote import remote_workloads

        how: CompareOptions = self._options
        urls = [
            each for each in given if isinstance(each, str) and each.startswith(("http://", "https://", "unix:"))
        ]
        if not how.application and (urls or how.replay):
            yield from self._servers(urls, given)
            return
        setups, cluster = parse_setups(given), self._cluster
        if how.application and (len(how.application) > 1 or not how.replay):
            raise UsageError("give one of --wsgi and --asgi, with --replay for the requests to send to it")
        check_runnable(cluster)
        workloads = (
            remote_workloads(self._given, cluster, how)[0] if how.application else self._workloads(duration=30)
        )
        experiments = [Experiment(setup, cluster, each) for each in workloads for setup in setups]
        if not how.application and self._checked(experiments) and not fits(cluster):
            warn(
                f"these workers can burn {cluster.capacity:g} cores, which leaves too little of this machine's "
                f"{cores()}: lower --speed, or use --task timer"
            )
        for each in experiments:
            local = _seeded(partial(measure_setup, each.setup, cluster, options=how), each.workload)
            yield self._point(
                "live", each.setup, each.workload, local=local, experiment=None if how.application else each
            )

    def _servers(self, urls: list[str], given: Sequence[Given]) -> Iterator[Point]:
        from sizewise.http.client import Origin
        from sizewise.loadgen.live.client import measure
        from sizewise.loadgen.live.remote import remote_workloads

        if not urls or len(urls) < len(given):
            raise UsageError("with --replay or a URL, every setup must be a URL such as http://127.0.0.1:8080")
        if self._options.for_workers:
            raise UsageError(
                "--delay, --report-delay and --report-gap are for workers that compare starts, not for a URL"
            )
        for url in urls:
            Origin(url)  # A mistake in the last must not wait for the first run to end.
        workloads, capacity = remote_workloads(self._given, self._cluster, self._options, self._trace)
        for workload, url in itertools.product(workloads, urls):
            trial = partial(measure, [url], name=url, capacity=capacity, options=self._options)
            yield self._point("live", url, workload, local=_seeded(trial, workload))


def _seeded(trial: Callable[..., Coroutine[Any, Any, Measured]], workload: Workload) -> Local:
    from sizewise.loadgen.live.client import run_live

    return lambda number, keep: run_live(trial(replace(workload, seed=workload.seed + number), keep=keep))

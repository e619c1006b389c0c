"""What to simulate for a trace. Whatever is assumed on the way, or makes the answer doubtful, gets a note."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sizewise.dispatcher.sizes.routes import name_routes
from sizewise.errors import UsageError
from sizewise.loadgen.advice.routes import requests_of, with_learned_sizes
from sizewise.loadgen.advice.today import Today, examine_today
from sizewise.loadgen.advice.waiting import Model
from sizewise.loadgen.traces import Reading
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload, classes_of
from sizewise.model.distributions import Discrete

ASSUMED_LOAD = 0.7
_LIGHT_LOAD = 0.1
_FEW_JOBS = 1000
_STRETCHES = 8
_CPU_OR_IO = (
    "A log cannot tell CPU from waiting on I/O. Time spent on a database counts as work here, "
    "so for such requests the load and the gain are overstated."
)


@dataclass(frozen=True)
class Scenario:
    cluster: Cluster
    workload: Workload
    timed: bool
    """The sizes are real times, not counts."""
    notes: tuple[str, ...]
    today: Today | None = None
    logged: tuple[float, float] | None = None
    """The log's own mean and p99, if the workload is the log's own."""

    @property
    def learned(self) -> bool:
        """The sizes are those that a dispatcher would learn from the log's requests."""
        return bool(self.workload.trace and self.workload.trace.estimates)

    @property
    def load(self) -> float:
        return self.workload.load(self.cluster.capacity)

    @property
    def valued(self) -> bool:
        """Some jobs matter more than others."""
        return bool(self.workload.values or (self.workload.trace and self.workload.trace.values))


def scenario_for(
    reading: Reading,
    cluster: Cluster,
    *,
    load: float | None,
    jobs: int,
    poisson: bool,
    seed: int,
    waiting: Model | None = None,
    learn: bool = True,
) -> Scenario:
    """At `load`, or else at the trace's own, with at most `jobs` jobs."""
    coarse = reading.trace.coarse and not poisson
    whole = reading.trace.spread_out(seed) if coarse else reading.trace
    notes = [f"The reader {reading.skipped}."] if reading.skipped else []
    if today := examine_today(whole, cluster, waiting, coarse):
        whole, cluster = today.trace, today.cluster
        notes += *today.notes, _CPU_OR_IO
    part = whole.stretches(jobs, _STRETCHES)
    if part is not whole:
        notes.append(
            f"Of the log's {len(whole.sizes):,} jobs, {len(part.sizes):,} are used, in stretches spread over all "
            "of it. A backlog that builds for longer than a stretch is missed: --jobs raises the limit."
        )
    if (widest := max(whole.slots or [1])) > cluster.slots:
        if cluster.slots > 1:
            raise UsageError(f"some jobs need {widest} slots, but --slots is {cluster.slots}")
        cluster = replace(cluster, slots=widest)
        notes.append(f"Each worker has {widest:,} slots, which the widest job needs: --slots gives it more.")
    if any(slots > 1 for slots in part.slots or ()):
        notes.append("Processor sharing is left out, since it cannot serve jobs that need several slots.")
    if whole.counted:
        notes.append(
            f"The sizes are {whole.counted}, not times, and each is taken as 1 s. So only the ratios between the "
            "times below mean anything, until --size-unit says what one costs."
        )
    if coarse:
        notes.append("The log's times are whole seconds, so each second's jobs are spread over it at random.")
    if not part.span and not poisson:
        notes.append("The log's arrivals span no time, so jobs with its sizes arrive as a Poisson process.")

    replayed, logged = part if part.span and not poisson else None, None
    if today and replayed and part.rows and part.log.responses is not None:
        responses = part.log.responses[part.rows]
        logged = float(responses.mean()), float(np.quantile(responses, 0.99))
    routes = name_routes(requests_of(replayed)) if replayed and not part.relative else []
    if replayed and routes and learn:
        replayed = with_learned_sizes(replayed)
    workload = Workload(classes=classes_of(part), rate=part.rate, seed=seed, trace=replayed, routes=routes)
    if not replayed:
        workload = replace(workload, jobs=jobs, values=Discrete(part.values) if part.values else None)
    if not workload.mean_area:
        raise UsageError("every job has size 0, so all setups are alike: name another --size-column")
    if not load and (whole.relative or not part.span):
        load = ASSUMED_LOAD
        notes.append(f"The log has no load of its own, so {load} is assumed: --load sets another.")
    if load:
        workload = replace(workload, rate=load * cluster.capacity / workload.mean_area)
    notes.extend(_doubts(workload.load(cluster.capacity), cluster, len(part.sizes)))
    return Scenario(cluster, workload, not whole.relative, tuple(notes), today, None if load else logged)


def overloaded(load: float) -> bool:
    return load > 1 - 1e-9


def _doubts(load: float, cluster: Cluster, jobs: int) -> Iterator[str]:
    if overloaded(load):
        enough = math.ceil(cluster.workers * load / ASSUMED_LOAD)
        yield (
            f"At load {load:.3g} work arrives faster than it can be done. Queues grow under every setup, and the "
            f"figures depend on the length of the log. Try --workers {enough}, or --slots if a server runs several "
            f"jobs at once, or --load {ASSUMED_LOAD}."
        )
    elif load < _LIGHT_LOAD:
        yield (
            f"At load {load:.3g} the workers are nearly idle, and jobs wait only in bursts. "
            f"To see a busy cluster, try --load {ASSUMED_LOAD}."
        )
    if jobs < _FEW_JOBS:
        yield f"With fewer than {_FEW_JOBS:,} jobs to go by, the ranking may be luck."

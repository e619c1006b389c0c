"""The WORKLOAD flags, and the workloads that they describe."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated

from cyclopts import Parameter

from sizewise.config.setting_types import (
    Count,
    Duration,
    Integer,
    checked,
    listed,
    parse_positive,
    parsed_by,
)
from sizewise.config.units import parse_number
from sizewise.errors import UsageError
from sizewise.loadgen.notices import warn
from sizewise.loadgen.traces import Trace, TraceOptions, read_trace
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.replay import read_replay
from sizewise.loadgen.workloads.workload import Flood, JobClass, Workload, classes_of
from sizewise.model.distributions import Constant, Drawn

Sweep = Annotated[tuple[float, ...], parsed_by(listed(parse_positive), "X")]
Skew = Annotated[float, parsed_by(checked(parse_number, "a number, 1 or more", lambda x: x >= 1), "X")]
Sigma = Annotated[float, parsed_by(checked(parse_number, "a number from 0 to 10", lambda x: x <= 10), "SIGMA")]


@Parameter(name="*", group="Workload")
@dataclass(frozen=True, kw_only=True)
class WorkloadOptions:
    sizes: Drawn | None = None
    """The distribution of sizes, such as exp:mean=20ms or bimodal:small=1ms,large=100ms,p=0.01."""
    job_class: tuple[str, ...] = ()
    """SHARE/SLOTS/SIZES: a class of jobs that need several slots. Repeat it for each class."""
    trace: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """A traffic log to replay; - is standard input."""
    poisson: bool = False
    """Draw sizes from the trace, but let them arrive as a Poisson process."""
    values: Drawn | None = None
    """The distribution of values; 1 if not given."""
    size_noise: Sigma = 0.0
    """Give declared sizes a lognormal error with this sigma. The true work stays the same."""
    tenants: Count | None = None
    """Give the jobs to this many tenants, by Zipf's law: the nth has 1/n of the first one's."""
    flood: str | None = None
    """CLIENTS/SIZES: one more tenant, whose clients each send their next job as soon as they have an answer."""
    skew: Skew = 1.0
    """The first dispatcher gets this many times the traffic of each other one."""
    load: Sweep | None = None
    """Arriving work over the cluster's capacity. A list such as 0.5,0.7,0.9 is a sweep."""
    rate: Sweep | None = None
    """Arrivals a second, in place of --load."""
    duration: Duration | None = None
    """For how long jobs arrive."""
    jobs: Count | None = None
    """How many jobs arrive."""
    seed: Integer = 1
    """The random seed. The same seed gives the same jobs at the same times."""
    reading: TraceOptions = field(default_factory=TraceOptions)

    def workloads(
        self, cluster: Cluster, *, duration: float = math.inf, jobs: int | None = None, read: Trace | None = None
    ) -> list[Workload]:
        """One for each load. `duration` and `jobs` end a Poisson workload if no flag does.

        A trace that has been `read` already stands for `--trace`.
        """
        if [bool(self.sizes), bool(self.job_class), bool(self.trace or read)].count(True) != 1:
            raise UsageError("give one of --sizes SPEC, --job-class SHARE/SLOTS/SIZES and --trace FILE")
        if self.load and self.rate:
            raise UsageError("give --load or --rate, not both")
        trace = read_trace(self.trace, self.reading) if self.trace else read
        if trace and trace.relative:
            self._check_counts(trace)
        replayed = self._replayed(trace) if trace and not self.poisson else None
        if replayed or self.duration or self.jobs:
            duration, jobs = self.duration or math.inf, self.jobs
        source = replayed or trace
        base = Workload(
            classes=self._classes(source),
            rate=source.rate if source else 0.0,
            values=self.values,
            size_noise=self.size_noise,
            duration=duration,
            jobs=jobs,
            seed=self.seed,
            trace=replayed,
            tenants=self.tenants,
            skew=self.skew,
            flood=Flood.parse(self.flood) if self.flood else None,
        )
        if base.widest > cluster.slots:
            raise UsageError(f"some jobs need {base.widest} slots, but --slots is {cluster.slots}")
        return [replace(base, rate=rate) for rate in self._rates(base, cluster)]

    def replaying(self, path: str) -> list[Workload]:
        """One for each rate. Requests that have no times arrive as a Poisson process."""
        if self.sizes or self.job_class or self.trace or self.load or self.flood:
            raise UsageError(
                "--replay takes the place of --sizes, --job-class, --trace and --flood, and --rate that of --load"
            )
        trace, requests = read_replay(path, self.reading, self.seed)
        trace = trace.head(self.jobs) if self.jobs else trace
        timed = trace if trace.span and not self.poisson else None
        if not (self.rate or trace.rate):
            raise UsageError(f"the requests in {path!r} span no time: give --rate")
        base = Workload(
            classes=(JobClass(1.0, 1, Constant(0)),),
            rate=trace.rate,
            duration=self.duration or math.inf,
            jobs=self.jobs or (None if self.duration else len(requests)),
            seed=self.seed,
            trace=timed,
            requests=requests,
            skew=self.skew,
            tenants=self.tenants,
        )
        return [replace(base, rate=rate) for rate in self.rate or [base.rate]]

    def _check_counts(self, trace: Trace) -> None:
        counts = f"the trace's sizes are {trace.counted}, not times"
        if not self.load and not self.rate:
            raise UsageError(f"{counts}: say what one costs, as in --size-unit 0.1ms, or give --load")
        warn(f"{counts}, and each is taken as 1 s: --size-unit says what one really costs")

    def _replayed(self, trace: Trace) -> Trace | None:
        # Cut first, so that --load holds for the jobs that are replayed.
        part = trace.head(self.jobs) if self.jobs else trace
        if part.coarse:
            warn("the trace's times are whole seconds, so each second's jobs arrive at once: --poisson avoids that")
        if part.span:
            return part
        if not self.load and not self.rate:
            raise UsageError("the trace's arrivals span no time: name --time-column, or give --load or --rate")
        warn("the trace's arrivals span no time, so jobs with its sizes arrive as a Poisson process")
        return None

    def _classes(self, trace: Trace | None) -> tuple[JobClass, ...]:
        if trace:
            return classes_of(trace)
        if self.sizes:
            return (JobClass(1.0, 1, self.sizes),)
        classes = [JobClass.parse(text) for text in self.job_class]
        total = sum(each.share for each in classes)
        return tuple(replace(each, share=each.share / total) for each in classes)

    def _rates(self, base: Workload, cluster: Cluster) -> list[float]:
        if self.load and not base.mean_area:
            raise UsageError("jobs of size 0 make no load: give --rate in place of --load")
        if self.load:
            return [load * cluster.capacity / base.mean_area for load in self.load]
        if not self.rate and not base.rate:
            raise UsageError("give --load RHO or --rate PER_SECOND")
        return list(self.rate or [base.rate])


def warn_of_overload(workloads: list[Workload], cluster: Cluster) -> None:
    for workload in workloads:
        if (load := workload.load(cluster.capacity)) > 1 - 1e-9:
            warn(f"at load {load:.3g} queues grow without end, so the means depend on the length of the run")

"""What a run measured: one record for each job, and their summary."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sizewise.model.job import FLOOD, Job

FORMAT = 1
_BATCHES, _TENANTS_SHOWN = 10, 8
_TABLES = "routes", "tenants"
_OF_THE_JOB = "arrival", "size", "work", "value", "slots"


class RouteTimes(msgspec.Struct):
    route: str
    requests: int
    errors: int
    mean: float | None = None
    p99: float | None = None
    first_byte_mean: float | None = None
    first_byte_p99: float | None = None


class TenantTimes(msgspec.Struct):
    tenant: str
    requests: int
    errors: int
    work_share: float
    mean: float | None = None
    p99: float | None = None


class Run(msgspec.Struct, kw_only=True):
    """One row of results, as in the JSON. Times are in seconds; None means that it does not apply."""

    setup: str
    jobs: int | None = None
    errors: int | None = None
    mean: float | None = None
    ci95: float | None = None
    p50: float | None = None
    p99: float | None = None
    mean_service: float | None = None
    mean_slowdown: float | None = None
    mean_value_weighted: float | None = None
    """E[value × response time]."""
    simulated_mean: float | None = None
    mean_largest: float | None = None
    """The mean response time of the largest 1% of jobs."""
    load: float | None = None
    arrived_load: float | None = None
    """The load that the measured jobs really made. `load` is what was asked for, and is their long-run mean."""
    rate: float | None = None
    task: str | None = None
    lag_p99: float | None = None
    """How late the load generator sent its requests."""
    messages: float | None = None
    """For each job, between dispatchers and workers, beyond its request and its reply. Only if simulated."""
    method: str | None = None
    """Where the figures come from: live, simulated, or the name of a formula."""
    details: dict[str, float] = {}
    """Figures that only this method gives."""
    parameters: dict[str, Any] = {}
    """All that it was run with. Numbers are in base units."""
    warnings: list[str] = []
    routes: list[RouteTimes] = []
    """Of a replay, those that took the most time."""
    tenants: list[TenantTimes] = []
    """Those that got the most work, and then all the others together."""

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON."""
        figures = {key: getattr(self, key) for key in Run.__struct_fields__ if key not in _TABLES}
        return figures | {key: msgspec.to_builtins(rows) for key in _TABLES if (rows := getattr(self, key))}


class Records:
    """Columns with one entry for each job, in the order of completion.

    The columns that no summary needs are filled only if `whole`, so that a long simulation stays small.
    """

    def __init__(self, whole: bool = True) -> None:
        self.whole = whole
        self.response = array("d")
        self.service = array("f")
        self.work = array("f")
        self.value = array("f")
        self.id = array("Q")
        self.arrival = array("d")
        self.size = array("f")
        self.slots = array("L")
        self.status = array("H")
        self.worker: list[str] = []
        self.failures: list[tuple[Job, float, int]] = []
        """Each job that got no result, with its response time and its HTTP status (0 for none)."""
        self._tenants: defaultdict[str, array[float]] = defaultdict(_column)
        """Each one's response times, with NaN for a failure. A flood's jobs are recorded only here."""
        self._tenants_work: defaultdict[str, float] = defaultdict(float)

    def fail(self, job: Job, response: float, status: int) -> None:
        if job.tenant:
            self._tenants[job.tenant].append(math.nan)
        if job.tenant != FLOOD:
            self.failures.append((job, response, status))

    def add(self, job: Job, response: float, service: float, worker: str, status: int = 200) -> None:
        if job.tenant:
            self._tenants[job.tenant].append(response)
            self._tenants_work[job.tenant] += job.work
            if job.tenant == FLOOD:
                return
        self.response.append(response)
        self.service.append(service)
        self.work.append(job.work)
        self.value.append(job.value)
        if self.whole:
            self.id.append(job.id)
            self.arrival.append(job.arrival)
            self.size.append(job.size)
            self.slots.append(job.slots)
            self.status.append(status)
            self.worker.append(worker)

    def columns(self) -> dict[str, NDArray[Any]]:
        """As in the CSV file: the jobs that failed come last, and have no service time."""
        failed = self.failures
        rest: dict[str, list[Any]] = {
            **{name: [getattr(job, name) for job, _, _ in failed] for name in _OF_THE_JOB},
            "worker": [""] * len(failed),
            "status": [status for _, _, status in failed],
            "response": [response for _, response, _ in failed],
            "service": [math.nan] * len(failed),
        }
        kinds = {"slots": int, "status": int, "worker": str}
        return {
            name: np.concatenate([np.asarray(part, kinds.get(name, float)) for part in (getattr(self, name), last)])
            for name, last in rest.items()
        }

    def _by_tenant(self) -> list[TenantTimes]:
        names = sorted(self._tenants, key=lambda name: -self._tenants_work[name])
        groups = {name: [name] for name in names[:_TENANTS_SHOWN]} | {"the others": names[_TENANTS_SHOWN:]}
        rows, whole = [], sum(self._tenants_work.values()) or 1.0
        for label, members in filter(lambda group: group[1], groups.items()):
            times = np.concatenate([np.asarray(self._tenants[name]) for name in members])
            good, share = times[~np.isnan(times)], sum(map(self._tenants_work.__getitem__, members)) / whole
            figures = (float(good.mean()), float(np.quantile(good, 0.99))) if len(good) else ()
            rows.append(TenantTimes(label, len(times), len(times) - len(good), share, *figures))
        return rows

    def summary(self, setup: str) -> Run:
        run = Run(setup=setup, jobs=len(self.response) + len(self.failures), errors=len(self.failures))
        run.tenants = self._by_tenant()
        if not self.response:
            return run
        response, service, work = np.asarray(self.response), np.asarray(self.service), np.asarray(self.work)
        run.mean = _mean(response)
        run.p50, run.p99 = map(float, np.quantile(response, [0.5, 0.99]))
        run.mean_service = _mean(service)
        run.mean_value_weighted = _mean(response * np.asarray(self.value))
        if served := int(np.count_nonzero(service)):
            # In pieces, so that a long simulation needs no second column of its length.
            pieces = zip(np.array_split(response, _BATCHES), np.array_split(service, _BATCHES), strict=True)
            slowdowns = (np.divide(r[s > 0], s[s > 0], dtype=np.float64) for r, s in pieces)
            run.mean_slowdown = sum(float(each.sum()) for each in slowdowns) / served
        run.mean_largest = _mean(response[_largest(work, math.ceil(len(work) / 100))])
        if len(response) >= 10 * _BATCHES:
            # Neighbouring jobs share a queue, so they are not independent; long batches nearly are.
            run.ci95 = interval([_mean(batch) for batch in np.array_split(response, _BATCHES)])
        return run


@dataclass
class Measured:
    """A run's summary, with its records if they were kept."""

    run: Run
    records: Records | None = field(default=None, repr=False)


def interval(samples: Sequence[float]) -> float:
    """Half the width of the 95% confidence interval for the mean of independent samples."""
    from scipy.special import stdtrit  # It doubles the time that a command takes to start.

    return float(stdtrit(len(samples) - 1, 0.975) * np.std(samples, ddof=1) / math.sqrt(len(samples)))


def jackknife(of_means: Callable[[list[float]], float], rows: NDArray[np.float64]) -> tuple[float, float | None]:
    """A function of the columns' means, such as a ratio, and half its 95% interval. The rows are independent."""
    whole, count, total = of_means(rows.mean(axis=0).tolist()), len(rows), rows.sum(axis=0)
    if count < 2:
        return whole, None
    return whole, (count - 1) * interval([of_means(((total - row) / (count - 1)).tolist()) for row in rows])


def paired_ratio(ours: Records, theirs: Records) -> tuple[float, float | None]:
    """Of two runs on the same arrivals: the ratio of their means, and half its interval, from batches of jobs."""
    times = np.transpose([np.asarray(each.response)[np.argsort(each.id)] for each in (ours, theirs)])
    batches = np.array_split(times, _BATCHES if len(times) >= 10 * _BATCHES else 1)
    return jackknife(lambda means: means[0] / means[1], np.array([each.sum(axis=0) for each in batches]))


def combine(trials: Sequence[Run]) -> Run:
    """Independent trials as one run: counts add up, and every other figure is their average."""
    if len(trials) == 1:
        return trials[0]
    run = msgspec.structs.replace(trials[0])
    run.jobs, run.errors = sum(t.jobs or 0 for t in trials), sum(t.errors or 0 for t in trials)
    for name in Run.__struct_fields__:
        if figures := [figure for t in trials if isinstance(figure := getattr(t, name), float)]:
            setattr(run, name, figures[0] if len(set(figures)) == 1 else float(np.mean(figures)))
    means = [t.mean for t in trials if t.mean is not None]
    run.ci95 = interval(means) if len(means) > 1 else None
    run.details = {key: float(np.mean([t.details.get(key, 0) for t in trials])) for key in run.details}
    run.warnings = list(dict.fromkeys(warning for t in trials for warning in t.warnings))
    return run


def to_json(runs: Sequence[Run]) -> str:
    document = {"format": FORMAT, "runs": [run.to_dict() for run in runs]}
    return msgspec.json.format(msgspec.json.encode(document)).decode()


def _column() -> "array[float]":
    return array("d")


def _mean(column: NDArray[np.generic]) -> float:
    return float(np.mean(np.asarray(column), dtype=np.float64))


def _largest(work: NDArray[np.float32], count: int) -> NDArray[np.bool_]:
    """The `count` largest jobs, with any that equal the last of them unless those are the majority."""
    least = np.partition(work, -count)[-count]
    above: NDArray[np.bool_] = work > least
    return above if above.sum() * 2 >= count else work >= least

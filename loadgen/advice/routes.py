"""A log's routes: the sizes that a dispatcher would learn for them, and what each would gain or pay."""

import heapq
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.sizes.estimates import make_estimator
from sizewise.http.exchange import RequestState
from sizewise.loadgen.results import Measured
from sizewise.loadgen.traces import Trace
from sizewise.model.job import Job

_SHOWN = 10


def requests_of(trace: Trace) -> list[tuple[str, bytes]]:
    """Empty unless the log has a target for most of its jobs."""
    requests = [trace.log.requests[row] for row in trace.rows] if trace.log.requests and trace.rows else []
    return requests if sum(bool(target) for _, target in requests) > len(requests) / 2 else []


def with_learned_sizes(trace: Trace) -> Trace:
    """The dispatcher's own estimator gives them. It learns of each job once that could have ended."""
    assert trace.times
    estimator, estimates = make_estimator("auto", DispatcherSettings(max_size=1e12)), array("d")
    running: list[tuple[float, int, RequestState]] = []
    for number, ((method, target), now) in enumerate(zip(requests_of(trace), trace.times, strict=True)):
        while running and running[0][0] <= now:
            _, ended, request = heapq.heappop(running)
            estimator.learn(request, trace.sizes[ended])
        estimator.size(request := RequestState(Job(number, 0.0), method, target, (), 0, "", "", False))
        estimates.append(request.job.size)
        heapq.heappush(running, (now + trace.sizes[number], number, request))
    return replace(trace, estimates=estimates)


@dataclass(frozen=True)
class RouteRow:
    route: str
    requests: int
    work_share: float
    typical_size: float
    means: dict[str, float]
    """Its mean response time under each setup."""


def route_rows(trace: Trace, named: Sequence[str], results: list[Measured]) -> list[RouteRow]:
    """Those with the most work."""
    names, routes = np.unique(named, return_inverse=True)
    sizes, responses = np.asarray(trace.sizes), {}
    for each in results:
        assert each.records
        responses[each.run.setup] = np.asarray(each.records.response)[np.argsort(each.records.id)]
    rows = []
    for number in np.argsort(-np.bincount(routes, sizes))[:_SHOWN]:
        its = routes == number
        means = {setup: float(times[its].mean()) for setup, times in responses.items()}
        share = float(sizes[its].sum() / sizes.sum())
        rows.append(RouteRow(str(names[number]), int(its.sum()), share, float(np.median(sizes[its])), means))
    return rows

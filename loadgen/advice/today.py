"""What a log shows of the setup that wrote it: its servers, how they took turns, and the work without the
waiting."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sizewise.dispatcher.sizes.routes import name_routes
from sizewise.loadgen.advice.routes import requests_of
from sizewise.loadgen.advice.waiting import Model, Recovered, Times, recover
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.traces import Trace
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload, classes_of

_FEWEST, _FITTING, _GUESSING = 50, 4000, 200_000
_WHICH_SERVER = (
    "The log does not say which server took each request, as nginx's $upstream_addr would, so that is rough."
)
_FITTED = (
    "Whole seconds show only roughly which requests overlapped, so the work is scaled until the replay gives the "
    "log's mean. For a true check, log milliseconds, as nginx's $msec does."
)
_MODELS = {
    "shared": "requests that overlapped shared {}, so each one's work is its share of the time",
    "queued": "requests took turns on {}, so each one's work is the time from when its turn came",
    "none": "no request waited for another, so each one's time is all work",
}


@dataclass(frozen=True)
class Today:
    trace: Trace
    """With the work as its sizes."""
    cluster: Cluster
    setup: str
    model: Model
    notes: tuple[str, ...] = ()


def examine_today(trace: Trace, cluster: Cluster, model: Model | None, coarse: bool) -> Today | None:
    """None if the sizes are work already. What `cluster` leaves at 1 is found from the log."""
    log = trace.log
    if not (trace.rows and trace.span and log.responses is not None) or trace.slots:
        return None
    if not model and (not log.waits or len(trace.sizes) < _FEWEST):
        return None
    rows, spans = np.asarray(trace.rows), np.asarray(trace.sizes)
    before = np.maximum(log.responses[rows] - spans, 0)  # In the balancer.
    servers = np.unique(np.zeros(len(rows)) if log.servers is None else log.servers[rows], return_inverse=True)[1]
    counts, starts = np.bincount(servers), np.asarray(trace.times) + before
    named = int(np.sum(counts > counts.max() / 20))
    pooled, given = named == 1, cluster.slots if cluster.slots > 1 else None
    found = recover(starts, spans, cluster.workers if pooled else servers, model, given, coarse)
    if not given and found.model != "none" and not (pooled and cluster.workers > 1):
        cluster = replace(cluster, slots=found.slots)
    if cluster.workers == 1 and not pooled:
        cluster = replace(cluster, workers=named)
    if before.mean() > 0.15 * spans.mean() or (pooled and found.model == "queued" and not found.apart):
        setup = "queue-fcfs/fcfs"
    else:
        scheduler = "fcfs" if found.model == "queued" else "ps"
        setup = f"{_policy(found, starts, starts + spans, servers, named)}/{scheduler}"
    today = Today(_with_sizes(trace, found.works * np.mean(cluster.speeds)), cluster, setup, found.model)
    notes = [_WHICH_SERVER] if pooled and cluster.workers > 1 else []
    # Whole seconds hide short waits. If the slots could have done it all, some of it was waiting for them.
    hidden = not model and trace.rate * np.mean(today.trace.sizes) < cluster.capacity
    if coarse and (found.model != "none" or hidden):
        today = min(map(_fitted, _guesses(today, trace, model, pooled)), key=lambda fit: fit[0])[1]
        notes.append(_FITTED)
    where = f"the {cluster.slots} slots" if cluster.slots > 1 else "the one slot"
    where += f" of each of {cluster.workers} servers" if cluster.workers > 1 else " of one server"
    taken = f"The log is read as if {_MODELS[today.model].format(where)}. --waiting and --slots choose otherwise."
    return replace(today, notes=(taken, *notes))


def _with_sizes(trace: Trace, sizes: Times) -> Trace:
    return replace(trace, sizes=array("d", sizes.tobytes()))


def _guesses(today: Today, logged: Trace, model: Model | None, pooled: bool) -> Iterator[Today]:
    """In a queue, the quickest requests of each route are those that did not wait."""
    part = today.trace.stretches(_GUESSING, 8)
    spans, works = np.asarray(logged.stretches(_GUESSING, 8).sizes), [part]
    if requests := requests_of(part):
        routes = np.unique(name_routes(requests), return_inverse=True)[1]
        floors = {
            route: np.quantile(spans[routes == route], 0.15) for route in np.argsort(-np.bincount(routes))[:50]
        }
        works.append(
            _with_sizes(part, np.array([floors.get(*pair) for pair in zip(routes, part.sizes, strict=True)]))
        )
    for policy in ["round-robin"] if pooled or today.cluster.workers == 1 else ["round-robin", "jsq"]:
        if model != "queued":
            yield replace(today, trace=part, setup=f"{policy}/ps", model="shared")
        if model != "shared":
            yield from (replace(today, trace=each, setup=f"{policy}/fcfs", model="queued") for each in works)


def _fitted(today: Today) -> tuple[float, Today]:
    """With the work scaled so that a replay gives the log's mean; and how far its deciles are then from the
    log's."""
    part, low, high = today.trace.stretches(_FITTING, 4), 0.1, 1.9
    assert part.rows and part.log.responses is not None
    logged = part.log.responses[part.rows]
    for _ in range(7):
        scaled = _with_sizes(part, np.asarray(part.sizes) * (scale := (low + high) / 2))
        workload = Workload(classes=classes_of(scaled), rate=part.rate, trace=scaled)
        records = Simulation(Setup.parse(today.setup), today.cluster, workload).run(keep_records=True).records
        replayed = np.asarray(records.response if records else ())
        low, high = (low, scale) if replayed.mean() > logged.mean() else (scale, high)
    ours, theirs = (np.log(np.quantile(each, np.linspace(0.1, 0.9, 9)) + 1e-3) for each in (replayed, logged))
    fitted = _with_sizes(today.trace, np.asarray(today.trace.sizes) * scale)
    return float(np.abs(ours - theirs).mean()), replace(today, trace=fitted)


def _policy(found: Recovered, starts: Times, ends: Times, servers: np.ndarray, named: int) -> str:
    if named <= 1:
        return "round-robin" if found.apart else "jsq"
    sample = slice(len(starts) // 2, len(starts) // 2 + 5000)
    busiest = (servers == server for server in np.argsort(-np.bincount(servers))[: min(named, 64)])
    present = np.array([_present(starts[its], ends[its], starts[sample]) for its in busiest])
    ranks = np.argsort(np.argsort(-np.bincount(servers)))
    chosen = present[np.minimum(ranks[servers[sample]], len(present) - 1), np.arange(present.shape[1])]
    # Least connections finds a shorter queue than the average, and the others do not.
    if np.mean(present.mean(axis=0) - chosen) > 0.65 * np.mean(present.mean(axis=0) - present.min(axis=0)):
        return "jsq"
    turns = np.bincount(servers)
    return "round-robin" if np.ptp(np.sort(turns)[-named:]) < 0.5 * np.sqrt(turns.max()) else "random"


def _present(starts: Times, ends: Times, moments: Times) -> np.ndarray:
    return np.searchsorted(np.sort(starts), moments) - np.searchsorted(np.sort(ends), moments, "right")

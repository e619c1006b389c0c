"""How dispatch scales: the cost of a decision, what sampling loses, and the traffic on the links.

Run `python -m benchmarks.simulated.decisions [--json] [PART…]`. Everything is simulated at load 0.9, with a mean
size of 20 ms. Times are CPU time.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import cyclopts

from benchmarks.support.rows import show
from benchmarks.support.timing import best_of
from sizewise.config.setting_types import Count
from sizewise.dispatcher.view import WorkerView
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job
from sizewise.wire.codec import encode
from sizewise.wire.messages import Message, Reply, Submit

SIZES = {
    "bimodal": "bimodal:small=10ms,large=1s,p=0.01",
    "pareto": "pareto:alpha=1.1,min=3.6ms,max=3.6s",
    "exp": "exp:mean=20ms",
}
WORKERS = (10, 100, 1000)
DISPATCHERS = (1, 5, 50)
DELAY = 50e-6
"""With any delay, dispatchers work from reports, as they do live."""

Row = dict[str, object]


def simulation(
    setup: str, workers: int, jobs: int, sizes: str = "exp", dispatchers: int = 1, delay: float = DELAY
) -> Simulation:
    distribution = make_distribution(SIZES[sizes])
    workload = Workload(
        classes=(JobClass(1.0, 1, distribution),), rate=0.9 * workers / distribution.mean, jobs=jobs
    )
    return Simulation(Setup.parse(setup), Cluster(workers=workers, dispatchers=dispatchers), workload, delay=delay)


def tap(target: object, method: str, wrapper: Callable[..., Any]) -> None:
    """Pass calls of the method through `wrapper`, which gets the method as its first argument."""
    setattr(target, method, partial(wrapper, getattr(target, method)))


def decision_cost(workers: int, jobs: int) -> float:
    """Microseconds for `Router.assign`, once the cluster has filled."""
    warmup, spent = 20 * workers, 0.0

    def timed(assign: Callable[..., WorkerView], job: Job, *more: Any) -> WorkerView:
        nonlocal spent
        before, start = time.process_time(), time.process_time()
        worker = assign(job, *more)
        if job.id >= warmup:
            spent += time.process_time() - start - (start - before)  # Less the cost of reading the clock.
        return worker

    run = simulation("default", workers, warmup + jobs)
    tap(run.balancers[0].router, "assign", timed)
    run.run()
    return spent / jobs * 1e6


def decision_costs(jobs: int, repeats: int) -> Iterator[Row]:
    cost = best_of({workers: partial(decision_cost, workers, jobs) for workers in WORKERS}, repeats)
    for workers, each in cost.items():
        yield {"workers": workers, "us_per_decision": round(each, 2), "over_10_workers": round(each / cost[10], 2)}


def sampling_loss(sizes: str, jobs: int) -> Row:
    """Mean response times on 100 workers, for the same arrivals."""
    sampled, scanned = (
        simulation(setup, 100, jobs, sizes, delay=0).run(warmup=0.1).run.mean or 0.0
        for setup in ("default", "guarded-least-delay:d=100/srpt")
    )
    means = {"sampled_ms": round(sampled * 1e3, 2), "full_scan_ms": round(scanned * 1e3, 2)}
    return {"sizes": sizes, **means, "ratio": round(sampled / scanned, 3)}


def link_traffic(setup: str, workers: int, dispatchers: int, jobs: int) -> Row:
    """For each job, in both directions, with empty requests and responses and without heartbeats.

    The simulator reports every change to every dispatcher. A live worker reports at most that often.
    """
    warmup, latest = 3 * workers, 0
    totals = Counter(messages=0, bytes=0)

    def count(*messages: Message | None) -> None:
        if warmup <= latest < warmup + jobs:
            for message in filter(None, messages):
                totals["messages"] += 1
                totals["bytes"] += len(encode(message))

    def routed(assign: Callable[..., WorkerView], job: Job, *more: Any) -> WorkerView:
        nonlocal latest
        latest = job.id
        count(Submit(job.id, job.size, job.work, job.value, job.slots), Reply(job.id, 200, b"", (), b"", True))
        return assign(job, *more)

    def heard(receive: Callable[..., Any], worker: WorkerView, message: Message, now: float) -> Any:
        count(message, answer := receive(worker, message, now))
        return answer

    run = simulation(setup, workers, warmup + jobs + 1, dispatchers=dispatchers)
    for router in (each.router for each in run.balancers):
        tap(router, "assign", routed)
        tap(router, "receive", heard)
    run.run()
    each_job = {f"{name}_per_job": round(total / jobs, 1) for name, total in totals.items()}
    return {"setup": setup, "workers": workers, "dispatchers": dispatchers, **each_job}


def main(
    *parts: Literal["cost", "sampling", "links"], jobs: Count = 10_000, repeats: Count = 3, json: bool = False
) -> None:
    """Print the best of `repeats` decision costs, and one run of the other parts: all three if none is named."""
    tables: dict[str, Iterator[Row]] = {
        "cost": decision_costs(jobs, repeats),
        "sampling": (sampling_loss(sizes, 5 * jobs) for sizes in SIZES),
        "links": (
            link_traffic(setup, workers, dispatchers, 1 + jobs // 10)
            for setup in ("default", "jiq/srpt")
            for workers in WORKERS
            for dispatchers in DISPATCHERS
        ),
    }
    if json:
        show([{"part": part, **row} for part in parts or tables for row in tables[part]], json)
        return
    for part in parts or tables:
        show(list(tables[part]), json)
        print()


if __name__ == "__main__":
    cyclopts.run(main)

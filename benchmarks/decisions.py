"""How dispatch scales: the cost of a decision, what sampling loses, and the traffic on the links.

Run `python -m benchmarks.decisions`. Everything is simulated at load 0.9, with a mean size of 20 ms. Times are
CPU time.
"""

import json
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import cyclopts

from benchmarks.timing import best_of
from dispatcher.view import WorkerView
from loadgen.cluster import Cluster
from loadgen.setups import Setup
from loadgen.simulator import Simulation
from loadgen.workload import JobClass, Workload
from sizewise.codec import encode
from sizewise.distributions import make_distribution
from sizewise.job import Job
from sizewise.messages import Message, Reply, Submit

SIZES = {
    "bimodal": "bimodal:small=10ms,large=1s,p=0.01",
    "pareto": "pareto:alpha=1.1,min=3.6ms,max=3.6s",
    "exp": "exp:mean=20ms",
}
WORKERS = (10, 100, 1000)
DISPATCHERS = (1, 5, 50)
DELAY = 50e-6
"""With any delay, dispatchers work from reports, as they do live."""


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
    """Microseconds for `Router.route`, once the cluster has filled."""
    warmup, spent = 20 * workers, 0.0

    def timed(route: Callable[..., WorkerView], job: Job, now: float) -> WorkerView:
        nonlocal spent
        before, start = time.process_time(), time.process_time()
        worker = route(job, now)
        if job.id >= warmup:
            spent += time.process_time() - start - (start - before)  # Less the cost of reading the clock.
        return worker

    run = simulation("default", workers, warmup + jobs)
    tap(run.routers[0], "route", timed)
    run.run()
    return spent / jobs * 1e6


def sampling_loss(sizes: str, jobs: int) -> dict[str, float]:
    """Mean response times on 100 workers, for the same arrivals."""
    sampled, scanned = (
        simulation(setup, 100, jobs, sizes, delay=0).run(warmup=0.1).run.mean or 0.0
        for setup in ("default", "guarded-least-delay:d=100/srpt")
    )
    return {"sampled": round(sampled, 6), "full_scan": round(scanned, 6), "ratio": round(sampled / scanned, 4)}


def link_traffic(setup: str, workers: int, dispatchers: int, jobs: int) -> dict[str, float]:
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

    def routed(route: Callable[..., WorkerView], job: Job, now: float) -> WorkerView:
        nonlocal latest
        latest = job.id
        count(Submit(job.id, job.size, job.work, job.value, job.slots), Reply(job.id, 200, b"", (), b"", True))
        return route(job, now)

    def heard(receive: Callable[..., Any], worker: WorkerView, message: Message, now: float) -> Any:
        count(message, answer := receive(worker, message, now))
        return answer

    run = simulation(setup, workers, warmup + jobs + 1, dispatchers=dispatchers)
    for router in run.routers:
        tap(router, "route", routed)
        tap(router, "receive", heard)
    run.run()
    return {"workers": workers, "dispatchers": dispatchers} | {key: round(n / jobs, 1) for key, n in totals.items()}


def main(*, jobs: int = 20_000, repeats: int = 3, sampling_jobs: int = 100_000, link_jobs: int = 3000) -> None:
    """Print the best of `repeats` decision costs, and one run of everything else."""
    cost = best_of({workers: partial(decision_cost, workers, jobs) for workers in WORKERS}, repeats)
    results = {
        "us_per_decision": {workers: round(each, 2) for workers, each in cost.items()},
        "decision_1000_over_10_workers": round(cost[1000] / cost[10], 2),
        "mean_on_100_workers": {sizes: sampling_loss(sizes, sampling_jobs) for sizes in SIZES},
        "link_traffic_per_job": {
            setup: [link_traffic(setup, k, d, link_jobs) for k in WORKERS for d in DISPATCHERS]
            for setup in ("default", "jiq/srpt")
        },
    }
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    cyclopts.run(main)

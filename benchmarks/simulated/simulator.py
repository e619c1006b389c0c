"""The simulator's speed beside Ciw's, and how its cost grows with the workers and the jobs.

Run `python -m benchmarks.simulated.simulator [--json]`. Times are CPU time. Sizes are exponential and the load is
0.9. `--memory-jobs 10000000` measures the memory of a long run, and adds a minute or two. `--release`
compares the speed with that of release 0.3.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import fmean

import cyclopts

from benchmarks.support.rows import show
from benchmarks.support.timing import best_of
from sizewise.config.setting_types import Count
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Exponential
from tests.promises.released import unpack

LOAD = 0.9


def ours(setup: str, workers: int, jobs: int, trials: int = 1) -> float:
    """Microseconds a job, from building the model to knowing its mean response time."""
    workload = Workload(classes=(JobClass(1.0, 1, Exponential(1.0)),), rate=LOAD * workers, jobs=jobs)
    start = time.process_time()
    for trial in range(trials):
        Simulation(Setup.parse(setup), Cluster(workers=workers), workload, trial).run()
    return (time.process_time() - start) / (trials * jobs) * 1e6


def theirs(workers: int, jobs: int) -> float:
    """The same for Ciw under JSQ and FCFS. It routes only between nodes, so a node of no delay dispatches."""
    import ciw  # type: ignore[import-untyped]  # Here, to keep it out of the process whose memory is measured.

    jsq = ciw.routing.LoadBalancing(destinations=list(range(2, workers + 2)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD * workers)] + [None] * workers,
        service_distributions=[ciw.dists.Deterministic(0)] + [ciw.dists.Exponential(1)] * workers,
        number_of_servers=[float("inf")] + [1] * workers,
        routing=ciw.routing.NetworkRouting(routers=[jsq] + [ciw.routing.Leave() for _ in range(workers)]),
    )
    ciw.seed(1)
    start = time.process_time()
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(jobs)
    fmean(each.exit_date - each.arrival_date for each in simulation.get_all_records() if each.node > 1)
    return (time.process_time() - start) / jobs * 1e6


AGAINST_RELEASE = [("guarded-lwl/srpt", 10, 3), ("guarded-lwl/srpt", 100, 0), ("guarded-lwl/srpt", 500, 20)]
AGAINST_RELEASE += [("default", 10, 2), ("jsq/ps", 10, 2)]
"""Each with its workers, and the gain over release 0.3 that we aim for."""
TIMED = """
import sys, time, sizewise
workload = dict(sizes="pareto:alpha=1.5,min=1,max=1e6", load=0.98, records=False)
sizewise.simulate(**workload, jobs=200)
began = time.process_time()
sizewise.simulate(sys.argv[1], workers=int(sys.argv[2]), jobs=20_000, **workload)
print(20_000 / (time.process_time() - began))
"""


def against_release(repeats: int) -> list[dict[str, object]]:
    """Jobs a CPU-second at load 0.98, with the two versions taking turns."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        versions = os.environ, os.environ | unpack("aab59c0", folder)
        for setup, workers, target in AGAINST_RELEASE:
            command = sys.executable, "-P", "-c", TIMED, setup, str(workers)
            turns = [
                [float(subprocess.check_output(command, env=each)) for each in versions] for _ in range(repeats)
            ]
            now, then = map(max, zip(*turns, strict=True))
            figures = {"jobs_a_second": round(now, -2), "in_0.3": round(then, -2), "gain": round(now / then, 1)}
            rows.append({"setup": setup, "workers": workers, **figures, "target": target or None})
    return rows


def peak_megabytes(jobs: int) -> float:
    ours("random/fcfs", 10, jobs)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main(
    *,
    jobs: Count = 20_000,
    repeats: Count = 3,
    memory_jobs: Count = 500_000,
    release: bool = False,
    json: bool = False,
) -> None:
    """Print the best of `repeats` times, and the peak memory of a fresh process that runs `memory_jobs`."""
    if release:
        show(against_release(repeats), json)
        return
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peak = pool.submit(peak_megabytes, memory_jobs).result()
    runs = {
        "ciw": partial(theirs, 10, jobs),
        # Ten short runs against one long one, since a short run alone is likelier to catch a fast moment.
        "jsq/fcfs": partial(ours, "jsq/fcfs", 10, jobs, trials=10),
        "jsq/fcfs, ten times the jobs": partial(ours, "jsq/fcfs", 10, 10 * jobs),
        "jiq/fcfs": partial(ours, "jiq/fcfs", 10, 2 * jobs),
        "jiq/fcfs, 500 workers": partial(ours, "jiq/fcfs", 500, 2 * jobs),
        "default": partial(ours, "default", 10, jobs),
    }
    cost = best_of(runs, repeats)
    figures = {f"µs a job: {name}": each for name, each in cost.items()} | {
        "jobs a second, over Ciw's": cost["ciw"] / cost["jsq/fcfs"],
        "a jiq job with 500 workers, over 10": cost["jiq/fcfs, 500 workers"] / cost["jiq/fcfs"],
        "time for ten times the jobs": 10 * cost["jsq/fcfs, ten times the jobs"] / cost["jsq/fcfs"],
        f"peak MB for {memory_jobs:,} jobs": peak,
    }
    show([{"figure": name, "value": round(value, 2)} for name, value in figures.items()], json)


if __name__ == "__main__":
    cyclopts.run(main)

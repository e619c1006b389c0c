"""Live results beside the simulator's, on the very same arrivals.

Run `python -m benchmarks.balancing.agreement [PART…]`. The parts:

  one, three   four setups on ten cpu workers of speed 0.1 at load 0.9, behind one dispatcher or three
  filling      jobs of 1 to 8 slots on an eight-slot timer worker, under server-filling:order=srpt
  cores        the cores that a two-slot cpu worker burns while it runs two jobs
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, get_args

import cyclopts
import psutil

from benchmarks.support.rows import show
from sizewise.config.setting_types import Count, Duration
from sizewise.deploy.launching.launcher import Launcher
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.live.local_cluster import layout_for, measure_setup, urls_of
from sizewise.loadgen.results import combine, interval
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Constant, Drawn, make_distribution

Part = Literal["one", "three", "filling", "cores"]
Row = dict[str, object]

SETUPS = "default", "guarded-lwl/srpt", "jsq/ps", "jiq/ps"
BIMODAL = make_distribution("bimodal:small=1ms,large=100ms,p=0.01")
CLASSES = tuple(f"1/{slots}/exp:mean={80 / slots}ms" for slots in (1, 2, 4, 8))


def beside_simulator(setup: str, cluster: Cluster, options: WorkloadOptions, seeds: int) -> Row:
    workloads = (replace(options, seed=seed).workloads(cluster)[0] for seed in range(1, seeds + 1))
    trials = [run_live(measure_setup(Setup.parse(setup), cluster, workload)).run for workload in workloads]
    run, ratios = combine(trials), [each.mean / each.simulated_mean for each in trials]
    return {
        "setup": setup,
        "dispatchers": cluster.dispatchers,
        "live_ms": round(run.mean * 1e3, 2),
        "simulated_ms": round(run.simulated_mean * 1e3, 2),
        "ratio": round(run.mean / run.simulated_mean, 3),
        "ci95": round(interval(ratios), 3) if seeds > 1 else None,
        "errors": run.errors,
        "lag_p99_ms": round(run.lag_p99 * 1e3, 2),
        "machine_busy": round(run.details["machine_busy"], 2),
    }


async def cores_burnt(size: float) -> Row:
    setup, cluster = Setup.parse("default"), Cluster(slots=2)
    two_at_once = Workload(classes=(JobClass(1.0, 1, Constant(size)),), rate=1e4, jobs=2)
    async with Launcher(layout_for(setup, cluster, two_at_once), restart=False) as launcher:
        worker = psutil.Process(launcher.workers[0].pid)
        start, before = time.monotonic(), sum(worker.cpu_times()[:2])
        run = (await measure(urls_of(launcher), two_at_once, setup.name)).run
        cores = (sum(worker.cpu_times()[:2]) - before) / (time.monotonic() - start)
    return {"setup": "two-slot cpu worker", "errors": run.errors, "cores_burnt": round(cores, 2)}


def rows_of(part: Part, sizes: Drawn, duration: float, seeds: int, setups: tuple[str, ...]) -> Iterator[Row]:
    if part == "cores":
        yield run_live(cores_burnt(min(duration, 3)))
    elif part == "filling":
        options = WorkloadOptions(job_class=CLASSES, load=(0.8,), duration=duration)
        yield beside_simulator("random/server-filling:order=srpt", Cluster(slots=8, task="timer"), options, seeds)
    else:
        cluster = Cluster(dispatchers=1 if part == "one" else 3, workers=10, speed=(0.1,))
        options = WorkloadOptions(sizes=sizes, load=(0.9,), duration=duration)
        yield from (beside_simulator(setup, cluster, options, seeds) for setup in setups)


def main(
    *parts: Part,
    sizes: Drawn = BIMODAL,
    duration: Duration = 10.0,
    seeds: Count = 1,
    setups: tuple[str, ...] = SETUPS,
    json: bool = False,
) -> None:
    """Run the named parts, or all. `sizes` is for the parts one and three."""
    show(
        [row for part in parts or get_args(Part) for row in rows_of(part, sizes, max(duration, 1), seeds, setups)],
        json,
    )


if __name__ == "__main__":
    cyclopts.run(main)

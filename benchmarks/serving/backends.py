"""The queue- policies in front of one-at-a-time HTTP servers, on the same heavy-tailed arrivals.

Run `python -m benchmarks.serving.backends`. Each backend is the HTTP port of a `timer` worker under `fcfs`, which
holds a request for its size and never preempts it. The dispatcher knows it only as a URL with one slot.
"""

import cyclopts

from benchmarks.support.rows import show
from sizewise.config.setting_types import Count, Duration, Integer, Number, Positive
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Drawn, make_distribution
from tests.integration.processes import Processes

POLICIES = "queue-fcfs", "queue-sjf", "queue-boost"
HEAVY_TAILED = make_distribution("pareto:alpha=1.1,min=4ms,max=1s")


def main(
    *,
    backends: Count = 4,
    sizes: Drawn = HEAVY_TAILED,
    size_noise: Number = 0.0,
    load: Positive = 0.9,
    duration: Duration = 33.0,
    seed: Integer = 1,
    json: bool = False,
) -> None:
    """`duration` is for each of the three policies."""
    rate = load * backends / sizes.mean
    workload = Workload(
        classes=(JobClass(1.0, 1, sizes),), rate=rate, size_noise=size_noise, duration=duration, seed=seed
    )
    offered = sum(job.work for job, _ in workload.arrivals()) / duration / backends
    runs = []
    for policy in POLICIES:
        with Processes() as start:
            servers = start.workers(backends, "--task=timer", "--scheduler=fcfs", "--http=0")
            flags = *(f"--backend={each.url}" for each in servers), "--backend-slots=1", f"--policy={policy}"
            runs.append(run_live(measure([start.dispatcher([], *flags).url], workload, policy)).run)
    rows = [
        {
            "policy": run.setup,
            "jobs": run.jobs,
            "errors": run.errors,
            "offered_load": round(offered, 3),
            **{
                f"{key}_ms": round(getattr(run, key) * 1e3, 1)
                for key in ("mean", "p50", "p99", "mean_largest", "lag_p99")
            },
            "mean_over_fcfs": round(run.mean / runs[0].mean, 2),
        }
        for run in runs
    ]
    show(rows, json)


if __name__ == "__main__":
    cyclopts.run(main)

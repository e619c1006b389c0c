"""Response time beside HAProxy, nginx and Envoy: the same arrivals, on the same ten workers.

Run `python -m benchmarks.balancing.response_time`. The workers burn CPU at speed 0.1, at load 0.9, and the mean
service time is 20 ms. The contenders take turns within each seed, so that a change in the machine's pace falls on
them all.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from typing import Literal

import cyclopts
import numpy as np
from matplotlib.figure import Figure

from benchmarks.support import peers
from benchmarks.support.rows import show
from sizewise.config.setting_types import Count, Duration, Positive
from sizewise.dispatcher.policies import Job, Policy, WorkerView, least
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.reports import plots
from sizewise.loadgen.results import Measured, Run, combine, interval
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution
from tests.integration.processes import Process, Processes

SIZES = {
    "bimodal": "bimodal:small=1ms,large=100ms,p=0.01",
    "pareto": "pareto:alpha=1.1,min=0.364ms,max=364ms",
    "exp": "exp:mean=2ms",
}


class LeastConnections(Policy):
    """The peers' rule, for the simulator. Unlike `jsq`, it knows nothing of other balancers' jobs."""

    def choose(self, job: Job, workers: Sequence[WorkerView], now: float, rng: Random) -> WorkerView:
        return least(workers, [worker.in_flight for worker in workers], rng)


@dataclass(frozen=True)
class Contender:
    name: str
    peer: peers.Peer | None
    policy: str
    """What the simulator runs in its place."""
    scheduler: str


_COUNTING = "benchmarks.balancing.response_time:LeastConnections"
CONTENDERS = (
    Contender("Sizewise", None, "guarded-least-delay", "srpt"),
    Contender("nginx least_conn", peers.nginx, _COUNTING, "ps"),
    Contender("HAProxy leastconn", peers.haproxy, _COUNTING, "ps"),
    Contender("Envoy least request", peers.envoy, _COUNTING, "ps"),
    Contender("HAProxy maxconn 1, by size", partial(peers.haproxy, maxconn=1, by_size=True), "queue-sjf", "ps"),
    Contender("HAProxy leastconn, srpt workers", peers.haproxy, _COUNTING, "srpt"),
)


@contextmanager
def balancers(contender: Contender, workers: list[Process], count: int) -> Iterator[list[str]]:
    with Processes() as started, ExitStack() as stack:
        if contender.peer:
            servers = [worker.url.removeprefix("http://") for worker in workers]
            yield [stack.enter_context(peers.run(contender.peer, servers)).url for _ in range(count)]
        else:
            yield [started.dispatcher(workers).url for _ in range(count)]


def trial(
    contender: Contender, workers: list[Process], count: int, speed: float, options: WorkloadOptions
) -> Measured:
    cluster = Cluster(dispatchers=count, workers=len(workers), speed=(speed,))
    [workload] = options.workloads(cluster)
    with balancers(contender, workers, count) as urls:
        result = run_live(measure(urls, workload, contender.name, capacity=cluster.capacity))
    setup = Setup.parse(f"{contender.policy}/{contender.scheduler}")
    result.run.simulated_mean = Simulation(setup, cluster, workload).run().run.mean
    return result


def row(trials: list[Run], ours: list[Run]) -> dict[str, object]:
    """Seeds differ far more than contenders do, so the ratio's interval comes from the ratios within each seed."""
    run = combine(trials)
    ratios = [our.mean / their.mean for our, their in zip(ours, trials, strict=True)]
    times = {
        "mean": run.mean,
        "ci95": run.ci95,
        "simulated": run.simulated_mean,
        "p99": run.p99,
        "lag": run.lag_p99,
    }
    return {
        "contender": run.setup,
        **{f"{name}_ms": time and round(time * 1e3, 1) for name, time in times.items()},
        "slowdown": round(run.mean_slowdown, 2),
        "sizewise_over_this": round(combine(ours).mean / run.mean, 3),
        "ratio_ci95": round(interval(ratios), 3) if len(np.unique(ratios)) > 1 else None,
        "machine_busy": round(np.mean([each.details["machine_busy"] for each in trials]), 2),
        "errors": run.errors,
    }


def draw(rows: list[dict[str, object]], path: Path) -> None:
    """Ours beside the three peers as they are usually run, with a panel for each workload."""
    names = [contender.name for contender in CONTENDERS[:4]]
    means = {(each["workload"], each["contender"]): each["mean_ms"] for each in rows}
    workloads = list(dict.fromkeys(workload for workload, _ in means))
    figure = Figure((8, 1.9), layout="constrained")
    [panels] = figure.subplots(1, len(workloads), sharex=True, sharey=True, squeeze=False)
    for axes, workload in zip(panels, workloads, strict=True):
        bars = axes.barh(names, [means[workload, name] for name in names], color=["#0072b2", *["#aab2bd"] * 3])
        axes.bar_label(bars, fmt="%.0f ms", padding=3)
        axes.set(title=f"{workload} sizes", xticks=[], xmargin=0.3, ylim=(3.6, -0.6), frame_on=False)
        axes.tick_params(length=0)
    figure.supxlabel("mean response time", fontsize="medium")
    path.write_text(plots.svg(figure))


def main(
    *workloads: str,
    balancer_counts: tuple[int, ...] = (1, 4),
    srpt_only: bool = False,
    speed: Positive = 0.1,
    task: Literal["cpu", "timer"] = "cpu",
    seeds: Count = 3,
    duration: Duration = 12.0,
    plot: Path | None = None,
    json: bool = False,
) -> None:
    """Takes half an hour as it stands.

    Parameters
    ----------
    workloads
        Any of bimodal, pareto and exp; all if none is named.
    srpt_only
        Leave out the contenders that send to `ps` workers.
    speed
        Of each worker. Raise it to fill the machine's cores.
    task
        With timer, the workers burn nothing, and so leave the cores free.
    plot
        Save the mean response times behind the first number of balancers as this SVG file.
    """
    rows = []
    with Processes() as started:
        workers = {
            name: started.workers(10, f"--speed={speed}", f"--task={task}", "--http=0", f"--scheduler={name}")
            for name in ("srpt", "ps")[: 2 - srpt_only]
        }
        for count, name in [(count, name) for count in balancer_counts for name in workloads or SIZES]:
            runs: dict[Contender, list[Run]] = {
                each: [] for each in CONTENDERS if each.scheduler == "srpt" or not srpt_only
            }
            for seed in range(1, seeds + 1):
                options = WorkloadOptions(
                    sizes=make_distribution(SIZES[name]), load=(0.9,), duration=duration, seed=seed
                )
                for contender, trials in runs.items():
                    trials.append(run := trial(contender, workers[contender.scheduler], count, speed, options).run)
                    print(
                        f"{name} ×{count} seed {seed} {run.setup}: {run.mean * 1e3:.1f} ms",
                        *run.warnings,
                        file=sys.stderr,
                    )
            ours = runs[CONTENDERS[0]]
            rows += [{"workload": name, "balancers": count, **row(trials, ours)} for trials in runs.values()]
    show(rows, json)
    if plot:
        draw([each for each in rows if each["balancers"] == balancer_counts[0]], plot)


if __name__ == "__main__":
    cyclopts.run(main)

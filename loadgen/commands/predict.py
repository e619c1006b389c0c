"""`sizewise predict`."""

from collections.abc import Callable, Sequence

from loadgen import theory
from loadgen.reports.output import Output
from loadgen.results import Measured, Run
from loadgen.setups import parse_setups
from loadgen.workloads.cluster import Cluster
from loadgen.workloads.limits import check_cluster
from loadgen.workloads.options import WorkloadOptions
from sizewise.config.units import format_time

_DETAILS: dict[str, Callable[[float], str]] = {
    "heavy_traffic_mean": lambda mean: f"the heavy-traffic term alone is {format_time(mean)}",
    "stable_below_load": "stable below load {:.4g}".format,
    "stable_below_rate": "that is {:.4g} jobs a second".format,
    "relative_completions": "Δ = {:.3g}".format,
    "tail_gain": lambda gain: f"asymptotic tail gain over fcfs {100 * gain:.3g}%",
    "empty_iqueues": "{:.1%} of I-queues are empty".format,
}


def predict(
    *setups: str,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    output: Output = Output(),
) -> None:
    """Compute the mean response time from queueing theory, for the steady state under Poisson arrivals.

    Each row says whether its figure is exact, an approximation, a limit or an upper bound.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as random/srpt, or the word default.
    """
    chosen = parse_setups(setups)
    check_cluster(cluster)
    loads = [[theory.predict(setup, cluster, each) for setup in chosen] for each in workload.workloads(cluster)]
    with output.collecting() as results:
        results.extend(Measured(run) for runs in loads for run in runs)
    if not output.json:
        for runs in loads:
            _print_details(runs)


def _print_details(runs: Sequence[Run]) -> None:
    """Of the setups at one load."""
    bound = format_time(runs[0].details["lower_bound"])
    print(f"At load {runs[0].load:.3g}, no setup has a mean below {bound} (pooled SRPT, the lower bound).")
    for run in runs:
        facts = [say(run.details[name]) for name, say in _DETAILS.items() if name in run.details]
        if cutoffs := [format_time(size) for name, size in run.details.items() if name.startswith("cutoff_")]:
            facts.append(f"cutoffs at {', '.join(cutoffs)}")
        if facts:
            print(f"  {run.setup}: {'; '.join(facts)}")

"""`sizewise predict`."""

from collections.abc import Callable, Sequence

from sizewise.config.units import format_time
from sizewise.loadgen import api
from sizewise.loadgen.api.keywords import Sweeps, keywords_of, sweeps_of
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.results import Run
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions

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
    sweep: Sweeps = (),
) -> None:
    """Compute the mean response time from queueing theory, for the steady state under Poisson arrivals.

    Each row says whether its figure is exact, an approximation, a limit or an upper bound.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as random/srpt, or the word default.
    """
    with output.showing() as runs:
        api.predict(
            *setups,
            **keywords_of(cluster, workload) | sweeps_of(sweep),
            out=output.out,
            verbose=True,
            on_run=runs.append,
        )
    if not output.json:
        step = len(setups) or 1
        for first in range(0, len(runs), step):
            _print_details(runs[first : first + step])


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

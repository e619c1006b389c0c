"""`sizewise simulate`."""

from loadgen.progress import progress
from loadgen.reports.output import Output
from loadgen.setups import parse_setups
from loadgen.simulation.trials import Experiment, simulate_all
from loadgen.workloads.cluster import Cluster
from loadgen.workloads.limits import check_cluster
from loadgen.workloads.options import WorkloadOptions, warn_of_overload
from sizewise.config.setting_types import Count, Fraction, Time


def simulate(
    *setups: str,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    trials: Count = 1,
    warmup: Fraction = 0.0,
    delay: Time = 0.0,
    output: Output = Output(),
) -> None:
    """Measure setups in virtual time, with the same policies and schedulers that run live.

    A trial has 100,000 jobs unless --duration, --jobs or a trace says otherwise.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as jsq/ps, or the word default.
    trials
        Independent runs of each setup, spread over all cores. Their spread gives the 95% interval.
    warmup
        The share of each trial's first jobs to leave out of the results.
    delay
        How long each message takes. At 0, dispatchers see the workers' exact state.
    """
    chosen = parse_setups(setups)
    check_cluster(cluster)
    workloads = workload.workloads(cluster, jobs=100_000)
    experiments = [
        Experiment(setup, cluster, each, trials, warmup, delay, keep_records=bool(output.out))
        for each in workloads
        for setup in chosen
    ]
    for experiment in experiments:  # Before any warning, so that a refusal is the only line.
        experiment.check()
    warn_of_overload(workloads, cluster)
    with output.collecting() as results, progress("Simulating", len(experiments) * trials) as tick:
        results.extend(simulate_all(experiments, tick))

"""`sizewise compare`."""

from loadgen.live.client import run_live
from loadgen.live.local_cluster import check_memory, fits, measure_setup
from loadgen.live.request import RequestOptions
from loadgen.reports.output import Output
from loadgen.setups import parse_setups
from loadgen.simulation.trials import Experiment
from loadgen.workloads.cluster import Cluster
from loadgen.workloads.options import WorkloadOptions, warn, warn_of_overload
from sizewise.runtime.process import cores


def compare(
    *setups: str,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    requests: RequestOptions = RequestOptions(),
    output: Output = Output(),
) -> None:
    """Measure setups live, each on a fresh cluster on this machine and on the same arrivals.

    Jobs arrive for 30 s unless --duration, --jobs or a trace says otherwise.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as jsq/ps, or the word default.
    """
    chosen = parse_setups(setups)
    check_memory(cluster)
    workloads = workload.workloads(cluster, duration=30)
    experiments = [Experiment(setup, cluster, each) for each in workloads for setup in chosen]
    for each in experiments:
        each.check()
    warn_of_overload(workloads, cluster)
    if not fits(cluster):
        warn(
            f"these workers can burn {cluster.capacity:g} cores, which leaves too little of this machine's "
            f"{cores()}: lower --speed, or use --task timer"
        )
    with output.collecting() as results:
        for each in experiments:
            run_live(measure_setup(each.setup, cluster, each.workload, requests, results.append))

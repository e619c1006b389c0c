"""`sizewise compare`."""

from loadgen.client import run_live
from loadgen.cluster import Cluster
from loadgen.live import fits, measure_setup
from loadgen.options import WorkloadOptions, warn, warn_of_overload
from loadgen.output import Output
from loadgen.request import RequestOptions
from loadgen.setups import parse_setups
from sizewise.process import cores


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
    workloads = workload.workloads(cluster, duration=30)
    for setup in chosen:
        setup.check_serves(workloads[0].widest)
    warn_of_overload(workloads, cluster)
    if not fits(cluster):
        warn(
            f"these workers can burn {cluster.capacity:g} cores, which leaves too little of this machine's "
            f"{cores()}: lower --speed, or use --task timer"
        )
    with output.collecting() as results:
        for each in workloads:
            for setup in chosen:
                run_live(measure_setup(setup, cluster, each, requests, results.append))

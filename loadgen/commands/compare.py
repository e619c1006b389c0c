"""`sizewise compare`."""

from sizewise.loadgen import api
from sizewise.loadgen.api.keywords import Sweeps, keywords_of, sweeps_of
from sizewise.loadgen.commands.signals import interrupt_on_signals
from sizewise.loadgen.live.request import CompareOptions
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions


def compare(
    *setups: str,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    requests: CompareOptions = CompareOptions(),
    output: Output = Output(),
    sweep: Sweeps = (),
) -> None:
    """Measure setups live, on the same arrivals: each on a fresh cluster on this machine, or at its URL.

    Jobs arrive for 30 s unless --duration, --jobs or a trace says otherwise.
    A list such as --workers 2,4 is a sweep.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as jsq/ps, or the word default. Or each is the URL of a running server.
    """
    interrupt_on_signals()
    flags = keywords_of(cluster, workload, requests) | sweeps_of(sweep)
    with output.showing() as runs:
        api.compare(*setups, **flags, out=output.out, verbose=True, on_run=runs.append)

"""`sizewise load`."""

from sizewise.errors import UsageError
from sizewise.loadgen.commands.signals import interrupt_on_signals
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.live.remote import remote_workloads
from sizewise.loadgen.live.request import RequestOptions
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions


def load(
    *urls: str,
    workload: WorkloadOptions = WorkloadOptions(),
    cluster: Cluster = Cluster(),
    requests: RequestOptions = RequestOptions(),
    name: str | None = None,
    output: Output = Output(),
) -> None:
    """Send an open-loop workload to running dispatchers, or to any HTTP server.

    Jobs arrive for 30 s unless --duration, --jobs or a trace says otherwise. The cluster's flags start nothing:
    they give the capacity that --load is a share of.

    Parameters
    ----------
    urls
        Each job goes to one of these, at random.
    name
        What to call the run in the results; the first URL if not given.
    """
    if not urls:
        raise UsageError("give at least one URL, such as http://127.0.0.1:8080")
    workloads, capacity = remote_workloads(workload, cluster, requests)
    interrupt_on_signals()
    with output.collecting() as results:
        for each in workloads:
            run_live(measure(urls, each, name or urls[0], capacity=capacity, options=requests, keep=results.append))

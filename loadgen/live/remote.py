"""The workloads for servers that are running already, as `load` and `compare` send them."""

from sizewise.loadgen.live.request import RequestOptions
from sizewise.loadgen.traces import Trace
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import check_cluster, check_range, check_workload
from sizewise.loadgen.workloads.options import WorkloadOptions, warn_of_overload
from sizewise.loadgen.workloads.workload import Workload

_UNKNOWN = Cluster(slots=65536)
"""Stands for a cluster that no flag describes, and so rules out no job."""


def remote_workloads(
    options: WorkloadOptions, cluster: Cluster, requests: RequestOptions, read: Trace | None = None
) -> tuple[list[Workload], float | None]:
    """With the capacity, if the flags give one."""
    check_cluster(cluster)
    capacity = cluster.capacity if (options.load or cluster != Cluster()) and not requests.replay else None
    if requests.replay:
        workloads = options.replaying(requests.replay)
    else:
        workloads = options.workloads(cluster if capacity else _UNKNOWN, duration=30, read=read)
    for each in workloads:
        check_workload(each)
        check_range("a run's jobs, from --jobs or --duration,", each.expected_jobs, 0, 1e9)
    if capacity:
        warn_of_overload(workloads, cluster)
    return workloads, capacity

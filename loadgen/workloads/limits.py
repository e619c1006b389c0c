"""What is too large or too small to compute with. Refusing it at once beats a hang, or a mean that is wrong."""

from sizewise.errors import UsageError
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload

SCALE = 1e15
"""Sizes, speeds and rates stay within this factor of 1, so that their squares and ratios fit a float."""


def check_range(what: str, number: float, low: float, high: float) -> None:
    if not low <= number <= high:
        raise UsageError(f"{what} must be from {low:g} to {high:g}, not {number:.7g}")


def check_cluster(cluster: Cluster) -> None:
    check_range("--workers", cluster.workers, 1, 1e5)
    for speed in cluster.speed:
        check_range("--speed", speed, 1 / SCALE, SCALE)


def check_workload(workload: Workload) -> None:
    if workload.mean_area:
        check_range("the mean size", workload.sizes.mean, 1 / SCALE, SCALE)
    check_range("--tenants", workload.tenants or 1, 1, 1e5)
    check_range("the mean of --values", workload.values.mean if workload.values else 1, 0, SCALE)
    check_range("the arrival rate, from --load or --rate,", workload.rate, 1 / SCALE, SCALE)

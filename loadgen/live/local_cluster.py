"""Measuring a setup on a cluster of its own, started on this machine."""

from collections.abc import Callable
from typing import Any

import psutil

from deploy.launching.launcher import Launcher
from deploy.launching.member import FREE_PORT
from dispatcher.policies import make_policy
from loadgen.live.client import measure
from loadgen.live.request import RequestOptions
from loadgen.results import Measured
from loadgen.setups import Setup
from loadgen.simulation.simulator import Simulation
from loadgen.workloads.cluster import Cluster
from loadgen.workloads.workload import Workload
from sizewise.config.clusterfile import Layout
from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.errors import UsageError
from sizewise.runtime.process import cores
from worker.schedulers import make_scheduler

_OVERHEAD = 0.5
"""Cores for the dispatchers, the workers' event loops and the load generator."""
_MEMORY = 25 * 2**20
"""The least that a process takes."""

# The load generator bounds the run, so the cluster's own limits must not: they would cut the tail off.
_EVERY_PROCESS: dict[str, Any] = {
    "listen": FREE_PORT,
    "log_level": "warning",
    "grace": 0.0,
    "max_size": 1e12,
    "max_jobs": 10**9,
    "max_connections": 10**9,
}


def check_memory(cluster: Cluster) -> None:
    if (wanted := cluster.workers + cluster.dispatchers) > (most := psutil.virtual_memory().total // _MEMORY):
        raise UsageError(
            f"--workers and --dispatchers make {wanted:,} processes, but this machine's memory holds at most "
            f"{most:,}; `sizewise simulate` takes larger clusters"
        )


def fits(cluster: Cluster) -> bool:
    """Whether this machine has the CPU for all the workers at once."""
    return cluster.task == "timer" or cluster.capacity + _OVERHEAD <= cores() + 1e-9


def layout_for(setup: Setup, cluster: Cluster, workload: Workload, timeout: float = 600) -> Layout:
    """A cluster whose policies and schedulers know of the workload what they know in the simulator."""
    traffic = workload.traffic(cluster.capacity)
    policy_learns, scheduler_learns = make_policy(setup.policy).learns, make_scheduler(setup.scheduler).learns
    sizes = traffic.sizes.discretize().spec if policy_learns or scheduler_learns else None

    def dispatcher(index: int) -> DispatcherSettings:
        given: dict[str, Any] = {"policy": setup.policy, "seed": (workload.seed * 1000 + index) % 2**32}
        if policy_learns:
            values = traffic.values.discretize().spec
            given |= {"expect_sizes": sizes, "expect_values": values, "expect_rate": traffic.rate}
        # On a crowded machine a worker can be slow to answer, and it must not pass for lost.
        given |= {"timeout": 2 * timeout, "heartbeat_timeout": 30.0}
        return DispatcherSettings(expect_load=traffic.load, **given, **_EVERY_PROCESS)

    def worker(speed: float) -> WorkerSettings:
        given: dict[str, Any] = {"scheduler": setup.scheduler, "slots": cluster.slots, "task": cluster.task}
        if scheduler_learns:
            given["expect_rate"] = traffic.rate * speed * cluster.slots / cluster.capacity
            if not traffic.sizes_by_slots:  # No flag can give those, but they can be learned.
                given["expect_sizes"] = sizes
        return WorkerSettings(speed=speed, expect_load=traffic.load, **given, **_EVERY_PROCESS)

    return Layout(tuple(map(dispatcher, range(cluster.dispatchers))), tuple(map(worker, cluster.speeds)))


def urls_of(launcher: Launcher) -> list[str]:
    return [f"http://{each.addresses['listen']}" for each in launcher.dispatchers]


async def measure_setup(
    setup: Setup,
    cluster: Cluster,
    workload: Workload,
    options: RequestOptions = RequestOptions(),
    keep: Callable[[Measured], None] = lambda _: None,
) -> Measured:
    """Like `measure`, with `simulated_mean` filled in once the cluster has stopped."""
    async with Launcher(layout_for(setup, cluster, workload, options.timeout), restart=False) as launcher:
        urls = urls_of(launcher)
        result = await measure(urls, workload, setup.name, capacity=cluster.capacity, options=options, keep=keep)
    result.run.simulated_mean = Simulation(setup, cluster, workload).run().run.mean
    return result

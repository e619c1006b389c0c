"""Measuring a setup on a cluster of its own, started on this machine."""

import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from sizewise.config.clusterfile import Layout
from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.config.spec import Spec
from sizewise.deploy.launching.child import Surroundings
from sizewise.deploy.launching.launcher import Launcher
from sizewise.deploy.launching.member import FREE_PORT
from sizewise.dispatcher.policies import GUARDED
from sizewise.errors import UsageError
from sizewise.loadgen.live.client import measure
from sizewise.loadgen.live.request import CompareOptions
from sizewise.loadgen.notices import warn
from sizewise.loadgen.results import Measured
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload
from sizewise.runtime.machine import cores

_OWN = "sizewise_own"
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


def check_runnable(cluster: Cluster) -> None:
    if cluster.task == "pool":
        raise UsageError("--task pool is a model, for `sizewise simulate`; live workers take cpu or timer")
    if (wanted := cluster.workers + cluster.dispatchers) > (most := psutil.virtual_memory().total // _MEMORY):
        raise UsageError(
            f"--workers and --dispatchers make {wanted:,} processes, but this machine's memory holds at most "
            f"{most:,}; `sizewise simulate` takes larger clusters"
        )


def fits(cluster: Cluster, taken: float = 0.0) -> bool:
    """Whether this machine has the CPU for all the workers at once, beside the cores that are `taken`."""
    return cluster.task == "timer" or cluster.capacity + _OVERHEAD + taken <= cores() + 1e-9


def layout_for(setup: Setup, cluster: Cluster, workload: Workload, timeout: float = 600) -> Layout:
    """A cluster whose policies and schedulers know of the workload what they know in the simulator."""
    traffic = workload.traffic(cluster.capacity)
    policy_learns, scheduler_learns = setup.make_policy().learns, setup.make_scheduler().learns
    sizes = traffic.sizes.discretize().spec if policy_learns or scheduler_learns else None

    def dispatcher(index: int) -> DispatcherSettings:
        given: dict[str, Any] = {"policy": setup.policy, "seed": (workload.seed * 1000 + index) % 2**32}
        given |= {"fair_share": cluster.fair_share, "subset": cluster.subset}
        if policy_learns:
            values = traffic.values.discretize().spec
            given |= {"expect_sizes": sizes, "expect_values": values, "expect_rate": traffic.rate}
        # On a crowded machine a worker can be slow to answer, and it must not pass for lost.
        given |= {"timeout": 2 * timeout, "heartbeat_timeout": 30.0}
        return DispatcherSettings(expect_load=traffic.load, **given, **_EVERY_PROCESS)

    def worker(speed: float) -> WorkerSettings:
        given: dict[str, Any] = {"scheduler": setup.scheduler, "slots": cluster.slots, "task": cluster.task}
        given["fair_share"] = cluster.fair_share
        if scheduler_learns:
            given["expect_rate"] = traffic.rate * speed * cluster.slots / cluster.capacity
            if not traffic.sizes_by_slots:  # No flag can give those, but they can be learned.
                given["expect_sizes"] = sizes
        return WorkerSettings(speed=speed, expect_load=traffic.load, **given, **_EVERY_PROCESS)

    return Layout(tuple(map(dispatcher, range(cluster.dispatchers))), tuple(map(worker, cluster.speeds)))


def _serving(application: Mapping[str, str], setup: Setup, cluster: Cluster) -> Layout:
    """Nothing is known of the requests' sizes, so the cluster learns them as it would in production."""
    given: dict[str, Any] = {**_EVERY_PROCESS, "fair_share": cluster.fair_share}
    dispatcher = DispatcherSettings(policy=setup.policy, subset=cluster.subset, heartbeat_timeout=30.0, **given)
    worker = WorkerSettings(scheduler=setup.scheduler, slots=cluster.slots, **{**given, **application})
    return Layout((dispatcher,) * cluster.dispatchers, (worker,) * cluster.workers)


def urls_of(launcher: Launcher) -> list[str]:
    return [f"http://{each.addresses['listen']}" for each in launcher.dispatchers]


async def measure_setup(
    setup: Setup,
    cluster: Cluster,
    workload: Workload,
    options: CompareOptions = CompareOptions(),
    keep: Callable[[Measured], None] = lambda _: None,
) -> Measured:
    """Like `measure`. Unless the workers serve an application, `simulated_mean` is filled in afterwards."""
    application = options.application
    with _importable(setup) as (named, environment):
        layout = (
            _serving(application, named, cluster)
            if application
            else layout_for(named, cluster, workload, options.timeout)
        )
        patience: dict[str, Any] = {"heartbeat_timeout": 30 + 4 * (options.delay + options.report_delay)}
        layout = Layout(
            tuple(DispatcherSettings(**each.given | patience) for each in layout.dispatchers),
            tuple(WorkerSettings(**each.given | options.for_workers) for each in layout.workers),
        )
        async with Launcher(layout, restart=False, surroundings=Surroundings(environment, _pass_on)) as launcher:
            urls, capacity = urls_of(launcher), None if application else cluster.capacity
            result = await measure(urls, workload, setup.name, capacity=capacity, options=options, keep=keep)
    if not application:
        simulation = Simulation(setup, cluster, workload, delay=options.delay, report_delay=options.report_delay)
        result.run.simulated_mean = simulation.run(options.warmup).run.mean
    return result


def _pass_on(output: str) -> None:
    for line in output.splitlines():
        warn(line)


@contextmanager
def _importable(setup: Setup) -> Iterator[tuple[Setup, dict[str, str]]]:
    """The setup with specs by which other processes find its own classes, and the variables that they need."""
    if not (setup.own_policy or setup.own_scheduler):
        yield setup, {}
        return
    try:
        classes = cloudpickle.dumps((setup.own_policy, setup.own_scheduler))
    except (TypeError, pickle.PicklingError) as error:
        raise UsageError(f"{setup.name} cannot be sent to the cluster's processes: {error}") from None

    def renamed(text: str, own: type | None, name: str) -> str:
        old = Spec.parse(text).name.removeprefix(GUARDED)
        return text.replace(old, f"{_OWN}:{name}", 1) if own else text

    with tempfile.TemporaryDirectory(prefix="sizewise-") as folder:
        source = f"import pickle, sys\nsys.path += {sys.path!r}\nPolicy, Scheduler = pickle.loads({classes!r})\n"
        Path(folder, f"{_OWN}.py").write_text(source, encoding="utf-8")
        policy = renamed(setup.policy, setup.own_policy, "Policy")
        scheduler = renamed(setup.scheduler, setup.own_scheduler, "Scheduler")
        path = os.pathsep.join(filter(None, (folder, os.environ.get("PYTHONPATH"))))
        yield replace(setup, policy=policy, scheduler=scheduler), {"PYTHONPATH": path}

"""Subsets on real processes: 96 `timer` workers behind 16 dispatchers, at load 0.9.

    python -m benchmarks.balancing.many_dispatchers

Sizes are exponential, with a mean of 500 ms, so that 112 processes fit on two cores under either setting.
In the last part a worker or a dispatcher is killed at random every second. A client whose own dispatcher was
killed asks another, as it would behind DNS.
"""

import asyncio
import signal
import time
from collections import Counter
from random import Random

import aiohttp
import cyclopts

from benchmarks.balancing.overhead import cpu_seconds
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import rounded
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.distributions import make_distribution
from tests.integration.processes import Process, Processes


def dispatchers_for(started: Processes, workers: list[Process], count: int, *flags: str) -> list[Process]:
    named = [f"--worker={each.address}" for each in workers]
    return [started.spawn("dispatcher", *named, "--log-level=error", *flags).wait_ready() for _ in range(count)]


def messages(dispatchers: list[Process]) -> float:
    lines = (line for each in dispatchers for line in each.get("/metrics").splitlines())
    return sum(float(line.split()[1]) for line in lines if line.startswith("sizewise_link_messages_total"))


def loaded(name: str, dispatchers: list[Process], workload: Workload) -> Row:
    told, used = messages(dispatchers), sum(cpu_seconds(each.pid) for each in dispatchers)
    run = run_live(measure([each.url for each in dispatchers], workload, name)).run
    used = sum(cpu_seconds(each.pid) for each in dispatchers) - used
    figures = {"mean_ms": 1e3 * run.mean, "cpu_us": 1e6 * used / run.jobs, "errors": run.errors}
    return {"setup": name, **figures, "messages": (messages(dispatchers) - told) / run.jobs}


async def killing(dispatchers: list[Process], workers: list[Process], workload: Workload) -> Counter[int]:
    rng, start, killed, tasks = Random(1), time.monotonic(), set(), []

    async def ask(size: float, dispatcher: Process) -> int:
        try:
            async with session.get(dispatcher.url, headers={"Job-Size": f"{size:.6f}"}) as response:
                return response.status
        except aiohttp.ClientError:
            return await ask(size, rng.choice(dispatchers)) if dispatcher in killed else 0

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        for job, _ in workload.arrivals():
            await asyncio.sleep(start + job.arrival - time.monotonic())
            tasks.append(asyncio.create_task(ask(job.size, rng.choice(dispatchers))))
            if job.arrival > len(killed) + 1:
                tier = rng.choice([dispatchers, workers, workers])
                killed.add(victim := tier.pop(rng.randrange(len(tier))))
                victim.signal(signal.SIGKILL)
        return Counter(await asyncio.gather(*tasks))


def main(*, workers: int = 96, dispatchers: int = 16, seconds: float = 15, json: bool = False) -> None:
    cluster = Cluster(dispatchers=dispatchers, workers=workers, task="timer")
    busy, lighter = WorkloadOptions(sizes=make_distribution("exp:mean=500ms"), load=(0.9, 0.7)).workloads(
        cluster, duration=seconds
    )
    simulated = 1e3 * Simulation(Setup.parse("default"), cluster, busy).run().run.mean
    with Processes() as started:
        pool = [each for _ in range(workers // 8) for each in started.workers(8, "--task=timer")]
        with Processes() as others:
            everyone = loaded("--subset all", dispatchers_for(others, pool, dispatchers, "--subset=all"), busy)
        ours = loaded("default", fronts := dispatchers_for(started, pool, dispatchers), busy)
        statuses = asyncio.run(killing(fronts, pool, lighter))
    checks = [
        Check("the mean's distance from the simulator's", round(abs(ours["mean_ms"] / simulated - 1), 3), 0.1),
        Check("CPU for a request ÷ that under --subset all", round(ours["cpu_us"] / everyone["cpu_us"], 2), 0.5),
        Check(f"requests lost, of {statuses.total()}, while killing", statuses.total() - statuses[200]),
    ]
    conclude({"setups": [rounded(ours), rounded(everyone)]}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)

"""Sizewise on six hosts, over a network that delays, loses and cuts packets.

    python -m benchmarks.hosts [means] [faults] [flood]

Two dispatchers and four one-slot workers serve a Flask application. Requests need 10 ms (70%), 40 ms (25%) or
300 ms (5%), and say so. With `--work cpu` they compute, and the load is what this machine's cores allow. With
`--work wall` they sleep in steps, and the load is 0.8.

means
    The mean response time beside HAProxy's on the same hosts and workers, and beside the simulator's.
faults
    With 1 ms of delay and 1% of packets lost, links are cut one way and both ways, and hosts lose power and return.
    Every request must get one answer, no POST may run twice, and every count must return to zero.
flood
    32 closed-loop clients of one tenant ask for 4 ms each, while another tenant asks for 100 ms at a time.
"""

import asyncio
import itertools
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path
from random import Random
from typing import Literal

import aiohttp
import cyclopts

from benchmarks.hosts.network import CLIENT, FLOODER, isolate
from benchmarks.hosts.site import DISPATCHERS, WORKERS, Site
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import CORES, rounded
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution

SIZES = make_distribution("discrete:sizes=10ms,40ms,300ms,weights=70,25,5")
URLS = [f"http://{address}:8080" for address in DISPATCHERS]
Outcome = tuple[list[Row], list[Check]]


def means(site: Site, work: str, load: float, seconds: float) -> Outcome:
    cluster = Cluster(dispatchers=len(DISPATCHERS), workers=len(WORKERS), task="pool" if work == "cpu" else "timer")
    [workload], rows, errors = (
        WorkloadOptions(sizes=SIZES, load=(load,), duration=seconds).workloads(cluster),
        [],
        0,
    )
    for delay, loss in (0.001, 0), (0.02, 0), (0.001, 0.01), (0.02, 0.01):
        site.network.change(delay=delay, loss=loss)
        ours = run_live(measure(URLS, workload, "Sizewise")).run
        with site.haproxy() as urls:
            theirs = run_live(measure(urls, workload, "HAProxy")).run
        simulated = Simulation(Setup.parse("default"), cluster, workload, delay=delay).run().run
        figures = {"sizewise_ms": ours.mean, "haproxy_ms": theirs.mean, "simulated_ms": simulated.mean}
        figures |= {"sizewise_p99_ms": ours.p99, "haproxy_p99_ms": theirs.p99}
        rows.append(rounded({"delay_ms": 1e3 * delay, "loss": loss, **{k: 1e3 * x for k, x in figures.items()}}))
        errors += ours.errors
    return rows, [Check("requests that failed", errors)]


def session(source: str) -> aiohttp.ClientSession:
    """A connection for each request, so that the client sends nothing twice."""
    connector = aiohttp.TCPConnector(limit=0, force_close=True, local_addr=(source, 0))
    return aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(30))


async def misfortunes(site: Site, urls: list[str], cancel: dict[str, set[asyncio.Task]]) -> None:
    (d1, d2), (w1, w2, w3, w4) = DISPATCHERS, WORKERS
    isolated = [pair for each in DISPATCHERS for pair in ((each, w3), (w3, each))]
    for cuts in [(d1, w1)], [(w2, d2)], [(d1, w4), (w4, d1)], isolated:
        for now_cut, lasting in (cuts, 6), ((), 2):
            site.network.change(cuts=frozenset(now_cut))
            await asyncio.sleep(lasting)
    for address, back_as, after in (w1, w1, 0), (w2, w2, 4), (w4, "10.9.0.25", 4):
        await asyncio.to_thread(site.power_off, address)
        await asyncio.sleep(after)
        await asyncio.to_thread(site.start_worker, back_as)
        await asyncio.sleep(3)
    urls.remove(URLS[0])
    await asyncio.to_thread(site.power_off, d1)
    for task in cancel[URLS[0]]:  # Their dispatcher has lost power, so nobody can answer them.
        task.cancel()
    await asyncio.sleep(6)
    await asyncio.to_thread(site.start_dispatcher, d1)
    urls.append(URLS[0])
    await asyncio.sleep(2)


async def faults(site: Site, load: float) -> Outcome:
    rng, urls, answers, slowest = Random(1), list(URLS), Counter[str](), 0.0
    tasks: dict[str, set[asyncio.Task]] = {url: set() for url in URLS}
    succeeded: set[str] = set()

    async def ask(client: aiohttp.ClientSession, url: str, method: str, number: str) -> None:
        nonlocal slowest
        began, outcome = time.monotonic(), "lost with its dispatcher"
        try:
            headers = {"Job-Size": str(SIZES.sample(rng))}
            async with client.request(method, url, params={"n": number}, headers=headers) as response:
                wrong = response.ok and await response.text() != number
                outcome = "wrong" if wrong else f"{method} {response.status}"
        except (aiohttp.ClientError, TimeoutError):
            outcome = "unanswered"
        finally:
            answers[outcome] += 1
            succeeded.update([number] * (outcome == "POST 200"))
            slowest = max(slowest, time.monotonic() - began)

    site.network.change(delay=0.001, loss=0.01)
    async with session(CLIENT) as client:
        events, numbers = asyncio.create_task(misfortunes(site, urls, tasks)), map(str, itertools.count())
        while not events.done():
            await asyncio.sleep(rng.expovariate(0.7 * load * len(WORKERS) / SIZES.mean))
            url = rng.choice(urls)
            tasks[url].add(asyncio.create_task(ask(client, url, rng.choice(["GET", "POST"]), next(numbers))))
        await events
        await asyncio.wait(set().union(*tasks.values()))
    begun, unsettled = Counter(site.ledger.read_text().split()), site.unsettled()
    allowed = "GET 200", "POST 200", "POST 502", "lost with its dispatcher"
    checks = [
        Check("requests with no answer or a wrong one", sum(n for key, n in answers.items() if key not in allowed)),
        Check("POSTs that ran twice", sum(count > 1 for count in begun.values())),
        Check("POSTs that succeeded but never ran", len(succeeded - begun.keys())),
        Check(f"counts that did not return to zero {' '.join(unsettled)}".strip(), len(unsettled)),
    ]
    return [{**dict(sorted(answers.items())), "slowest_s": round(slowest, 1)}], checks


async def flood(site: Site, seconds: float) -> Outcome:
    async def keep_asking(client: aiohttp.ClientSession, size: str, times: list[float], first: int = 0) -> None:
        for turn in itertools.count(first):
            began = time.monotonic()
            async with client.get(URLS[turn % 2], headers={"Job-Size": size}, raise_for_status=True) as response:
                await response.read()
            times.append(time.monotonic() - began)

    async def during(period: float, *clients: object) -> None:
        done, running = await asyncio.wait(list(map(asyncio.create_task, clients)), timeout=period)
        for task in running:
            task.cancel()
        await asyncio.gather(*done, asyncio.wait(running))

    site.network.change(delay=0.001, loss=0)
    idle, flooded, theirs = [], [], []
    connector = aiohttp.TCPConnector(local_addr=(FLOODER, 0))
    async with session(CLIENT) as other, aiohttp.ClientSession(connector=connector) as flooder:
        await during(2, keep_asking(other, "0.1", idle))
        floods = (keep_asking(flooder, "0.004", theirs, first) for first in range(32))
        await during(seconds, keep_asking(other, "0.1", flooded), *floods)
    alone, beside = statistics.median(idle), statistics.median(flooded)
    row = {"idle_ms": 1e3 * alone, "flooded_ms": 1e3 * beside, "flood_per_second": len(theirs) / seconds}
    # With two tenants, the guarantee is a quarter of the slot that the request runs in.
    return [rounded(row)], [Check("the other tenant's median, flooded ÷ idle", round(beside / alone, 2), 4)]


def main(
    *parts: Literal["means", "faults", "flood"],
    work: Literal["cpu", "wall"] = "cpu",
    seconds: float = 15,
    json: bool = False,
) -> None:
    isolate("benchmarks.hosts")
    load, tables, checks = 0.8 if work == "wall" else min(0.8, 0.55 * CORES / len(WORKERS)), {}, []
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder), work) as site:
        runs = {
            "means": lambda: means(site, work, load, seconds),
            "flood": lambda: asyncio.run(flood(site, seconds)),
            "faults": lambda: asyncio.run(faults(site, load)),
        }
        for part in parts or runs:
            if unsettled := site.unsettled():
                raise SystemExit(f"before {part}: {'; '.join(unsettled)}")
            tables[part], more = runs[part]()
            checks += more
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)

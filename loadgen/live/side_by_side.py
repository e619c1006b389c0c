"""`demo --watch`: two live clusters that get the same arrivals, and the controls of their page."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from random import Random

import aiohttp

from sizewise.config.clusterfile import Layout
from sizewise.config.units import format_time
from sizewise.deploy.launching.launcher import Launcher
from sizewise.deploy.launching.member import FREE_PORT
from sizewise.deploy.watch.cluster import ClusterView, Json
from sizewise.errors import UsageError, quoted
from sizewise.loadgen.live.local_cluster import layout_for, urls_of
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job

CLUSTER = Cluster(dispatchers=2, workers=4, task="timer")
SETUPS = (
    *("lwl/srpt", "guarded-lwl/srpt", "default", "jsq/srpt", "jsq/ps", "jiq/srpt", "jiq/ps"),
    *("random/srpt", "guarded-random/srpt", "round-robin/fcfs"),
)
LOADS = "0.5", "0.7", "0.8", "0.9", "0.95"
SMALL = make_distribution("uniform:min=10ms,max=50ms")
GIANT, GIANT_EVERY = 5.0, 20.0
_MOST_OPEN = 2000


def arrivals(load: float, seed: int) -> Iterator[Job]:
    """Giants come by the clock. At random times, half a minute might have none, and would then show nothing."""
    rng, now, next_giant = Random(seed), 0.0, 1.0
    rate = (load * CLUSTER.capacity - GIANT / GIANT_EVERY) / SMALL.mean
    for number in itertools.count():
        now += rng.expovariate(rate)
        size = SMALL.sample(rng)
        if now > next_giant:
            size, next_giant = GIANT, next_giant + GIANT_EVERY
        yield Job(number, size, now, work=size)


class _Side:
    def __init__(self, name: str, launcher: Launcher, session: aiohttp.ClientSession) -> None:
        self.name, self._urls, self._session = name, urls_of(launcher), session
        self.view = ClusterView(lambda: [each.addresses["admin"] for each in launcher.dispatchers])
        self.open: dict[asyncio.Task[None], float] = {}
        self._jobs, self._seconds = 0, 0.0
        self.failed = 0

    def send(self, job: Job) -> None:
        self.open[task := asyncio.create_task(self._ask(job))] = time.monotonic()
        self._jobs += 1
        task.add_done_callback(self._ended)

    async def _ask(self, job: Job) -> None:
        try:
            url, headers = self._urls[job.id % len(self._urls)], {"Job-Size": f"{job.size:.6f}"}
            async with self._session.get(url, headers=headers, raise_for_status=True) as response:
                await response.read()
        except aiohttp.ClientError:
            self.failed += 1

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._seconds += time.monotonic() - self.open.pop(task)

    def mean(self, now: float) -> float:
        """A job that is still open counts with its time so far, or a side that held giants back would gain."""
        return (self._seconds + sum(now - since for since in self.open.values())) / (self._jobs or 1)


class SideBySide:
    def __init__(self, seed: int) -> None:
        self._seed, self._chosen = seed, {"left": SETUPS[0], "right": SETUPS[1], "load": "0.9"}
        self._sides: list[_Side] = []
        self._changed, self._began = asyncio.Event(), 0.0

    async def run(self) -> None:
        """Each change starts both clusters afresh, so that they always have had the same jobs."""
        while True:
            self._changed.clear()
            async with contextlib.AsyncExitStack() as stack:
                names, load = (self._chosen["left"], self._chosen["right"]), float(self._chosen["load"])
                launchers = [await stack.enter_async_context(Launcher(_layout(name, load))) for name in names]
                unlimited = aiohttp.ClientSession(
                    connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout()
                )
                session = await stack.enter_async_context(unlimited)
                self._sides = [_Side(*each, session) for each in zip(names, launchers, strict=True)]
                stack.callback(self._stop)
                await self._send(arrivals(load, self._seed))

    async def _send(self, jobs: Iterator[Job]) -> None:
        self._began = time.monotonic()
        while not self._changed.is_set():
            await asyncio.sleep(self._began + (job := next(jobs)).arrival - time.monotonic())
            self._send_to_both(job)

    def _send_to_both(self, job: Job) -> None:
        for side in self._sides if all(len(each.open) < _MOST_OPEN for each in self._sides) else ():
            side.send(job)

    def _stop(self) -> None:
        for side in self._sides:
            for task in side.open:
                task.cancel()
        self._sides = []

    async def control(self, change: Json) -> None:
        offered = {"left": SETUPS, "right": SETUPS, "load": LOADS, "giant": (True,)}
        for key, value in change.items():
            if value not in offered.get(key, ()):
                raise UsageError(f"the demo does not offer {quoted(value)} for {quoted(key)}")
        if change.pop("giant", False):
            self._send_to_both(Job(0, GIANT))
        if change:
            self._chosen |= change
            self._changed.set()

    async def look(self, session: aiohttp.ClientSession) -> Json:
        clusters = [{"title": side.name, **await side.view.look(session)} for side in list(self._sides)]
        workload = (
            f"Both sides get the same jobs at the same times, on {CLUSTER.workers} workers that only hold a slot. "
            f"Small jobs of 10 to 50 ms come at random, and a giant of {GIANT:g} s comes every {GIANT_EVERY:g} s. "
            "Least-work-left sends nothing to a worker that has a giant, so small jobs pile up at the others. "
            "Guardrails keeps sending that worker its share of them, and they preempt the giant."
        )
        offered = {"setups": SETUPS, "loads": LOADS, "chosen": self._chosen, "giant": GIANT, "workload": workload}
        means = [side.mean(time.monotonic()) for side in self._sides]
        return {"clusters": clusters, "demo": {**offered, "means": means, "verdict": self._verdict(means)}}

    def _verdict(self, means: list[float]) -> str:
        if not (means and all(means)):
            return "The clusters are starting."
        if any(side.failed for side in self._sides):
            return "Requests have failed, so the two sides cannot be compared."
        left, right = map(format_time, means)
        change = f"{abs(means[1] / means[0] - 1):.0%} {'less' if means[1] < means[0] else 'more'}"
        so_far = f"Mean response time over {time.monotonic() - self._began:.0f} s"
        return f"{so_far}: {left} on the left, and {right} on the right, which is {change}."


def _layout(name: str, load: float) -> Layout:
    workload = Workload(classes=(JobClass(1.0, 1, SMALL),), rate=load * CLUSTER.capacity / SMALL.mean)
    layout = layout_for(Setup.parse(name), CLUSTER, workload)
    return replace(
        layout,
        dispatchers=tuple(type(each)(**each.given, admin=FREE_PORT) for each in layout.dispatchers),
        workers=tuple(type(each)(**each.given, admin=FREE_PORT) for each in layout.workers),
    )

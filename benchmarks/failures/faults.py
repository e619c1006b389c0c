"""Every request gets its one answer while workers are killed, frozen, restarted and drained at random.

Run `python -m benchmarks.failures.faults [-- DISPATCHER-FLAG…]`; with `-- --retries=0` it must fail. The seed fixes
the requests, and the order and length of the faults. The workers run `timer` jobs, which are all safe to repeat,
and one worker is always left up. So no request has an excuse to fail.
"""

import asyncio
import re
import signal
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from random import Random

import cyclopts
import uvloop

from benchmarks.support.checks import Check, conclude
from loadgen.live.doubts import describe_status
from sizewise.config.address import LOOPBACK, Address
from sizewise.config.setting_types import Count, Duration, Integer, Positive
from sizewise.runtime.process import allow_many_files
from tests.integration.processes import Process, Processes

FAULTS = "kill", "freeze", "restart", "drain"
WORKER = "--task=timer", "--slots=4"
LOAD = 0.3
"""With every worker up."""
LONGEST_OUTAGE = 3.0
"""Seconds: twice the heartbeat timeout, so that some freezes are noticed and some are not."""
PATIENCE = 30.0
RIGHT = "the right result"


class Client:
    """Open-loop, and never retries. It keeps every connection to the end, so that no second answer goes unseen."""

    def __init__(self, address: str) -> None:
        self._address = Address.parse(address)
        self._idle: deque[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = deque()

    async def ask(self, microseconds: int) -> str:
        """How a job of that size ends. The service time in an answer shows which request it belongs to."""
        try:
            async with asyncio.timeout(PATIENCE):
                head, body = await self.exchange(
                    b"GET / HTTP/1.1\r\nHost: x\r\nJob-Size: %dus\r\n\r\n" % microseconds
                )
        except (OSError, EOFError) as error:
            return f"no answer: {type(error).__name__}"
        if (status := int(head.split()[1])) != 200:
            return describe_status(status, body)
        return RIGHT if b"service;dur=%.3f\r\n" % (microseconds / 1e3) in head else "another request's result"

    async def close(self) -> int:
        """Returns how many answers were left over on the connections."""
        surplus = 0
        for reader, writer in self._idle:
            writer.write(b"OPTIONS * HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
            surplus += len(re.findall(rb"HTTP/1.1 (?!204)", await asyncio.wait_for(reader.read(), PATIENCE)))
            writer.close()
        return surplus

    async def exchange(self, request: bytes) -> tuple[bytes, bytes]:
        if self._idle:
            reader, writer = self._idle.popleft()
        else:
            reader, writer = await asyncio.open_connection(self._address.host, self._address.port)
        writer.write(request)
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.partition(b"Content-Length:")[2].split()[0]))
        if b"Connection: close" in head:
            writer.close()
        else:
            self._idle.append((reader, writer))
        return head, body


async def send(
    clients: Sequence[Client], requests: int, rate: float, mean_size: float, rng: Random
) -> Counter[str]:
    endings = Counter[str]()

    async def ask(client: Client, microseconds: int) -> None:
        ending = await client.ask(microseconds)
        endings[ending] += 1

    due = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for _ in range(requests):
            due += rng.expovariate(rate)
            await asyncio.sleep(due - time.monotonic())
            group.create_task(ask(rng.choice(clients), round(rng.expovariate(1e-6 / mean_size))))
    return endings


async def comes_true(condition: Callable[[], bool]) -> bool:
    """The condition may block."""
    deadline = time.monotonic() + PATIENCE
    while not (result := await asyncio.to_thread(condition)) and time.monotonic() < deadline:
        await asyncio.sleep(0.1)
    return result


class Cluster:
    def __init__(self, started: Processes, workers: int, dispatchers: int, flags: Sequence[str]) -> None:
        self._started = started
        spawned = [started.spawn("worker", *WORKER, listen=self._reserve_port()) for _ in range(workers)]
        self.workers = {each.wait_ready().address: each for each in spawned}
        self.dispatchers = [started.dispatcher(self.workers, *flags) for _ in range(dispatchers)]
        self.faults = Counter(dict.fromkeys(FAULTS, 0))
        self.bad_exits = self.never_rejoined = 0

    async def inflict(self, fault: str, name: str, outage: float) -> None:
        """Returns when every dispatcher uses the worker again."""
        worker = self.workers[name]
        self.faults[fault] += 1
        if fault == "freeze":
            worker.signal(signal.SIGSTOP)
            await asyncio.sleep(outage)
            worker.signal(signal.SIGCONT)
        else:
            worker.signal({"kill": signal.SIGKILL, "restart": signal.SIGINT, "drain": signal.SIGTERM}[fault])
            status = await asyncio.to_thread(worker.popen.wait, 2 * PATIENCE)
            if fault == "kill":
                await asyncio.sleep(outage)
            elif status or (fault == "drain" and "jobs unfinished" in worker.log):
                self.bad_exits += 1
            self.workers[name] = self._started.spawn("worker", *WORKER, listen=name)
            await asyncio.to_thread(self.workers[name].wait_ready)
        if not await comes_true(lambda: self._is_up(name)):
            self.never_rejoined += 1

    def in_flight(self) -> int:
        """The sum of every count that a dispatcher or a worker keeps."""
        counts = [worker.status()["jobs"] for worker in self.workers.values()]
        for status in map(Process.status, self.dispatchers):
            counts += [status[key] for key in ("jobs", "held_jobs", "queued_bytes")]
            counts += [view[key] for view in status["workers"] for key in ("jobs", "in_flight")]
        return sum(map(abs, counts))

    def _is_up(self, name: str) -> bool:
        views = (view for dispatcher in self.dispatchers for view in dispatcher.status()["workers"])
        linked = self.workers[name].status()["dispatchers"] == len(self.dispatchers)
        return linked and all(view["state"] == "up" for view in views if view["name"] == name)

    def _reserve_port(self) -> int:
        """A worker can listen on it, but the kernel hands it to nobody else while that worker is down."""
        holder = self._started.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        return holder.getsockname()[1]


def shuffled_faults(rng: Random) -> Iterator[str]:
    """In rounds of one of each kind, so that even a short run has them all."""
    while True:
        yield from rng.sample(FAULTS, len(FAULTS))


async def torment(cluster: Cluster, traffic: asyncio.Task[Counter[str]], gap: float, rng: Random) -> None:
    """Start faults for as long as the traffic lasts. They overlap, but never take the last worker."""
    hurt: dict[asyncio.Task[None], str] = {}
    async with asyncio.TaskGroup() as group:
        for fault in shuffled_faults(rng):
            await asyncio.sleep(rng.uniform(0, 2 * gap))
            while len(hurt) >= len(cluster.workers) - 1:
                await asyncio.sleep(0.01)
            if traffic.done():
                return
            names = rng.sample(list(cluster.workers), len(cluster.workers))
            name = next(name for name in names if name not in hurt.values())
            task = group.create_task(cluster.inflict(fault, name, rng.uniform(0, LONGEST_OUTAGE)))
            hurt[task] = name
            task.add_done_callback(hurt.pop)


async def run(cluster: Cluster, requests: int, rate: float, gap: float, seed: int) -> tuple[Counter[str], int]:
    """How the requests ended, and how many answers came besides."""
    clients = [Client(dispatcher.address) for dispatcher in cluster.dispatchers]
    mean_size = LOAD * sum(worker.status()["slots"] for worker in cluster.workers.values()) / rate
    traffic = asyncio.create_task(send(clients, requests, rate, mean_size, Random(f"{seed}/requests")))
    await torment(cluster, traffic, gap, Random(f"{seed}/faults"))
    surplus = sum([await client.close() for client in clients])
    await comes_true(lambda: not cluster.in_flight())
    return await traffic, surplus


def main(
    *flags: str,
    requests: Count = 100_000,
    rate: Positive = 1500.0,
    gap: Duration = 0.8,
    workers: Count = 5,
    dispatchers: Count = 2,
    seed: Integer = 1,
    json: bool = False,
) -> None:
    """Send `rate` requests a second, and start a fault every `gap` on average. `flags` go to the dispatchers."""
    if workers < 2:
        raise SystemExit("--workers takes 2 or more, since one is always left up")
    allow_many_files()
    with Processes() as started:
        cluster = Cluster(started, workers, dispatchers, flags)
        endings, surplus = uvloop.run(run(cluster, requests, rate, gap, seed))
        statuses = [dispatcher.status() for dispatcher in cluster.dispatchers]
        counted = sum(sum(status["requests"].values()) for status in statuses)
        checks = [
            Check("requests without their right result", requests - endings[RIGHT]),
            Check("answers to no request", surplus),
            Check("requests that the dispatchers miscounted", abs(counted - requests)),
            Check("in-flight counts at the end", cluster.in_flight()),
            Check("workers that did not stop cleanly", cluster.bad_exits),
            Check("workers that were not taken back", cluster.never_rejoined),
            Check("tracebacks in the logs", sum(process.log.count("Traceback") for process in started.all)),
            Check("kinds of fault that never came", sum(not count for count in cluster.faults.values())),
        ]
    retries = sum(status["retries"] for status in statuses)
    tables = {
        "run": [{"requests": requests, "seed": seed, **cluster.faults, "jobs_sent_again": retries}],
        "endings": [{"ending": ending, "requests": count} for ending, count in endings.most_common()],
    }
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)

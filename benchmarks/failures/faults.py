"""Every request gets its one answer while servers are killed, frozen, restarted, drained and reloaded at random.

Run `python -m benchmarks.failures.faults [-- DISPATCHER-FLAG…]`; with `-- --retries=0` it must fail. The requests
are split over four fleets in turn: `timer` workers, HTTP backends, a WSGI application and an ASGI one. Where git
has it, one worker of the first and of the third is of release 0.1. The seed fixes the requests, and the order and
length of the faults. Every request is safe to repeat, and one server is always left up. So none has an excuse to
fail. With each fault, two clients also break off large uploads, which must leave nothing behind.
"""

import asyncio
import re
import signal
import socket
import tempfile
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

import cyclopts
import uvloop

from benchmarks.failures.soak import SLACK_MB, Usage, break_off_uploads, usage
from benchmarks.support.checks import Check, Row, conclude
from sizewise.config.address import LOOPBACK, Address
from sizewise.config.setting_types import Count, Duration, Integer, Positive
from sizewise.loadgen.live.doubts import describe_status
from sizewise.runtime.process import allow_many_files
from tests.integration.processes import Process, Processes
from tests.promises.released import unpack

FAULTS = "kill", "freeze", "restart", "drain", "reload"
APPS = Path(__file__).parent


@dataclass(frozen=True)
class Fleet:
    flags: tuple[str, ...]
    share: float
    """Of the requests."""
    pace: float = 1.0
    """Of the rate."""
    released: bool = False


TIMERS = "--task=timer", "--slots=4"
FLEETS = {
    "timer": Fleet(TIMERS, 0.72, released=True),
    "backends": Fleet(TIMERS, 0.2),
    "wsgi": Fleet(("--wsgi=echo:wsgi", "--processes=4"), 0.05, 0.4, released=True),
    "asgi": Fleet(("--asgi=echo:asgi", "--processes=2"), 0.03, 0.3),
}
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
        """How a job of that size ends. An answer's service time or its body shows which request it belongs to."""
        try:
            async with asyncio.timeout(PATIENCE):
                head, body = await self.exchange(
                    b"GET /%d HTTP/1.1\r\nHost: x\r\nJob-Size: %dus\r\n\r\n" % ((microseconds,) * 2)
                )
        except (OSError, EOFError) as error:
            return f"no answer: {type(error).__name__}"
        if (status := int(head.split()[1])) != 200:
            return describe_status(status, body)
        right = b"service;dur=%.3f\r\n" % (microseconds / 1e3) in head or body == b"/%d" % microseconds
        return RIGHT if right else "another request's result"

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
    def __init__(self, started: Processes, kind: str, workers: int, dispatchers: int, flags: Sequence[str]) -> None:
        self._started, self._fleet, self._backends = started, FLEETS[kind], kind == "backends"
        names = [f"{LOOPBACK}:{self._reserve_port()}" for _ in range(workers)]
        release = self._fleet.released and unpack("1fd9b6e", started.enter_context(tempfile.TemporaryDirectory()))
        self.released = {names[0]: release} if release else {}
        self.workers = {name: self._spawn(name) for name in names}
        for each in self.workers.values():
            each.wait_ready()
        named = [f"--{'backend' if self._backends else 'worker'}={name}" for name in names]
        self.dispatchers = [started.dispatcher([], *named, *flags) for _ in range(dispatchers)]
        self.faults = Counter(dict.fromkeys(FAULTS, 0))
        self.bad_exits = self.never_rejoined = self.broken_off = 0

    def _spawn(self, name: str) -> Process:
        flags, listen = ([f"--http={name}"], 0) if self._backends else ([], name)
        return self._started.spawn(
            "worker", *self._fleet.flags, *flags, listen=listen, cwd=APPS, env=self.released.get(name)
        )

    async def inflict(self, fault: str, name: str, outage: float) -> None:
        """Returns when every dispatcher uses the worker again."""
        worker = self.workers[name]
        self.faults[fault] += 1
        uploads = await asyncio.to_thread(break_off_uploads, self.dispatchers[0].address)
        self.broken_off += uploads
        if fault == "reload":
            worker.signal(signal.SIGHUP)
            if name not in self.released:
                await asyncio.to_thread(worker.wait_ready)
        elif fault == "freeze":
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
            self.workers[name] = self._spawn(name)
            await asyncio.to_thread(self.workers[name].wait_ready)
        if not await comes_true(lambda: self._is_up(name)):
            self.never_rejoined += 1

    def in_flight(self) -> int:
        """The sum of every count that a dispatcher or a worker keeps."""
        counts = [worker.status()["jobs"] for worker in self.workers.values()]
        for status in map(Process.status, self.dispatchers):
            counts += [status[key] for key in ("jobs", "held_jobs", "queued_bytes", "spooled_bytes")]
            counts += [view[key] for view in status["workers"] for key in ("jobs", "in_flight")]
        return sum(map(abs, counts))

    def _is_up(self, name: str) -> bool:
        views = (view for dispatcher in self.dispatchers for view in dispatcher.status()["workers"])
        linked = self._backends or self.workers[name].status()["dispatchers"] == len(self.dispatchers)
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


async def run(
    cluster: Cluster, requests: int, rate: float, gap: float, seed: int
) -> tuple[Counter[str], int, list[list[Usage]]]:
    """How the requests ended, how many answers came besides, and the dispatchers' usage after each half."""
    mean_size = LOAD * sum(worker.status()["slots"] for worker in cluster.workers.values()) / rate
    endings, surplus, usages = Counter[str](), 0, []
    for half, count in enumerate((requests // 2, requests - requests // 2)):
        clients = [Client(dispatcher.address) for dispatcher in cluster.dispatchers]
        traffic = asyncio.create_task(send(clients, count, rate, mean_size, Random(f"{seed}/{half}/requests")))
        await torment(cluster, traffic, gap, Random(f"{seed}/{half}/faults"))
        surplus += sum([await client.close() for client in clients])
        await comes_true(lambda: not cluster.in_flight())
        endings += await traffic
        await asyncio.sleep(2)  # Idle connections to backends close.
        usages.append([await asyncio.to_thread(usage, each) for each in cluster.dispatchers])
    return endings, surplus, usages


def run_fleet(
    kind: str,
    flags: Sequence[str],
    requests: int,
    rate: float,
    gap: float,
    workers: int,
    dispatchers: int,
    seed: int,
) -> tuple[Row, Counter[str], dict[str, int]]:
    """Its row, how the requests ended, and the counts that must be 0."""
    with Processes() as started:
        cluster = Cluster(started, kind, workers, dispatchers, flags)
        endings, surplus, (midway, end) = uvloop.run(run(cluster, requests, rate, gap, seed))
        statuses = [dispatcher.status() for dispatcher in cluster.dispatchers]
        wrongs = {
            "requests without their right result": requests - endings[RIGHT],
            "answers to no request": surplus,
            "requests that the dispatchers miscounted": abs(
                sum(sum(s["requests"].values()) for s in statuses) - requests - cluster.broken_off
            ),
            "in-flight counts at the end": cluster.in_flight(),
            "workers that did not stop cleanly": cluster.bad_exits,
            "workers that were not taken back": cluster.never_rejoined,
            "tracebacks in the logs": sum(process.log.count("Traceback") for process in started.all),
            "open files gained": max(
                max(after.files - before.files, 0) for before, after in zip(midway, end, strict=True)
            ),
        }
    gained = round(max(after.megabytes - before.megabytes for before, after in zip(midway, end, strict=True)), 1)
    retries = sum(status["retries"] for status in statuses)
    return (
        {
            "fleet": kind,
            "requests": requests,
            **cluster.faults,
            "jobs_sent_again": retries,
            "second_half_mb": gained,
        },
        endings,
        wrongs,
    )


def main(
    *flags: str,
    fleets: tuple[str, ...] = tuple(FLEETS),
    requests: Count = 1_000_000,
    rate: Positive = 2500.0,
    gap: Duration = 2.0,
    workers: Count = 5,
    dispatchers: Count = 2,
    seed: Integer = 1,
    json: bool = False,
) -> None:
    """Send `rate` requests a second, and start a fault every `gap` on average. `flags` go to the dispatchers."""
    if workers < 2:
        raise SystemExit("--workers takes 2 or more, since one is always left up")
    allow_many_files()
    rows, endings, wrongs, whole = [], Counter[str](), Counter[str](), sum(FLEETS[kind].share for kind in fleets)
    for kind in fleets:
        count, pace = round(requests * FLEETS[kind].share / whole), FLEETS[kind].pace
        row, ended, wrong = run_fleet(kind, flags, count, rate * pace, gap, workers, dispatchers, seed)
        rows.append(row)
        endings.update(ended)
        wrongs.update(wrong)
    checks = [
        *(Check(what, count) for what, count in wrongs.items()),
        Check("kinds of fault that a fleet never had", sum(not row[fault] for row in rows for fault in FAULTS)),
        Check("most memory gained in a second half, MB", max(row["second_half_mb"] for row in rows), SLACK_MB),
    ]
    tables = {"run": rows, "endings": [{"ending": ending, "requests": n} for ending, n in endings.most_common()]}
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)

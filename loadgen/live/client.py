"""The open-loop client: each job is sent at its arrival time, whatever has become of those before it.

Times count from the scheduled arrival. So a slow server cannot hold the load back, and a late send or a slow
connect shows in the response time and is never hidden by it.
"""

import asyncio
import contextlib
import fcntl
import gc
import os
import re
import sys
import time
from array import array
from collections import Counter, OrderedDict
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from sizewise.config.units import format_time
from sizewise.errors import SizewiseError
from sizewise.http.client import Call, Origin
from sizewise.http.exchange import HeaderList
from sizewise.loadgen.live.doubts import CpuMeter, describe_status, doubts
from sizewise.loadgen.live.request import RequestOptions, read_served, tenant_lines, write_head
from sizewise.loadgen.live.routes import by_route
from sizewise.loadgen.notices import progress
from sizewise.loadgen.results import Measured, Records
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.job import FLOOD, Job
from sizewise.runtime.clock import fine_loop
from sizewise.runtime.process import allow_many_files
from sizewise.wire.credentials import client_tls

T = TypeVar("T")

_GREETING = 5.0
"""Seconds that a server has to show that it is there."""
_AFTER_ERROR = 0.01
"""Seconds for which a flood's client waits after an error."""
_BURST = 64
"""A generator that has fallen behind sends this many jobs, and then reads responses before it goes on."""


def run_live(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, with timers fine enough for `measure`. Ctrl-C cancels it, and waits for it to unwind.

    It runs in a thread of its own, since the caller's may have an event loop already, as a notebook's does.
    """
    loop = fine_loop()
    task = loop.create_task(main)

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(asyncio.wait([task]))

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run)
        try:
            running.result()
        except KeyboardInterrupt:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(task.cancel)
            raise
    return task.result()


async def measure(
    urls: Sequence[str],
    workload: Workload,
    name: str,
    *,
    capacity: float | None = None,
    options: RequestOptions = RequestOptions(),
    keep: Callable[[Measured], None] = lambda _: None,
    declare: bool = True,
) -> Measured:
    """Spread the workload at random over `urls`, and wait for every response. Call it under `run_live`.

    `capacity` gives the result its load. `keep` gets the result too, even the partial one of a cancelled run.
    Without `declare`, requests say nothing of their jobs.
    """
    tls = client_tls(options.ca, "--ca") if options.ca else None
    origins = [Origin(url, tls, max(options.timeout, _GREETING)) for url in urls]
    generator = _Generator(origins, workload, options, declare)
    try:
        tasks = {await _greet(origin, url) for origin, url in zip(origins, urls, strict=True)}
        task = ",".join(sorted(tasks - {""})) or None
        try:
            with progress(name, workload.expected_jobs) as tick:
                await generator.run(tick)
        finally:
            keep(result := generator.result(name, task, capacity))
        return result
    finally:
        generator.close()


async def _greet(origin: Origin, url: str) -> str:
    """What runs the server's jobs, if it says. Raises `SizewiseError` unless it speaks HTTP."""
    try:
        async with asyncio.timeout(_GREETING):
            try:
                _, headers = await origin.ask("OPTIONS", b"*")
            except ConnectionError:  # Some servers hang up on that.
                _, headers = await origin.ask("HEAD", b"/")
    except ConnectionError as error:
        raise SizewiseError(f"{url} does not answer: {error}") from None
    except TimeoutError:
        raise SizewiseError(f"{url} does not answer within {_GREETING:g} s") from None
    said = b"".join(value for name, value in headers if name.lower() == b"job-task")
    return said.decode() if re.fullmatch(rb"[\w ,+-]{1,80}", said) else ""


def _reserve_descriptors(count: int) -> None:
    """Linux stops a process with threads, which numpy starts, for about 10 ms each time that its table doubles."""
    with open(os.devnull) as file:  # noqa: PTH123
        os.close(fcntl.fcntl(file, fcntl.F_DUPFD, count))


class _Request(Call):
    status, worker, service, refusal, first_byte = 0, "", 0.0, b"", 0.0

    def __init__(self, job: Job, generator: "_Generator") -> None:
        self.job, self._generator = job, generator

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self.status = status
        self.worker, self.service = read_served(headers)
        self.on_data(body, last)

    def on_data(self, body: bytes, last: bool) -> None:
        failed = self.status >= 400
        if (body or last) and not self.first_byte:
            self.first_byte = time.monotonic()
        if failed and len(self.refusal) < 4096:
            self.refusal += body
        if last:
            self._generator.finish(self, describe_status(self.status, self.refusal) if failed else None)

    def on_failure(self, reason: str, sent: bool) -> None:
        self._generator.finish(self, reason)


class _Generator:
    """One run. It works in callbacks, since a task and a timer for each request would double its CPU time."""

    def __init__(self, origins: list[Origin], workload: Workload, options: RequestOptions, declare: bool) -> None:
        self._targets = [(origin, options.opening(origin)) for origin in origins]
        self._workload, self._options, self._declare = workload, options, declare
        self._most_open = min(options.connections, allow_many_files() * 9 // 10)
        self._arrivals = workload.arrivals(len(origins))
        self._next = next(self._arrivals, None)
        self._flood_jobs = workload.flood.jobs(workload.seed) if workload.flood else iter(())
        self._open: OrderedDict[_Request, None] = OrderedDict()
        """In order of arrival, and so of deadline."""
        self._records, self._lags, self._causes = Records(), array("f"), Counter[str]()
        self._first_bytes = array("d")
        self._warming = options.warmup and options.warmup * workload.expected_jobs
        self._loop = asyncio.get_running_loop()
        self._over = asyncio.Event()
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._start = self._last_sent = self._work = self._warmed = self._last_arrival = 0.0

    async def run(self, tick: Callable[[], None]) -> None:
        _reserve_descriptors(min(self._most_open, 2**16))
        # A full collection would stop us for tens of milliseconds. One that skips what exists now takes far less.
        gc.freeze()
        try:
            self._tick, self._meter, self._start = tick, CpuMeter(), time.monotonic()
            self._pace()
            for _ in range(self._workload.flood.clients if self._workload.flood else 0):
                self._flood()
            self._expire()
            await self._over.wait()
        finally:
            gc.unfreeze()

    def finish(self, request: _Request, error: str | None) -> None:
        del self._open[request]
        response = time.monotonic() - self._start - request.job.arrival
        if request.job.id < self._warming and request.job.tenant != FLOOD:
            pass
        elif error:
            self._records.fail(request.job, response, request.status)
            self._causes[error] += 1
        else:
            self._records.add(request.job, response, request.service, sys.intern(request.worker), request.status)
            if self._workload.requests:
                self._first_bytes.append(request.first_byte - self._start - request.job.arrival)
        if request.job.tenant == FLOOD and self._next:
            self._loop.call_later(_AFTER_ERROR if error else 0, self._flood)
        if not self._next and not self._open:
            self._over.set()

    def _flood(self) -> None:
        if self._next:
            (job := next(self._flood_jobs)).arrival = time.monotonic() - self._start
            self._send(job, *self._targets[job.id % len(self._targets)])

    def close(self) -> None:
        self._next = None
        for timer in self._timers.values():
            timer.cancel()
        for request in self._open:
            request.abandon()
        for origin, _ in self._targets:
            origin.close_idle(older_than=0)

    def result(self, name: str, task: str | None, capacity: float | None) -> Measured:
        run = self._records.summary(name)
        run.method, run.task, run.rate = "live", task, self._workload.rate
        run.load = self._workload.load(capacity) if capacity else None
        if capacity and (span := self._last_arrival - self._warmed):
            run.arrived_load = self._work / span / capacity
        run.mean_service = run.mean_service or None  # The server did not say.
        run.details = self._meter.shares()
        if self._workload.requests:
            run.routes, run.mean_largest = by_route(self._workload.requests, self._records, self._first_bytes), None
        if self._lags:
            run.lag_p99 = float(np.quantile(self._lags, 0.99))
            run.details["sent_rate"] = len(self._lags) / self._last_sent
        run.warnings = list(doubts(run, self._causes))
        if not self._over.is_set():
            elapsed = format_time(time.monotonic() - self._start)
            run.warnings.append(f"interrupted after {elapsed}; {len(self._open):,} unfinished jobs are left out")
        return Measured(run, self._records)

    def _pace(self) -> None:
        for _ in range(_BURST):
            if not self._next or self._next[0].arrival > (now := time.monotonic() - self._start):
                break
            job, target = self._next
            self._lags.append(now - job.arrival)
            self._last_sent, self._last_arrival = now, job.arrival
            if job.id < int(self._warming):
                self._warmed = job.arrival
            else:
                self._work += job.work * job.slots
            self._send(job, *self._targets[target])
            self._next = next(self._arrivals, None)
            self._tick()
        if self._next:
            self._timers["pace"] = self._loop.call_at(self._start + self._next[0].arrival, self._pace)
        elif not self._open:
            self._over.set()

    def _send(self, job: Job, origin: Origin, opening: bytes) -> None:
        request = _Request(job, self)
        self._open[request] = None
        if len(self._open) > self._most_open:
            self.finish(request, f"not sent, as {self._most_open:,} requests were open (--connections)")
        elif requests := self._workload.requests:
            replayed = requests[job.id % len(requests)]
            origin.send(
                request, self._options.opening(origin, replayed) + tenant_lines(job) + b"\r\n", replayed.body
            )
        else:
            opening += tenant_lines(job)
            head = write_head(opening, job) if self._declare else opening + b"\r\n"
            origin.send(request, head, self._options.content)

    def _expire(self) -> None:
        now, timeout = time.monotonic() - self._start, self._options.timeout
        while self._open and (oldest := next(iter(self._open))).job.arrival + timeout <= now:
            oldest.abandon()
            self.finish(oldest, f"unfinished after {format_time(timeout)} (--timeout)")
        first = next(iter(self._open)).job.arrival if self._open else now
        self._timers["expire"] = self._loop.call_at(self._start + first + timeout, self._expire)

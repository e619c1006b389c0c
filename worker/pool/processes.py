"""Running the user's own code in process groups, which the scheduler preempts with SIGSTOP and SIGCONT."""

import asyncio
import contextlib
import logging
import math
import os
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine

from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange
from sizewise.model.heap import Heap
from sizewise.model.job import Job
from worker.pool.reaper import Reaper
from worker.runqueue import RunQueue
from worker.schedulers import Ranked
from worker.tasks.base import Task

log = logging.getLogger(__name__)

_QUANTUM = 0.01
"""Seconds. Jobs that share a slot take turns of this length."""


class Run:
    """One request in one process group. It is also its response's source: a slow reader pauses it."""

    def __init__(self, exchange: Exchange, changed: Callable[[], None]) -> None:
        self.exchange, self._changed = exchange, changed
        self.readable = asyncio.Event()
        """Clear while the reader is behind."""
        self.readable.set()
        self._group: int | None = None
        self._since: float | None = None
        self._served = 0.0

    def attach(self, group: int | None) -> None:
        """The group, which is running, now serves this request. None lets go of it, and leaves it running."""
        if self._since is None:
            self._signal(signal.SIGCONT)
        self._group = group
        if self._since is None:
            self._signal(signal.SIGSTOP)

    def set_running(self, running: bool, now: float) -> None:
        if running != (self._since is not None):
            self._served, self._since = self.served(now), now if running else None
            self._signal(signal.SIGCONT if running else signal.SIGSTOP)

    def served(self, now: float) -> float:
        """For how long it has held a slot."""
        return self._served + (0.0 if self._since is None else now - self._since)

    def stamp(self) -> Exchange:
        """The exchange, with its times brought up to date."""
        now, exchange = time.monotonic(), self.exchange
        exchange.service = self.served(now)
        exchange.queue = max(now - exchange.job.arrival - exchange.service, 0.0)
        return exchange

    def pause(self) -> None:
        self.readable.clear()
        asyncio.get_running_loop().call_soon(self._changed)

    def resume(self) -> None:
        self.readable.set()
        self._changed()

    def _signal(self, number: signal.Signals) -> None:
        if self._group:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._group, number)


class ProcessTask(Task, ABC):
    """At most `limit` jobs have a process at once. At that bound a new job is held, and preempts nobody."""

    def __init__(self, queue: RunQueue, limit: int) -> None:
        super().__init__(queue)
        self.limit = limit
        self.reaper = Reaper()
        self._exchanges: dict[Job, Exchange] = {}
        self._runs: dict[Job, tuple[Run, asyncio.Task[None]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        """Those of the runs, and those that still clean up after a cancelled one."""
        self._unstarted: Heap[Job] = Heap()
        """The jobs that are held for want of a process."""

    @property
    def free(self) -> int:
        """How many more jobs can be given a process now."""
        return self.limit - len(self._runs)

    @abstractmethod
    def begin(self, run: Run) -> Coroutine[None, None, None]:
        """Take a process now. The coroutine answers the exchange or raises `Refusal`, and may be cancelled."""

    async def stop(self) -> None:
        self.limit = 0
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.reaper.close()

    def prepare(self, exchange: Exchange) -> None:
        exchange.job.work = math.inf
        self._exchanges[exchange.job] = exchange

    def abandon(self, job: Job) -> None:
        del self._exchanges[job]
        self._unstarted.discard(job)
        if job in self._runs:
            # Not at once: a task that is cancelled before its first step would never clean up.
            asyncio.get_running_loop().call_soon(self._runs.pop(job)[1].cancel)

    def can_shed(self, job: Job) -> bool:
        return job not in self._runs

    def follow(self, now: float) -> float:
        queue = self.queue
        if queue.scheduler.preemptive:  # Else a request is never stopped, which is how its locks are kept safe.
            for job, (run, _) in self._runs.items():
                # A job whose reader is behind gives up its slot until the reader has caught up.
                if run.readable.is_set() != queue.jobs[job]:
                    (queue.hold if queue.jobs[job] else queue.release)(job, now)
        for _ in range(min(self.free, len(self._unstarted))):
            queue.release(self._unstarted.pop(), now)
        while starting := [job for job in queue.in_service() if job not in self._runs]:
            self._start(starting[0], now)

        shares = queue.in_service()
        running = list(shares)
        if len(running) > queue.slots:  # Of jobs that share slots, those furthest behind their due run.
            running.sort(key=lambda job: (shares[job] < 1, self._surplus(job, now)))
            del running[queue.slots :]
        for job, (run, _) in self._runs.items():
            run.set_running(job in running, now)
        return min(queue.due, now + _QUANTUM) if len(running) < len(shares) else queue.due

    def _surplus(self, job: Job, now: float) -> float:
        self.queue.scheduler.settle(job)
        return self._runs[job][0].served(now) * self.queue.speed - job.age

    def _start(self, job: Job, now: float) -> None:
        if self.free <= 0:
            scheduler = self.queue.scheduler
            self.queue.hold(job, now)
            self._unstarted.push(scheduler.rank(job) if isinstance(scheduler, Ranked) else job.arrival, job)
            return
        run = self._exchanges[job].source = Run(self._exchanges[job], self.changed)
        task = asyncio.create_task(self._see_through(run, self.begin(run)))
        self._runs[job] = run, task
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _see_through(self, run: Run, serving: Coroutine[None, None, None]) -> None:
        """The job departs in the same step as its last byte, so that no report or plan still counts it."""
        try:
            await serving
        except Refusal as refusal:
            run.exchange.fail(refusal)
        except Exception:
            log.exception("cannot run a job")
            run.exchange.fail(Refusal(502, "the worker could not run the job"))
        if self._runs.pop(run.exchange.job, None):
            self.finished(run.stamp())
        else:
            self.changed()

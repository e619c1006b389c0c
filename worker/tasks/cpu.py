"""The `cpu` task: a job of size x burns x seconds of CPU time.

Threads do the burning, outside the interpreter lock, so the event loop stays free to preempt and to answer
heartbeats. The run queue moves only as far as the CPU time that they have measured pays for. On a starved
machine jobs therefore take longer, and none is cut short.
"""

import contextlib
import hashlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sizewise.model.job import Job
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.tasks.timer import Timer

_LEAD = 0.02
"""Seconds. A worker slower than a core burns in bursts, and stays between half of this and all of it ahead."""
_MAX_LAG = 0.02
"""Seconds. Falling behind by less is made up for, so that the speed holds. More is lost."""
_MAX_THREADS = 64
_BLOCK = memoryview(bytes(128 * 2**10))


class _Schedule(NamedTuple):
    """By `start` the CPU burnt should be `base`. From then it should rise at `rate` until it is `total`."""

    start: float
    base: float
    rate: float
    total: float


def _give_way() -> None:
    """Let the machine's event loops go before this thread, which has slack where they have none. A much lower
    priority would starve it, perhaps while it holds the interpreter lock."""
    if sys.platform == "linux":  # Elsewhere this would hit the whole process.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.nice(5)


class _Burners:
    def __init__(self, count: int, caught_up: Callable[[], None]) -> None:
        """A thread calls `caught_up` when it reaches a schedule's total late."""
        self._caught_up = caught_up
        self._schedule = _Schedule(0, 0, 0, 0)
        self._burnt = [0.0] * count
        self._wakeups = [threading.Event() for _ in range(count)]
        for index in range(count):
            threading.Thread(target=self._run, args=(index,), name="burner", daemon=True).start()

    @property
    def burnt(self) -> float:
        return sum(self._burnt)

    def follow(self, schedule: _Schedule) -> None:
        self._schedule = schedule
        if schedule.total > self.burnt:
            for wakeup in self._wakeups[: math.ceil(schedule.rate - 1e-9)]:
                wakeup.set()

    def _run(self, index: int) -> None:
        digest, wakeup = hashlib.sha256(), self._wakeups[index]
        _give_way()
        while True:
            wakeup.clear()
            (start, base, rate, total), burnt = self._schedule, self.burnt
            if burnt >= total or index >= rate - 1e-9:
                wakeup.wait()
            elif (ahead := start + (burnt - base) / rate - time.monotonic()) > _LEAD:
                wakeup.wait(ahead - _LEAD / 2)
            else:
                # hashlib lets go of the interpreter lock for blocks above 2 KiB.
                digest.update(_BLOCK if total - burnt > 3e-4 else _BLOCK[: 16 * 2**10])
            self._burnt[index] = time.thread_time()
            if burnt < total <= self.burnt and start + (total - base) / rate <= time.monotonic():
                self._caught_up()


class Cpu(Timer):
    name = "cpu"

    def __init__(self, queue: RunQueue) -> None:
        super().__init__(queue)
        self._burners = _Burners(min(math.ceil(queue.speed * queue.slots), _MAX_THREADS), self._wake)
        self._spent = 0.0
        """The CPU time that jobs have been credited with."""

    def catch_up(self, now: float) -> Iterator[Job]:
        queue = self.queue
        if not queue.plan:
            self._spent = self._burners.burnt  # What was burnt for no job pays for none.
        while True:
            rate, until = queue.speed * queue.busy, min(now, queue.due)
            cost, funds = (until - queue.clock) * rate, max(self._burners.burnt - self._spent, 0.0)
            if cost > funds + 1e-7:
                self._spent += funds
                queue.advance(queue.clock + funds / rate)
                queue.stall(now - _MAX_LAG)
                return
            self._spent += cost
            if queue.due > now:
                queue.advance(now)
                return
            if job := queue.step():
                yield job

    def follow(self, now: float) -> float:
        queue = self.queue
        rate = queue.speed * queue.busy
        total = self._spent + (queue.due - queue.clock) * rate if rate else 0.0
        self._burners.follow(_Schedule(queue.clock, self._spent, rate, total))
        # Asking late burners again and again would take from them the CPU that they lack.
        return now + _MAX_LAG / 2 if queue.due <= now and total > self._burners.burnt else queue.due

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self.replan)

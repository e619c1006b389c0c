"""When large requests run at the kernel's lowest priority, so that small ones displace them without a signal.

A pause costs two signals, and leaves a core idle while it changes hands. A process in the kernel's idle class gives
its core to any other at once, and takes it back at once. So the large requests are lowered when a request without a
slot needs one of their cores. Signals still order the large requests among themselves.

A lowered request gets only the CPU time that everybody else leaves. So the pool goes back to signals in two cases:

1. The requests without a slot have lately used half of the cores. The scheduler must then share the time out.
2. The lowered requests get too little of their cores, as they do beside a busy program that is not ours.

Without a privilege, a process cannot be raised again. It then serves only large requests, until it retires.
"""

import math
from collections.abc import Iterable, Sequence
from enum import Enum, auto

from sizewise.model.job import Job
from sizewise.runtime.backoff import Backoff
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.pool.core.request import LOWER, RAISE, Request
from sizewise.worker.pool.core.rules import Rules

_WINDOW = 0.3
"""Seconds over which each of the two shares is measured."""


class Lowering(Enum):
    """What the system allows."""

    NEVER = auto()
    FOR_GOOD = auto()
    REVERSIBLY = auto()


class Priorities:
    def __init__(self, rules: Rules, processes: ProcessSet) -> None:
        self._rules, self._processes = rules, processes
        self.lowering = Lowering.NEVER
        self._backoff = Backoff()
        self._slotless_load = self._slotless_at = 0.0
        """The cores that the requests without a slot have lately used, and when one of them last ended."""
        self._wanted = self._got = 0.0
        """Seconds of CPU time, for the lowered requests."""

    def allow(self, lowering: Lowering, begun: Iterable[Request]) -> None:
        if lowering is not self.lowering:
            self._give_up(begun)
            self.lowering = lowering

    def is_large(self, request: Request) -> bool:
        return max(request.job.size, request.job.age) >= self._rules.small

    def in_use(self, now: float) -> bool:
        if self.lowering is Lowering.NEVER or now < self._backoff.retry_at:
            return False
        return self._load(now) < self._processes.slots / 2

    def gives_way(self, running: Request, job: Job) -> bool:
        """Return whether a running request has been lowered, or may be lowered for this job."""
        if not self.is_large(running) or running.job.priority > job.priority:
            return False
        return running.low or self.lowering is Lowering.REVERSIBLY or self._processes.can_spare_one

    def lower(self, running: Iterable[Request], job: Job, now: float) -> None:
        for each in running if self.in_use(now) else ():
            if (process := each.process) and not process.low and self.gives_way(each, job):
                self._processes.set_low(process, True)
                self._processes.commands.append((LOWER, each))

    def restore(self, request: Request) -> bool:
        """Raise the request's process if it is low and can be raised. Return whether it has the usual priority."""
        process = request.process
        assert process
        if process.low and self.lowering is Lowering.REVERSIBLY:
            self._processes.set_low(process, False)
            self._processes.commands.append((RAISE, request))
        return not process.low

    def equalize(self, requests: Sequence[Request]) -> bool:
        """Give requests that must share the cores the same priority. Return whether that was possible."""
        low = [each for each in requests if each.low]
        return len(low) == len(requests) or all(map(self.restore, low))

    # Measuring.

    def ran_without_slot(self, cpu: float, now: float) -> None:
        self._slotless_load, self._slotless_at = self._load(now) + cpu / _WINDOW, now

    def _load(self, now: float) -> float:
        return self._slotless_load * math.exp((self._slotless_at - now) / _WINDOW)

    def slept(self) -> None:
        """A lowered request is asleep, so it may not have wanted all the time that was counted."""
        self._wanted = self._got = 0.0

    def ran(self, seconds: float, cpu: float, begun: Iterable[Request], now: float) -> None:
        """A lowered request has wanted a core for so many seconds, and has had so much CPU time."""
        self._wanted, self._got = self._wanted + seconds, self._got + cpu
        if self._wanted >= _WINDOW:
            if self._got < self._rules.least_share * self._wanted:
                self._backoff.failed(now)
                self._give_up(begun)
            self._wanted = self._got = 0.0

    def _give_up(self, begun: Iterable[Request]) -> None:
        for each in begun:
            self.restore(each)
        for process in [each for each in self._processes.members if each.low]:
            self._processes.retire(process)

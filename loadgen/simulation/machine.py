"""A model of a machine that runs an application, for `--task pool`. It drives the same `Pool` as a live worker.

The kernel shares the cores equally among the requests that can run, and lowered ones share what the others leave.
A request is a list of steps: it computes, sleeps, or takes and releases locks. Processes take time to start, and
what the pool does costs CPU time.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Literal, cast

from sizewise.model.job import Job
from sizewise.worker.pool.core.pool import Pool
from sizewise.worker.pool.core.processes import ProcessSet, ServerSet
from sizewise.worker.pool.core.request import Command, Process, Request
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.runqueue import MeasuredQueue

Step = tuple[Literal["compute", "sleep", "lock", "unlock"], float]
"""With its seconds, or the number of its lock."""
_TEND_PERIOD = 0.1
_IDLE_WEIGHT = 3 / 1024
"""Of a process in the kernel's idle class, against one of the usual priority."""


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Seconds of CPU time, as measured for a WSGI application on a small virtual machine."""

    request: float = 0.0005
    """Of reading, dispatching and answering it, with the wake-ups between the processes."""
    sample: float = 0.0001
    signal: float = 0.0001
    neighbours: int = 0
    """Busy programs that share the cores, and are not ours."""
    first_request: float = 0.0
    """What the application loads lazily in each process."""
    spawn: float = 0.005
    """By the clock."""


class ModelRequest(Request):
    def __init__(self, sent: Job, now: float, steps: Iterable[Step], guessed: bool) -> None:
        """The pool gets a copy of the job that was `sent`, as it would over a link."""
        super().__init__(Job(sent.id, sent.size, now, sent.value, sent.slots, route=sent.route), guessed)
        self.job.tenant, self.job.weight, self.job.priority = sent.tenant, sent.weight, sent.priority
        self.sent, self.steps = sent, deque(steps)
        self.cpu = self.left = 0.0
        """CPU time: so far, and still needed for its present step."""
        self.awake, self.rate = False, 1.0
        self.host: Process | None = None
        """Its process, which it remembers after its end."""


class Machine:
    def __init__(
        self, queue: MeasuredQueue, processes: ProcessSet, rules: Rules = Rules(), costs: Costs = Costs()
    ) -> None:
        self.queue, self.pool, self._costs = queue, Pool(queue, processes, rules), costs
        self.now, self.due = 0.0, math.inf
        self.requests: dict[Job, ModelRequest] = {}
        self.stopped: set[Process | None] = set()
        self.low: set[Process | None] = set()
        self.started: dict[ModelRequest, None] = {}
        self.samples = 0
        self._locks: dict[float, deque[ModelRequest]] = {}
        """For each, its holder and then those that wait for it."""
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._running: list[ModelRequest] = []
        self._finished: list[Job] = []
        self._overhead = self._tend_at = 0.0
        costly = isinstance(processes, ServerSet)
        processes.replace([Process() for _ in range(processes.fewest(costly))], costly, 0.0)

    def submit(self, job: Job, now: float, steps: Iterable[Step] | None = None, guessed: bool = False) -> None:
        """Without `steps`, it only computes. Call `step` first for every `due` up to `now`."""
        self._advance(now)
        steps = steps or [("compute", job.work / self.queue.speed)]
        request = self.requests[job] = ModelRequest(job, now, steps, guessed)
        self.queue.add(request.job, now, held=True)
        self.pool.arrived(request, now)
        self._overhead += self._costs.request
        self._decide()

    def desert(self, job: Job, now: float, deadline: float) -> None:
        """Its client leaves."""
        self._advance(now)
        if (request := self.requests[job]).process:
            self.pool.client_left(request, deadline, now)
        else:
            self._end(request)
        self._decide()

    def step(self) -> list[Job]:
        """Move on to `due`. Returns the jobs that have ended."""
        self._advance(self.due)
        for request in [each for each in self._running if each.left < 1e-9]:
            self._proceed(request)
        while self._timers and self._timers[0][0] <= self.now:
            heappop(self._timers)[2]()
        self._decide()
        finished, self._finished = self._finished, []
        return finished

    # The kernel.

    def _share_cores(self) -> None:
        low = sum(each.job.slots for each in self._running if each.host in self.low)
        usual = sum(each.job.slots for each in self._running) - low + self._costs.neighbours
        rate = min(self.queue.slots / (usual or 1), 1.0)
        low_rate = min(max((self.queue.slots - usual) / (low or 1), rate * _IDLE_WEIGHT), 1.0)
        for each in self._running:
            each.rate = low_rate if each.host in self.low else rate

    def _advance(self, now: float) -> None:
        passed, self.now = now - self.now, now
        for request in self._running:
            request.left -= passed * request.rate
            request.cpu += passed * request.rate

    def _proceed(self, request: ModelRequest) -> None:
        """Begin its next step."""
        request.awake = False
        while request.steps:
            kind, amount = request.steps.popleft()
            if kind == "compute":
                request.left, request.awake = amount, True
                return
            if kind == "sleep":
                self._after(amount, lambda: self._wake(request))
                return
            waiters = self._locks.setdefault(amount, deque())
            if kind == "unlock":
                self._unlock(waiters, request)
            else:
                waiters.append(request)
                if len(waiters) > 1:
                    return
        self._end(request)

    def _wake(self, request: ModelRequest) -> None:
        request.left, request.awake = 0.0, True

    def _unlock(self, waiters: deque[ModelRequest], request: ModelRequest) -> None:
        held = waiters[0] is request
        waiters.remove(request)
        if held and waiters:
            self._wake(waiters[0])

    def _end(self, request: ModelRequest) -> None:
        for waiters in self._locks.values():
            if request in waiters:
                self._unlock(waiters, request)
        self.started.pop(request, None)
        self._finished.append(request.sent)
        del self.requests[request.sent]
        self.pool.ended(request, max(request.cpu, 0.0), self.now)
        self.queue.remove(request.job, self.now)

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        heappush(self._timers, (self.now + seconds, next(self._order), action))

    # The worker.

    def _decide(self) -> None:
        if self.now >= self._tend_at:
            self._tend_at = self.now + _TEND_PERIOD
            self.pool.processes.tend(self.now)
        again = True
        while again:
            commands = self.pool.decide(self.now)
            for command, subject in commands:
                self._carry_out(command, subject)
            again = any(command is Command.SAMPLE for command, _ in commands)
        self._running = running = [each for each in self.started if each.awake and each.host not in self.stopped]
        if sum(each.job.slots for each in running) >= self.queue.slots:  # No core is free for the worker itself.
            for request in (displaced := [each for each in running if each.host in self.low] or running):
                request.left += self._overhead / len(displaced)
                request.cpu -= self._overhead / len(displaced)
        self._overhead = 0.0
        self._share_cores()
        first = self.now + max(min((each.left / each.rate for each in running), default=math.inf), 0.0)
        self.due = min(first, self.pool.wake_at, self._timers[0][0] if self._timers else math.inf)
        if self.low and running:
            self.due = min(self.due, self._tend_at)
        if self._finished:
            self.due = self.now

    def _carry_out(self, command: Command, subject: ModelRequest) -> None:
        costs = self._costs
        match command:
            case Command.START:
                subject.host, self.started[subject] = subject.process, None
                subject.left = costs.first_request if subject.host and subject.host.served == 1 else 0.0
                if subject.steps[0][0] == "compute":
                    subject.left += subject.steps.popleft()[1]
                subject.awake = True
            case Command.SAMPLE:
                self.samples, self._overhead = self.samples + 1, self._overhead + costs.sample
                self.pool.sampled(subject, max(subject.cpu, 0.0), subject.awake, self.now)
            case Command.PAUSE | Command.RESUME:
                (self.stopped.add if command is Command.PAUSE else self.stopped.discard)(subject.host)
                self._overhead += costs.signal
            case Command.LOWER | Command.RAISE:
                (self.low.add if command is Command.LOWER else self.low.discard)(subject.host)
            case Command.DISMISS:
                self.low.discard(cast(Process, subject))
            case Command.INTERRUPT:
                subject.steps.clear()
                self._wake(subject)
            case Command.SPAWN:
                self._after(costs.spawn, lambda: self.pool.processes.spawned(Process(), self.now))

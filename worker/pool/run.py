"""A run: one request for the user's code. And a host: whatever gives runs their processes."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Protocol

from sizewise.config.settings import DEFAULT_SCHEDULER, WorkerSettings
from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange, HeaderList, Source
from sizewise.model.job import size_rank
from sizewise.model.request import route_of
from worker.pool.family import Family
from worker.pool.spawner import Spawner


class Attempt(Source, Protocol):
    """A host's handle on a run that has begun."""

    def hang_up(self) -> None:
        """The client has left. Let the request finish, but end a stream."""

    def interrupt(self) -> None:
        """End the request now."""


class Run:
    """It passes the response on for as long as somebody waits for it. Its host calls `end`, however it ends."""

    attempt: Attempt

    def __init__(
        self, exchange: Exchange, by_clock: bool, ended: Callable[["Run"], None], paced: Callable[[], None]
    ) -> None:
        self.exchange, self.job = exchange, exchange.job
        self._by_clock, self._ended, self._paced = by_clock, ended, paced
        self.family: Family | None = None
        """From when it has a process until it lets go of that."""
        self.began = self.asleep_since = self.deadline = math.inf
        self.waiting_since: float | None = self.job.arrival
        """Since when it has been kept from running, if it is."""
        self.running_since = self.due = 0.0
        """When it was last let run, and when to look at it next."""
        self.interrupted = self.shares = False
        """Whether it has been told to end; and whether its process serves others, whose CPU time is not its own."""
        self.cold = False
        """Whether it is the first in its process, and so also pays for what the application loads lazily."""
        self.paused = self.deserted = self.answered = False
        """Whether its reader is behind, has left, or has the whole response."""
        self._waited = self._cpu = self._cpu_before = 0.0

    @cached_property
    def kind(self) -> Hashable:
        return self.exchange.method, route_of(self.exchange.target), size_rank(self.job.size, 10)

    @property
    def asleep(self) -> bool:
        return self.asleep_since < math.inf

    @property
    def stopped(self) -> bool:
        return self.waiting_since is not None and self.family is not None

    def begin(self, attempt: Attempt, family: Family) -> None:
        self.began = time.monotonic()
        self.proceed(self.began)
        self.attempt, self.family, self._cpu_before = attempt, family, family.cpu()
        self.exchange.source = self

    def stop(self, now: float) -> None:
        if self.family and self.waiting_since is None:
            self.waiting_since = now
            self.family.stop()

    def proceed(self, now: float) -> None:
        if self.waiting_since is not None:
            self._waited += now - self.waiting_since
            self.waiting_since, self.running_since = None, now
            if self.family:
                self.family.resume()

    def served(self, now: float) -> float:
        """Its CPU time, or under `--size-is wall` the time for which it has been let run."""
        if self._by_clock:
            return self.running_for(now)
        if self.family and not self.shares:
            self.used(self.family.cpu() - self._cpu_before)
        return self._cpu

    def running_for(self, now: float) -> float:
        return max(now - self.job.arrival - self._kept_waiting(now), 0.0)

    def used(self, cpu: float) -> None:
        """At least this much. Another core's clock lags by up to a tick, so a process knows better."""
        if cpu > self._cpu:
            self._cpu = cpu

    def _kept_waiting(self, now: float) -> float:
        return self._waited + (0.0 if self.waiting_since is None else now - self.waiting_since)

    # From the host.

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        if self._stamp(last):
            self.exchange.respond(status, reason, headers, body, last)

    def write(self, body: bytes, last: bool) -> None:
        if self._stamp(last):
            self.exchange.write(body, last)

    def fail(self, refusal: Refusal) -> None:
        if self._stamp(last=True):
            self.exchange.fail(refusal)

    def end(self) -> None:
        now = time.monotonic()
        self.proceed(now)
        self.exchange.service, self.exchange.source, self.family = self.served(now), None, None
        self._ended(self)

    def _stamp(self, last: bool) -> bool:
        """Bring the exchange's times up to date. Returns whether its client is there to be told."""
        if self.deserted or self.answered:
            return False
        now, self.answered = time.monotonic(), last
        # A program that it has started may have done the rest.
        if last and self.family and not self.shares and self.running_for(now) > 2 * self._cpu + 0.002:
            self.family.census(now)
        self.exchange.service, self.exchange.queue = self.served(now), self._kept_waiting(now)
        return True

    # From the reader.

    def pause(self) -> None:
        self._pace(True, self.attempt.pause)

    def resume(self) -> None:
        self._pace(False, self.attempt.resume)

    def _pace(self, paused: bool, tell: Callable[[], None]) -> None:
        if self.family and paused != self.paused:
            self.paused = paused
            tell()
            if self._by_clock:
                self._paced()


class Host(ABC):
    name: str
    changed: Callable[[], None] = staticmethod(lambda: None)
    """Set by the task, to be told that a process has come free."""
    unseat: Callable[[Run], None]
    """Set by the task, to be told that a run goes on in a process that is no longer its own."""

    def __init__(self, settings: WorkerSettings, spawner: Spawner) -> None:
        self.settings, self.spawner = settings, spawner
        self.limit = settings.processes or max(32, 4 * settings.slots)
        """The most runs that can have begun."""
        self.thrifty = settings.scheduler == DEFAULT_SCHEDULER and settings.size_is != "wall"
        """Whether like requests are served in order of arrival. Any other scheduler is followed to the letter."""

    @property
    def ready(self) -> bool:
        """Whether it has a process for a run now."""
        return True

    @property
    def can_grow(self) -> bool:
        """Whether `grow` would start a process."""
        return False

    @abstractmethod
    def begin(self, run: Run) -> None:
        """Only when it is `ready`."""

    def carry(self, run: Run, stranger: bool = False) -> bool:
        """Begin the run beside others in a process that is never stopped, if that suits it.

        A `stranger` is small and unlike all that have a process, and has found none ready.
        """
        return False

    def grow(self) -> None:  # noqa: B027
        """A run would begin if there were a process for it."""

    def tend(self, now: float) -> None:  # noqa: B027
        """Called several times a second."""

    async def start(self) -> None:  # noqa: B027
        """Raises `UsageError` if the code cannot be run."""

    async def check(self) -> None:
        """The same, for code that is not going to serve."""
        await self.start()

    async def reload(self) -> None:  # noqa: B027
        """Raises `UsageError`, and serves on as before, if the new code cannot be run."""

    async def stop(self) -> None:  # noqa: B027
        pass

    def status(self) -> dict[str, int]:
        return {}

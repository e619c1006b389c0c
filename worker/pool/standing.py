"""A pool of processes that each serve many requests: growing it, retiring the idle and the worn, and new code."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Generic, Protocol, TypeVar

from sizewise.config.settings import WorkerSettings
from sizewise.errors import UsageError
from sizewise.runtime.machine import private_memory, spare_memory
from worker.pool.family import Family
from worker.pool.run import Host, Run
from worker.pool.spawner import Spawner

log = logging.getLogger(__name__)

_IDLE = {False: 15.0, True: 300.0}
"""Seconds after which a process that is not needed retires, by whether it was costly to start."""
_RETRY = 1.0
_TO_EXIT = 2.0
"""Seconds that processes get for their exit handlers when the worker stops."""


class Process(ABC):
    """One member of a pool."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.gone = asyncio.Event()
        self.runs: set[Run] = set()
        self.dismissed = False
        self.tunnels = self.served = 0
        self.idle_since = time.monotonic()

    @abstractmethod
    def dismiss(self) -> None:
        """Ask it to exit."""


P = TypeVar("P", bound=Process)
P_co = TypeVar("P_co", bound=Process, covariant=True)


class Generation(Protocol[P_co]):
    """One version of the user's code."""

    costly: bool
    """Whether a process takes more than a fork to start."""

    async def make(self) -> P_co:
        """Raises `UsageError`."""

    async def close(self) -> None:
        """Returns once all that it has made has ended."""


class Pool(Host, ABC, Generic[P]):
    def __init__(self, settings: WorkerSettings, spawner: Spawner) -> None:
        super().__init__(settings, spawner)
        self.most = self.limit
        """Processes."""
        self.members: list[P] = []
        """Those that take requests, the oldest first. The others only finish what they have."""
        self._all: set[P] = set()
        self._generation: Generation[P] | None = None
        self._chores: set[asyncio.Task[None]] = set()
        self._starting = self._started = self._crashed = 0
        self._not_before = 0.0
        self._cramped = self._stopping = False

    @abstractmethod
    async def load(self, strict: bool) -> Generation[P]:
        """The code as it is now. Raises `UsageError`, and if `strict` even for code that would partly work."""

    @property
    def _costly(self) -> bool:
        return bool(self._generation and self._generation.costly)

    def _fewest(self, generation: Generation[P] | None = None) -> int:
        """One for each slot, and one to preempt with. If they are slow to start, one more."""
        return min(self.settings.slots + 1 + (generation.costly if generation else self._costly), self.most)

    @property
    def can_grow(self) -> bool:
        at_once = max(self.settings.slots // 2, 1)
        room = len(self.members) + self._starting < self.most and not self._stopping
        return room and self._starting < at_once and time.monotonic() >= self._not_before

    @property
    def growing(self) -> bool:
        return self._starting > 0

    def status(self) -> dict[str, int]:
        return {"processes": len(self._all), "started": self._started, "crashed": self._crashed}

    # Coming.

    async def start(self) -> None:
        self._generation = await self.load(strict=False)
        for process in await self._muster(self._generation):
            self._adopt(process)

    async def check(self) -> None:
        self._generation = await self.load(strict=True)

    async def reload(self) -> None:
        generation = await self.load(strict=True)
        try:
            fresh = await self._muster(generation)
        except BaseException:
            self._see_to(generation.close())
            raise
        old, outdated, self._generation = self._generation, list(self.members), generation
        for process in outdated:
            self.retire(process, replace=False)
        for process in fresh:
            self._adopt(process)
        if old:
            self._see_to(old.close())
        self.changed()

    async def _muster(self, generation: Generation[P]) -> list[P]:
        """The fewest that a pool has, or as many as memory allows. One goes first, so that bad code fails once."""
        fresh, making = [await generation.make()], []
        try:
            room = spare_memory() / (2 * private_memory(fresh[0].family.pid) + 1)
            more = int(min(self._fewest(generation) - 1, room))
            making = [asyncio.create_task(generation.make()) for _ in range(more)]
            return fresh + list(await asyncio.gather(*making))
        except BaseException:
            for each in making:
                each.cancel()
            made = await asyncio.gather(*making, return_exceptions=True)
            for process in [*fresh, *(each for each in made if isinstance(each, Process))]:
                process.family.kill()
            raise

    def grow(self) -> None:
        if self._generation and self.can_grow and self._has_memory():
            self._starting += 1
            self._see_to(self._add(self._generation))

    async def _add(self, generation: Generation[P]) -> None:
        try:
            process = await generation.make()
        except UsageError as error:
            if generation is self._generation:
                log.error("%s; trying again in a second", error)
                self._not_before = time.monotonic() + _RETRY
        else:
            self._adopt(process)
            if generation is not self._generation:
                self.retire(process, replace=False)
        finally:
            self._starting -= 1
        self.changed()
        self._top_up()

    def _adopt(self, process: P) -> None:
        self.members.append(process)
        self._all.add(process)
        self._started += 1
        self._see_to(self._outlive(process))

    def _top_up(self) -> None:
        none_spare = self._costly and not (self.ready or self._starting)
        if none_spare or len(self.members) + self._starting < self._fewest():
            self.grow()

    def _has_memory(self) -> bool:
        """Whether there is room for one more like the largest, and as much again."""
        sample = self.members[:2]
        cramped = bool(sample) and spare_memory() < 2 * max(private_memory(each.family.pid) for each in sample)
        if cramped and not self._cramped:
            log.warning("memory is short, so the pool stays at %d processes", len(self.members))
        self._cramped = cramped
        if cramped:
            self._not_before = time.monotonic() + _RETRY
        return not cramped

    # Serving.

    def assign(self, process: P, run: Run) -> None:
        process.runs.add(run)
        run.cold, process.served = not process.served, process.served + 1
        if process.served >= (self.settings.max_requests or math.inf):
            self.retire(process)

    def release(self, process: P, run: Run) -> None:
        process.runs.remove(run)
        self.rest(process)

    def rest(self, process: P) -> None:
        """One of its requests or WebSockets has ended."""
        process.idle_since = time.monotonic()
        if process not in self.members:
            self._dismiss_if_idle(process)
        elif self.settings.max_memory:
            process.family.census(process.idle_since)
            if (resident := process.family.resident) > self.settings.max_memory:
                level = logging.WARNING if process.served == 1 else logging.INFO
                facts = process.family.pid, resident >> 20, process.served
                log.log(level, "replacing process %d: it holds %d MiB after %d requests (--max-memory)", *facts)
                self.retire(process)

    # Going.

    def tend(self, now: float) -> None:
        self._top_up()
        if len(self.members) > self._fewest():
            idle = min(self.members, key=lambda each: math.inf if each.runs or each.tunnels else each.idle_since)
            if not (idle.runs or idle.tunnels) and now > idle.idle_since + _IDLE[self._costly]:
                self.retire(idle, replace=False)

    def retire(self, process: P, replace: bool = True) -> None:
        """It gets no more requests."""
        if process in self.members:
            self.members.remove(process)
            self._dismiss_if_idle(process)
            if replace:
                self._top_up()

    def _dismiss_if_idle(self, process: P) -> None:
        """Its WebSockets do not keep it. It closes them, and their clients connect again."""
        if not (process.runs or process.dismissed or process.gone.is_set()):
            process.dismissed = True
            process.dismiss()
            self._see_to(self._kill_later(process, self.settings.grace))

    async def _kill_later(self, process: P, patience: float) -> None:
        try:
            await asyncio.wait_for(process.gone.wait(), patience)
        except TimeoutError:
            process.family.kill()

    async def _outlive(self, process: P) -> None:
        try:
            await process.gone.wait()
        finally:
            process.family.kill()
        self._all.remove(process)
        self.lost(process)

    def lost(self, process: P) -> None:
        if process in self.members:
            self._crashed += 1
            log.warning("the application's process %d has ended unasked, and is replaced", process.family.pid)
            self.retire(process)

    async def stop(self) -> None:
        self._stopping = True
        for process in list(self._all):
            self.retire(process)
            if process.runs:
                process.family.kill()
        if self._generation:
            self._see_to(self._generation.close())
        if self._chores:
            await asyncio.wait(self._chores, timeout=_TO_EXIT)
        for chore in self._chores:
            chore.cancel()
        await asyncio.gather(*self._chores, return_exceptions=True)

    def _see_to(self, chore: Coroutine[Any, Any, None]) -> None:
        self._chores.add(task := asyncio.create_task(chore))
        task.add_done_callback(self._chores.discard)

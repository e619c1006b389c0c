"""The application's processes as the system has them: starting them, loading new code, and seeing them end."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol

from sizewise.config.settings import WorkerSettings
from sizewise.errors import UsageError
from sizewise.runtime.machine import private_memory, spare_memory
from worker.pool.core.processes import ProcessSet
from worker.pool.core.request import Process
from worker.pool.invocation import Invocation
from worker.pool.process_tree import ProcessTree
from worker.pool.spawner import Spawner

log = logging.getLogger(__name__)

_EXIT_TIMEOUT = 2.0
"""Seconds that processes get for their exit handlers when the worker stops."""


class AppProcess(Process, ABC):
    tree: ProcessTree | None = None
    on_exit: Callable[["AppProcess"], None] = staticmethod(lambda _: None)

    def __init__(self) -> None:
        super().__init__()
        self.gone = asyncio.Event()

    @abstractmethod
    def serve(self, invocation: Invocation) -> None: ...

    @abstractmethod
    def dismiss(self) -> None:
        """Ask it to exit."""

    def kill(self) -> None:
        if self.tree:
            self.tree.kill()

    def exited(self) -> None:
        if not self.gone.is_set():
            self.gone.set()
            self.kill()  # Whatever is left of its process group.
            self.on_exit(self)


class Generation(Protocol):
    """One version of the user's code."""

    costly: bool
    """Whether a process takes more than a fork to start."""

    async def make(self) -> AppProcess:
        """Raises `UsageError`."""

    async def close(self) -> None:
        """Returns once all that it has made has ended."""


Loader = Callable[[WorkerSettings, Spawner, bool], Awaitable[Generation]]
"""Gives the code as it is now. Raises `UsageError`; if told to be strict, even for code that would partly work."""


class Supervisor:
    changed: Callable[[], None] = staticmethod(lambda: None)
    """Set by the task, to be told that `processes` has changed."""
    set_type = ProcessSet

    def __init__(self, settings: WorkerSettings, load: Loader) -> None:
        self.settings, self._load, self._spawner = settings, load, Spawner()
        self.processes = self.set_type(settings.slots, settings.processes, settings.max_requests)
        self._alive: set[AppProcess] = set()
        self._generation: Generation | None = None
        self._chores: set[asyncio.Task[None]] = set()
        self._started = self._crashed = 0
        self._short_of_memory = False

    def status(self) -> dict[str, int]:
        return {"processes": len(self._alive), "started": self._started, "crashed": self._crashed}

    async def check(self) -> None:
        """Load the code, but serve nothing."""
        self._generation = await self._load(self.settings, self._spawner, True)

    async def load(self) -> None:
        """New code takes the new requests. The old has `--grace` to finish its own."""
        generation = await self._load(self.settings, self._spawner, bool(self._generation))
        try:
            fresh = await self._make_first(generation)
        except BaseException:
            self._run_chore(generation.close())
            raise
        old, self._generation = self._generation, generation
        for process in self._alive:
            self._run_chore(self._kill_after_grace(process))
        self.processes.replace(map(self._adopt, fresh), generation.costly, time.monotonic())
        if old:
            self._run_chore(old.close())

    async def _make_first(self, generation: Generation) -> list[AppProcess]:
        """The fewest that a pool has, or as many as memory allows. One goes first, so that bad code fails once."""
        fresh, making = [await generation.make()], []
        try:
            fitting = spare_memory() / (2 * _private_memory(fresh[0]) + 1)
            more = int(min(self.processes.fewest(generation.costly) - 1, fitting))
            making = [asyncio.create_task(generation.make()) for _ in range(more)]
            return fresh + list(await asyncio.gather(*making))
        except BaseException:
            for each in making:
                each.cancel()
            made = await asyncio.gather(*making, return_exceptions=True)
            for process in [*fresh, *(each for each in made if isinstance(each, AppProcess))]:
                process.kill()
            raise

    def _adopt(self, process: AppProcess) -> AppProcess:
        self._alive.add(process)
        self._started += 1
        process.on_exit = self._exited
        if process.gone.is_set():
            asyncio.get_running_loop().call_soon(self._exited, process)
        return process

    def spawn(self) -> None:
        assert self._generation
        self._run_chore(self._spawn(self._generation))

    async def _spawn(self, generation: Generation) -> None:
        process = None
        try:
            if self._has_memory():
                process = self._adopt(await generation.make())
        except UsageError as error:
            if generation is self._generation:
                log.error("%s; trying again in a second", error)
        self.processes.spawned(process, time.monotonic())
        if process and generation is not self._generation:
            self.processes.retire(process)
        self.changed()

    def _has_memory(self) -> bool:
        """Whether there is room for one more like the largest, and as much again."""
        oldest = [each for each in self.processes.members[:2] if isinstance(each, AppProcess) and each.tree]
        short = bool(oldest) and spare_memory() < 2 * max(map(_private_memory, oldest))
        if short and not self._short_of_memory:
            log.warning("memory is short, so the pool stays at %d processes", len(self.processes.members))
        self._short_of_memory = short
        return not short

    def check_memory(self, process: AppProcess, limit: int) -> None:
        """One of its requests is ending."""
        if (tree := process.tree) and not process.retired:
            tree.scan(time.monotonic())
            if tree.resident > limit:
                level = logging.WARNING if process.served == 1 else logging.INFO
                facts = tree.pid, tree.resident >> 20, process.served
                log.log(level, "replacing process %d: it holds %d MiB after %d requests (--max-memory)", *facts)
                self.processes.retire(process)

    def tend(self, now: float) -> None:
        self.processes.tend(now)

    def dismiss(self, process: AppProcess) -> None:
        if not process.gone.is_set():
            process.dismiss()
            self._run_chore(self._kill_after_grace(process))

    async def _kill_after_grace(self, process: AppProcess) -> None:
        try:
            await asyncio.wait_for(process.gone.wait(), self.settings.grace)
        except TimeoutError:
            if routes := sorted({each.job.route for each in process.requests}):
                log.warning("killing an old process that still serves %.200r (--grace)", ", ".join(routes))
            process.kill()

    def _exited(self, process: AppProcess) -> None:
        self._alive.discard(process)
        if not process.retired:
            self._crashed += 1
            pid = process.tree and process.tree.pid
            log.warning("the application's process %s has ended unasked, and is replaced", pid)
            self.processes.retire(process)
            self.changed()

    async def stop(self) -> None:
        self.processes.most = 0
        for process in list(self._alive):
            self.processes.retire(process)
            if process.requests:
                process.kill()
            else:
                self.dismiss(process)
        if self._generation:
            self._run_chore(self._generation.close())
        try:
            if self._chores:
                await asyncio.wait(self._chores, timeout=_EXIT_TIMEOUT)
            for chore in self._chores:
                chore.cancel()
            await asyncio.gather(*self._chores, return_exceptions=True)
        finally:
            self._spawner.close()

    def _run_chore(self, chore: Coroutine[Any, Any, None]) -> None:
        self._chores.add(task := asyncio.create_task(chore))
        task.add_done_callback(self._chores.discard)


def _private_memory(process: AppProcess) -> int:
    return private_memory(process.tree.pid) if process.tree else 0

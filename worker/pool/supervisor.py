"""The application's processes as the system has them: starting them, loading new code, and seeing them end.

`deploy.launching` supervises processes too, and shares no code with this. It keeps a fixed list of Sizewise's own
processes running, each on its ports. Here the number follows the load, processes are forked from a template and are
paused, and each ends together with whatever its requests have started.
"""

import asyncio
import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from sizewise.child.prometheus import drop_dead_gauges
from sizewise.config.gunicorn import Hooks
from sizewise.config.settings import WorkerSettings
from sizewise.errors import UsageError
from sizewise.http.exchange import Exchange
from sizewise.runtime.machine import private_memory, spare_memory
from sizewise.runtime.reloading import RELEASE
from sizewise.worker.pool.app_process import AppProcess, Generation, Loader
from sizewise.worker.pool.core.growth import CONNECTION_BUDGET, Growth
from sizewise.worker.pool.core.processes import SLOW_START, ProcessSet
from sizewise.worker.pool.ending import await_exit
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.process_tree import ProcessTree
from sizewise.worker.pool.sources import SourceChangedError
from sizewise.worker.pool.spawner import Spawner
from sizewise.worker.pool.warm_up import warm_up

log = logging.getLogger(__name__)

_MEMORY_PERIOD = 0.02
_EXIT_TIMEOUT = 2.0
"""Seconds that processes get for their exit handlers, even if the worker is hurried or its grace is spent."""


class Supervisor:
    changed: Callable[[], None] = staticmethod(lambda: None)
    """Set by the task, to be told that `processes` has changed."""
    set_type = ProcessSet

    def __init__(self, settings: WorkerSettings, load: Loader) -> None:
        self.settings, self._load, self._spawner = settings, load, Spawner(settings.chdir)
        budget = settings.connection_budget or (None if settings.processes else CONNECTION_BUDGET)
        growth = Growth(settings.slots, budget, lambda: _memory_to_grow_into(time.monotonic() // _MEMORY_PERIOD))
        self.processes = self.set_type(
            settings.slots, settings.processes, settings.max_requests, settings.min_processes, growth
        )
        self._alive: set[AppProcess] = set()
        self._generation: Generation | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._started = self._crashed = 0
        self._short_of_memory = self._told_of_change = self.draining = False
        self._loading = asyncio.Lock()
        self._dismissed_at: float | None = None
        self._last_failure: str | None = "the application is still loading"
        """What has gone wrong since a process last started."""
        if not Path("/proc/thread-self/children").exists():
            log.warning(
                "this kernel has no /proc/PID/task/*/children, so programs that a request starts seem to be idle"
            )

    @property
    def folder(self) -> Path:
        return self._spawner.folder()

    @property
    def problem(self) -> str | None:
        return None if self.processes.members else self._last_failure

    @cached_property
    def hooks(self) -> Hooks:
        return Hooks(self.settings.gunicorn_config)

    def status(self) -> dict[str, int]:
        return {"processes": len(self._alive), "started": self._started, "crashed": self._crashed}

    def connections(self) -> dict[str, int]:
        """Count the connections that the processes keep between requests, by server."""
        return dict(sum((Counter(each.connections) for each in self._alive), Counter()).most_common(16))

    def note_memory(self, invocation: Invocation) -> None:
        """Record the request's memory, as of its process's last scan."""
        if (tree := invocation.tree) and tree.resident:
            self.processes.growth.uses_memory(invocation, int(tree.resident - tree.least_resident))

    async def check(self) -> None:
        """Load the code, but serve nothing."""
        self._generation = await self._load(self.settings, self._spawner, True)

    async def load(self) -> None:
        """New code takes the new requests. The old has `--grace` to finish its own."""
        async with self._loading:
            folder = self.folder
            await self._replace(await self._load(self.settings, self._spawner, bool(self._generation)))
            RELEASE.folder = ascii(str(folder))[1:-1]

    async def _replace(self, generation: Generation) -> None:
        try:
            fresh = await self._make_first(generation)
        except BaseException:
            self._run_in_background(generation.close())
            raise
        old, self._generation, self._told_of_change = self._generation, generation, False
        for process in list(self._alive):
            self._start_grace(process)
        self.processes.replace(map(self._adopt, fresh), generation.costly, time.monotonic())
        if old:
            self._run_in_background(old.close())

    async def _make_first(self, generation: Generation) -> list[AppProcess]:
        """The fewest that a pool has, or as many as memory allows. One goes first, so that bad code fails once."""
        began = time.monotonic()
        fresh, making = [await generation.make()], []
        if time.monotonic() > began + SLOW_START:
            generation.costly = generation.fixed = True
        try:
            fitting = spare_memory() / (2 * _private_memory(fresh[0]) + 1)
            self._resize(generation, fresh[0], 1 + int(min(fitting, 2**16)))
            more = int(min(self.processes.fewest(generation.costly) - 1, fitting))
            if generation.fixed and not self._generation:
                more = 0  # Nothing serves yet, so the first does not wait for them.
            making = [asyncio.create_task(generation.make()) for _ in range(more)]
            ready = fresh + list(await asyncio.gather(*making))
            for process in ready:  # One by one, so that the old release keeps the other cores.
                await warm_up(process, self.settings.warm_up or (), self.settings.timeout)
            return ready
        except BaseException:
            for each in making:
                each.cancel()
            made = await asyncio.gather(*making, return_exceptions=True)
            for process in [*fresh, *(each for each in made if isinstance(each, AppProcess))]:
                process.kill()
            raise

    def _resize(self, generation: Generation, first: AppProcess, fitting: int) -> None:
        if self._dismissed_at:
            return
        if gpu := first.holds_gpu:
            self._tell_of_gpu()
        fixed = min(self.settings.slots + 2, fitting) if generation.fixed else None
        self.processes.resize(1 if gpu or generation.single else fixed)

    def _tell_of_gpu(self) -> None:
        if not self.processes.count_is_given:
            log.warning("the application holds a GPU, so no process is added; --min-processes N starts N")

    def _adopt(self, process: AppProcess) -> AppProcess:
        self._alive.add(process)
        self._started, self._last_failure = self._started + 1, None
        process.on_exit, process.on_connections = self._exited, self.processes.growth.keeps
        if process.gone.is_set():
            asyncio.get_running_loop().call_soon(self._exited, process)
        return process

    def spawn(self) -> None:
        assert self._generation
        self._run_in_background(self._spawn(self._generation))

    async def _spawn(self, generation: Generation) -> None:
        process = None
        try:
            if self._has_taken_gpu():
                self._tell_of_gpu()
                self.processes.resize(len(self.processes.members))
            elif self._has_memory():
                process = await self._make(generation)
        except Exception as error:
            if generation is self._generation:
                self._note_failed_start(error)
        self.processes.spawned(process, time.monotonic())
        if process and (generation is not self._generation or self._dismissed_at):
            self.processes.retire(process)
            self.dismiss(process)
        self.changed()

    def _note_failed_start(self, error: Exception) -> None:
        """The log gets each cause once, however often the start is tried."""
        why = str(error) if isinstance(error, UsageError) else f"cannot start a process: {error!r}"
        if why != self._last_failure:
            log.error("%s; trying again", why, exc_info=None if isinstance(error, UsageError | OSError) else error)
        self._last_failure = why

    async def _make(self, generation: Generation) -> AppProcess | None:
        try:
            return self._adopt(await generation.make())
        except SourceChangedError as file:
            if not (self.processes.members or self._loading.locked()):
                self._last_failure = "the application is loading again"
                log.warning("%s has changed, and no process is left with the old code; loading the new", file)
                await self.load()
            elif not self._told_of_change:
                self._told_of_change = True
                log.warning("%s has changed, so no process is added until SIGHUP loads the new code", file)
            return None

    def _has_taken_gpu(self) -> bool:
        """Return whether a process has opened a GPU since it started, as one that loads its model late does."""
        processes = self.processes
        if processes.count_is_given or processes.most == processes.fewest(processes.costly):
            return False
        return any(isinstance(each, AppProcess) and each.holds_gpu for each in processes.members[:3])

    def _has_memory(self) -> bool:
        """Whether there is room for one more like the largest, and as much again."""
        oldest = [each for each in self.processes.members[:2] if isinstance(each, AppProcess) and each.tree]
        short = bool(oldest) and spare_memory() < 2 * max(map(_private_memory, oldest))
        if short and not self._short_of_memory:
            log.warning("memory is short, so the pool stays at %d processes", len(self.processes.members))
        self._short_of_memory = short
        return not short

    def check_memory(self, process: AppProcess, limit: int) -> None:
        """Retire the process if it is over the limit. This is called when one of its requests ends."""
        if (tree := process.tree) and not process.retired:
            tree.scan(time.monotonic())
            if tree.resident > limit:
                level = logging.WARNING if process.served == 1 else logging.INFO
                facts = tree.pid, tree.resident >> 20, process.served
                log.log(level, "replacing process %d: it holds %d MiB after %d requests (--max-memory)", *facts)
                self.processes.retire(process)

    def session_of(self, exchange: Exchange) -> int | None:
        return None

    def tend(self, now: float) -> None:
        self.processes.tend(now)

    def dismiss(self, process: AppProcess) -> None:
        if not process.gone.is_set():
            self._start_grace(process)
            process.dismiss()

    def reopen_logs(self) -> None:
        for process in self._alive:
            process.reopen_logs()

    def _start_grace(self, process: AppProcess) -> None:
        """Give the process `--grace` to exit, and then kill it."""

        def routes() -> list[str]:
            return [each.job.route for each in process.requests]

        if process.tree and not process.ending:
            process.ending = True
            process.announce_stop()
            self._run_in_background(
                await_exit(process.tree, self.settings.grace, "--grace", process.gone.wait(), routes)
            )

    def _exited(self, process: AppProcess) -> None:
        self._alive.discard(process)
        if process.tree and (self.hooks.has("child_exit") or "PROMETHEUS_MULTIPROC_DIR" in os.environ):
            self._run_in_background(self._clean_up_after(process.tree))
        if process.retired:
            return
        if process.start_error:
            self._note_failed_start(process.start_error)
            self.processes.back_off(time.monotonic())
        else:
            self._crashed += 1
            pid = process.tree and process.tree.pid
            self._last_failure = f"the application's process {pid} exited unexpectedly, and is being replaced"
            log.warning("%s", self._last_failure)
        self.processes.retire(process)
        self.changed()

    async def _clean_up_after(self, tree: ProcessTree) -> None:
        while tree.running:
            await asyncio.sleep(0.02)
        drop_dead_gauges()
        self.hooks.run_and_log("child_exit", tree.pid)

    def finish(self) -> None:
        """Dismiss every process. Those that still have a request have had their time."""
        if self._dismissed_at:
            return
        self.processes.most, self._dismissed_at = 0, time.monotonic()
        for process in list(self._alive):
            self.processes.retire(process)
            if process.requests:
                log.warning("killing a process that still serves %.200r", next(iter(process.requests)).job.route)
                process.kill()
            else:
                self.dismiss(process)
        if self._generation:
            self._run_in_background(self._generation.close())

    @property
    def finished(self) -> bool:
        return not self._tasks

    async def stop(self) -> None:
        self.finish()
        try:
            if self._tasks and self._dismissed_at:
                await asyncio.wait(
                    self._tasks, timeout=max(self._dismissed_at + _EXIT_TIMEOUT - time.monotonic(), 0)
                )
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        finally:
            self._spawner.close()

    def _run_in_background(self, step: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(step))
        task.add_done_callback(self._tasks.discard)


@lru_cache(maxsize=1)
def _memory_to_grow_into(_period: float) -> float:
    return spare_memory(for_others=0.5)


def _private_memory(process: AppProcess) -> int:
    return private_memory(process.tree.pid) if process.tree else 0

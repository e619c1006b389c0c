"""Keeps the processes on this machine in step with a layout.

Starting and reloading are the same three steps: start the workers that are missing, point the dispatchers at the
workers that are wanted, and drain whatever is left over. So no request goes to a worker that is not there.
"""

import asyncio
import itertools
import os
import tempfile
from collections.abc import Awaitable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NoReturn, Self

from sizewise.config.address import Address
from sizewise.config.clusterfile import Layout, reachable
from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.deploy.launching.child import Surroundings
from sizewise.deploy.launching.member import DispatcherMember, Member, WorkerMember, ports_of
from sizewise.errors import SizewiseError
from sizewise.runtime.process import allow_many_files


class Launcher:
    """Entered once every process is ready. Leaving drains them, or on an exception ends them at once."""

    def __init__(self, layout: Layout, restart: bool = True, surroundings: Surroundings = Surroundings()) -> None:
        self.dispatchers: list[DispatcherMember] = []
        self.workers: list[WorkerMember] = []
        self._layout, self._restart, self._surroundings = layout, restart, surroundings
        self._members: set[Member] = set()
        """All that may have a process, those that are booting or draining included."""
        self._failures: asyncio.Queue[BaseException] = asyncio.Queue()
        self._worker_numbers, self._dispatcher_numbers = itertools.count(1), itertools.count(1)

    async def __aenter__(self) -> Self:
        allow_many_files()
        self._scratch = tempfile.TemporaryDirectory(prefix="sizewise-", ignore_cleanup_errors=True)
        self.folder = Path(self._scratch.name)
        """Private, and removed at the end."""
        try:
            await self._converge(self._layout)
        except BaseException as error:
            await self.__aexit__(type(error))
            raise
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if not failure:
                await self._drain(self._members)
        finally:
            await self._stop(self._members, drain=False)
            self._scratch.cleanup()

    async def reload(self, layout: Layout) -> None:
        """If a new process fails at boot, its error is raised and the old ones go on serving."""
        for worker in filter(None, self._matches(layout)):  # In turn, so that bad code stops at the first.
            await worker.reload()
        for dispatcher in self.dispatchers:
            dispatcher.outdate()
        # A changed worker cannot have a fixed port while the old one holds it. A stand-in bridges the gap.
        await self._converge(replace(layout, workers=tuple(self._stand_ins(layout))))
        await self._converge(layout)

    async def add(self, member: Member) -> None:
        """Run another program for as long as the cluster runs."""
        self._spawn(member)
        await member.ready()
        self._adopt([member])

    def reopen_logs(self) -> None:
        for member in (*self.dispatchers, *self.workers):
            member.child.reopen_logs()

    def collect_orphans(self) -> None:
        """Process 1 inherits what a killed worker leaves behind."""
        ours = {member.pid for member in self._members}
        for pid in map(int, Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()):
            if pid not in ours:
                os.waitpid(pid, os.WNOHANG)

    async def failure(self) -> NoReturn:
        """Waits for a restart to fail at boot, and raises its error."""
        raise await self._failures.get()

    async def _converge(self, layout: Layout) -> None:
        workers = [
            running or WorkerMember(f"worker {next(self._worker_numbers)}", settings, layout.folder)
            for settings, running in zip(layout.workers, self._matches(layout), strict=True)
        ]
        spare = list(self.dispatchers)
        dispatchers = [self._dispatcher_for(settings, spare) for settings in layout.dispatchers]
        new_workers = [worker for worker in workers if worker not in self.workers]
        added = [dispatcher for dispatcher in dispatchers if dispatcher not in self.dispatchers]
        fresh: list[Member] = [*new_workers, *added]
        try:
            for member in fresh:
                self._spawn(member, held=member in added)
            await _together(worker.ready() for worker in new_workers)
            wanted = [_pointed_at(workers, settings) for settings in layout.dispatchers]
            await _together(each.start_with(wanted[dispatchers.index(each)]) for each in added)
            await _together(map(DispatcherMember.switch, dispatchers, wanted))
        except SizewiseError:
            await self._drain(fresh)
            raise
        self._adopt(fresh)
        retired = [worker for worker in self.workers if worker not in workers]
        self.dispatchers, self.workers = dispatchers, workers
        await self._drain([*spare, *retired])

    def _matches(self, layout: Layout) -> Iterable[WorkerMember | None]:
        """Yield, for each worker of the layout, a running one with the same settings, or None."""
        spare = list(self.workers)
        for settings in layout.workers:
            match = next((worker for worker in spare if worker.settings == settings), None)
            if match:
                spare.remove(match)
            yield match

    def _stand_ins(self, layout: Layout) -> Iterable[WorkerSettings]:
        taken = {at.port for member in self._members for at in member.addresses.values()}
        for settings, running in zip(layout.workers, self._matches(layout), strict=True):
            moved = {name: Address(at.host, 0) for name, at in ports_of(settings).items() if at.port in taken}
            yield settings if running else WorkerSettings(**{**settings.given, **moved})

    def _dispatcher_for(self, settings: DispatcherSettings, spare: list[DispatcherMember]) -> DispatcherMember:
        """The one of `spare` that has the same ports, which leaves that list, or else a new one."""
        for dispatcher in spare:
            if ports_of(dispatcher.settings) == ports_of(settings):
                spare.remove(dispatcher)
                return dispatcher
        number = next(self._dispatcher_numbers)
        return DispatcherMember(f"dispatcher {number}", settings, self.folder / f"dispatcher-{number}.toml")

    def _spawn(self, member: Member, held: bool = False) -> None:
        member.surroundings = self._surroundings
        member.spawn(held)
        self._members.add(member)

    def _adopt(self, members: Iterable[Member]) -> None:
        for member in members:
            member.child.stderr.release()
            if self._restart:
                member.keep().add_done_callback(self._keeper_ended)

    def _keeper_ended(self, keeper: asyncio.Task[None]) -> None:
        if not keeper.cancelled() and (error := keeper.exception()):
            self._failures.put_nowait(error)

    async def _drain(self, members: Collection[Member]) -> None:
        """Dispatchers first, because their last jobs still need workers."""
        for kind in (DispatcherMember, Member):
            await self._stop([member for member in members if isinstance(member, kind)], drain=True)

    async def _stop(self, members: Iterable[Member], drain: bool) -> None:
        started = self._members.intersection(members)
        await _together(member.stop(drain) for member in started)
        self._members -= started


def _pointed_at(workers: Iterable[WorkerMember], settings: DispatcherSettings) -> DispatcherSettings:
    local = (str(reachable(worker.addresses["listen"])) for worker in workers)
    return DispatcherSettings(**{**settings.given, "worker": (*settings.worker, *local)})


async def _together(steps: Iterable[Awaitable[None]]) -> None:
    """The first error cancels the other steps, and is raised alone."""
    tasks = [asyncio.ensure_future(step) for step in steps]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()

"""A place in the cluster, which outlives the processes that fill it."""

import asyncio
import errno
import logging
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sizewise.config.address import LOOPBACK, Address
from sizewise.config.clusterfile import anchored, dispatcher_file, key_of
from sizewise.config.settings import DispatcherSettings, Settings, WorkerSettings
from sizewise.deploy.launching.child import Child, Surroundings
from sizewise.errors import SizewiseError, UsageError
from sizewise.runtime.backoff import Backoff

log = logging.getLogger(__name__)

FREE_PORT = Address(LOOPBACK, 0)

_RELOAD_TIMEOUT = 30.0


class Member(ABC):
    child: Child
    surroundings: Surroundings
    folder: Path | None = None
    grace = 0.0

    def __init__(self, name: str) -> None:
        self.name = name
        self.addresses: dict[str, Address] = {}
        """Where it listens. A restart keeps these, even where the port was asked for as 0."""
        self._keeper: asyncio.Task[None] | None = None

    @property
    def pid(self) -> int:
        return self.child.pid

    @abstractmethod
    def arguments(self) -> list[str]:
        """What follows `python -m`."""

    def spawn(self, held: bool = False) -> None:
        self.child = Child(self.name, self.arguments(), self.folder, self.surroundings, held)

    async def ready(self) -> None:
        self.addresses = await self.child.ready()

    def keep(self) -> asyncio.Task[None]:
        """Restart it whenever it dies. The task ends with the error of a restart that fails at boot."""
        self._keeper = asyncio.create_task(self._keep())
        return self._keeper

    async def stop(self, drain: bool) -> None:
        if self._keeper:
            self._keeper.cancel()
        await self.child.stop(self.grace if drain else None)

    async def _keep(self) -> None:
        backoff = Backoff()
        while True:
            await self.child.wait()
            why = f"{self.name} (process {self.pid}) {self.child.ending}"
            while why:
                log.warning("%s; restarting it in %.2g s", why, pause := backoff.failed(time.monotonic()))
                await asyncio.sleep(pause)
                try:
                    self.spawn()
                    why = ""
                except Exception as error:
                    why = str(error) or repr(error)
            try:
                await self.ready()
            except SizewiseError:
                if (self.child.status or 0) >= 0:  # One that was killed may yet boot.
                    raise
            self.child.stderr.release()


class WorkerMember(Member):
    def __init__(self, name: str, settings: WorkerSettings, folder: Path | None) -> None:
        super().__init__(name)
        self.settings, self.folder, self.grace = settings, folder, settings.grace

    def arguments(self) -> list[str]:
        given = {**anchored(self.settings.given, Path()), **ports_of(self.settings), **self.addresses}
        return ["sizewise", "worker", *_flags(given)]

    async def reload(self) -> None:
        if not await self.child.reload():
            raise UsageError(f"{self.name} cannot load the new code or credentials")


class DispatcherMember(Member):
    """Its ports are flags. The rest is in a cluster file of its own, which it reads again on SIGHUP."""

    def __init__(self, name: str, settings: DispatcherSettings, file: Path) -> None:
        super().__init__(name)
        self._file = file
        self._told = ""
        self._listening = False
        self._write(settings)

    def arguments(self) -> list[str]:
        ports = {**ports_of(self.settings), **self.addresses}
        return ["sizewise", "dispatcher", *_flags({"cluster": self._file, **ports})]

    def spawn(self, held: bool = False) -> None:
        self._told, self._listening = self._text, False
        replace_text(self._file, self._text)
        super().spawn(held)

    async def start_with(self, settings: DispatcherSettings) -> None:
        """Give a dispatcher that was started early its settings, and let it go on."""
        self._write(settings)
        self._told = self._text
        self.child.release()
        await self.ready()

    async def ready(self) -> None:
        await super().ready()
        self._listening = True
        await self._catch_up()

    def outdate(self) -> None:
        """Make the next `switch` reload it in any case, since its secret or certificates may have changed."""
        self._told = ""

    async def switch(self, settings: DispatcherSettings) -> None:
        """Returns once it has tried its new workers. One that is restarting catches up when it is back."""
        self._write(settings)
        await self._catch_up()

    async def _catch_up(self) -> None:
        if self._listening and self._told != self._text:
            self._told = self._text
            try:
                await asyncio.wait_for(self.child.reload(), _RELOAD_TIMEOUT)
            except TimeoutError:
                log.error("%s did not take its new settings; restarting it with them", self.name)
                await self.child.stop(None)

    def _write(self, settings: DispatcherSettings) -> None:
        self.settings, self.grace, self._text = settings, settings.grace, dispatcher_file(settings.given)
        replace_text(self._file, self._text)


def ports_of(settings: Settings) -> dict[str, Address]:
    """Where a process is asked to listen."""
    return {"listen": FREE_PORT, **{name: at for name, at in settings.given.items() if isinstance(at, Address)}}


def replace_text(file: Path, text: str) -> None:
    """Replace the file atomically, because another process may be reading it."""
    draft = file.with_suffix(".draft")
    try:
        file.parent.mkdir(0o700, parents=True, exist_ok=True)  # Old temporary folders get cleaned away.
        if file.parent.stat().st_uid != os.getuid():
            raise PermissionError(errno.EPERM, "its folder now belongs to another user")
        draft.write_bytes(text.encode(errors="surrogateescape"))
        draft.replace(file)
    except OSError as error:
        raise SizewiseError(f"cannot write {file}: {error.strerror}") from None


def _flags(given: Mapping[str, Any]) -> Iterator[str]:
    for name, value in given.items():
        if value is True or (value is False and name == "preload"):
            yield f"--{key_of(name)}" if value else "--no-preload"
        elif value is not None and value is not False:
            yield from (f"--{key_of(name)}={each}" for each in (value if type(value) is tuple else [value]))

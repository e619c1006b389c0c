"""`--serve`: copies of any HTTP server, each on a port of its own."""

import asyncio
import contextlib
import itertools
import os
import shutil
import socket
from functools import partial
from subprocess import DEVNULL, PIPE
from typing import Any

from sizewise.child.frameworks import framework_in_command
from sizewise.child.numeric import thread_limits
from sizewise.config.settings import WorkerSettings
from sizewise.config.units import format_time
from sizewise.errors import UsageError
from sizewise.http.client import Origin
from sizewise.runtime.output import STDERR, STDOUT, Output
from sizewise.worker.pool.app_process import stays_single
from sizewise.worker.pool.command import program
from sizewise.worker.pool.servers.copy import ServerProcess, probe
from sizewise.worker.pool.sources import Sources, code_in
from sizewise.worker.pool.spawner import Spawned, Spawner

_START_TIMEOUT = 60.0
_HELD, _TOLD = 2**16, 600
"""Bytes of a booting server's output to keep; and characters of it to quote if the server fails."""


class _HeldOutput(asyncio.Protocol):
    """Passes one of a server's outputs on, but only once the server has started."""

    def __init__(self, stream: Output) -> None:
        self._stream, self.held, self._released = stream, b"", False

    def data_received(self, data: bytes) -> None:
        self.held = self.held[-_HELD:] + data
        if self._released:
            self.release()

    def release(self) -> None:
        self._stream.add(self.held)
        self.held, self._released = b"", True


class _Program:
    costly, fixed = True, False

    def __init__(self, settings: WorkerSettings, spawner: Spawner) -> None:
        self._spawner, self._folder = spawner, spawner.folder()
        self._words = program("--serve", settings.serve or "", self._folder)
        self.single = stays_single(framework_in_command(self._words, self._folder), settings)
        self._sources: Sources | None = None
        self._limits = thread_limits(threads) if (threads := settings.threads_per_request) else {}
        self._patience = settings.start_timeout or _START_TIMEOUT

    async def make(self) -> ServerProcess:
        if self._sources:
            await asyncio.to_thread(self._sources.check)
            return await self._start()
        copy = await self._start()  # It may compile as it starts, so its sources are taken afterwards.
        named = [str(self._folder / self._words[0]), shutil.which(self._words[0]) or ""]
        try:
            self._sources = await asyncio.to_thread(Sources, itertools.chain(named, code_in(self._folder)))
        except BaseException:
            copy.kill()
            raise
        return copy

    async def _start(self) -> ServerProcess:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        words = [word.replace("{port}", str(port)) for word in self._words]
        variables = {**os.environ, **self._limits, "PORT": str(port)}
        try:
            spawned = self._spawner.spawn(
                words, self._folder, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, env=variables
            )
        except OSError as error:
            raise UsageError(f"--serve: cannot start {words[0]}: {error.strerror}") from None
        try:
            origin = await self._await_start(spawned, port)
            copy = ServerProcess(spawned.tree, origin, spawned.tree.terminate_server, await _heeds_probes(origin))
        except BaseException:
            spawned.tree.kill()
            raise
        spawned.ended.add_done_callback(lambda _: copy.exited())
        return copy

    async def _await_start(self, spawned: Spawned, port: int) -> Origin:
        loop, outputs = asyncio.get_running_loop(), []
        for pipe, stream in (spawned.process.stdout, STDOUT), (spawned.process.stderr, STDERR):
            outputs.append((await loop.connect_read_pipe(partial(_HeldOutput, stream), pipe))[1])
        answering = asyncio.create_task(_answering(port))
        outcomes: list[asyncio.Future[Any]] = [answering, spawned.ended]
        try:
            await asyncio.wait(outcomes, timeout=self._patience, return_when=asyncio.FIRST_COMPLETED)
        finally:
            answering.cancel()
        if answering.done() and not spawned.ended.done():
            for output in outputs:
                output.release()
            return answering.result()
        await asyncio.sleep(0.05)  # For its last words.
        what = (
            f"{spawned.ended.result()} before it answered on its port"
            if spawned.ended.done()
            else f"did not answer within {format_time(self._patience)} (--start-timeout) on the port in PORT"
        )
        said = " ".join(b" ".join(each.held for each in outputs).decode(errors="replace").split())
        raise UsageError(
            f"--serve: {self._words[0]} {what}" + (f"; its last output: {said[-_TOLD:]!r}" if said else "")
        )

    async def close(self) -> None:
        pass


async def _answering(port: int) -> Origin:
    """Some servers open their port before they have loaded, so this asks a question that is for no application."""
    origins = Origin(f"127.0.0.1:{port}"), Origin(f"[::1]:{port}")
    while True:
        for origin in origins:
            with contextlib.suppress(OSError):
                (await origin.connect()).transport.close()
                with contextlib.suppress(ConnectionError):  # To hang up on it is an answer too.
                    await origin.ask("OPTIONS", b"*")
                return origin
        await asyncio.sleep(0.02)


async def _heeds_probes(origin: Origin) -> bool:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(probe(origin), 1)
        return True
    return False


async def load(settings: WorkerSettings, spawner: Spawner, strict: bool) -> _Program:
    return _Program(settings, spawner)

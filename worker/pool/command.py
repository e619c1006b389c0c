"""`--command`: one run of a program for each request, from standard input to standard output."""

import asyncio
import contextlib
import errno
import logging
import os
import shlex
import shutil
import time
from pathlib import Path
from subprocess import PIPE
from typing import IO, Any

from sizewise.child.environ import cgi_variables
from sizewise.child.numeric import thread_limits
from sizewise.config.settings import WorkerSettings
from sizewise.errors import Refusal, UsageError, quoted
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.runtime.spool import Body
from sizewise.wire.codec import CHUNK, WINDOW
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.ending import await_exit
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.spawner import Spawned, Spawner

log = logging.getLogger(__name__)

_HOLD = 0.25
"""Seconds, while it is not stopped. The first output waits this long for the exit status, so that a failure is
still a 502."""
_LOGGED_ERRORS = 16 * 2**10
_SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN
"""A start that fails with one of these is tried again. Any other error lies in the program or in the request."""


def program(flag: str, command: str, folder: Path) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise UsageError(f"{flag} takes a program and its arguments: {error}") from None
    if not words or not shutil.which(folder / words[0] if "/" in words[0] else words[0]):
        raise UsageError(f"{flag}: there is no program {quoted(''.join(words[:1]))} to run")
    return words


class Command:
    """There is nothing to load or to start ahead, so its processes are only places for a program to run in."""

    costly = single = fixed = False

    def __init__(self, settings: WorkerSettings, spawner: Spawner) -> None:
        self._spawner, self._settings, self._folder = spawner, settings, spawner.folder()
        self.argv = program("--command", settings.command or "", self._folder)
        self.runners: set[_ProgramRunner] = set()
        self._leftovers: set[asyncio.Task[None]] = set()

    def spawn(self, env: dict[bytes, bytes], **options: Any) -> Spawned:
        limits = thread_limits(threads) if (threads := self._settings.threads_per_request) else {}
        variables = {**env, **{name.encode(): value.encode() for name, value in limits.items()}}
        return self._spawner.spawn(self.argv, self._folder, env=variables, **options)

    def keep_leftovers(self, spawned: Spawned) -> None:
        """What a run leaves behind is like a request whose client has left."""
        if not spawned.tree.running:
            spawned.tree.kill()
            return
        self._leftovers.add(
            task := asyncio.create_task(
                await_exit(spawned.tree, self._settings.timeout, "--timeout", spawned.ended)
            )
        )
        task.add_done_callback(self._leftovers.discard)

    async def make(self) -> AppProcess:
        self.runners.add(runner := _ProgramRunner(self))
        return runner

    async def close(self) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._settings.grace):
                    while self._leftovers or any(each.requests for each in self.runners):
                        await asyncio.sleep(0.02)
        finally:
            for runner in self.runners:
                runner.kill()
            for task in self._leftovers:
                task.cancel()
            await asyncio.gather(*self._leftovers, return_exceptions=True)


async def load(settings: WorkerSettings, spawner: Spawner, strict: bool) -> Command:
    return Command(settings, spawner)


class _ProgramRunner(AppProcess):
    def __init__(self, command: Command) -> None:
        super().__init__()
        self._command = command
        self._execution: _Execution | None = None

    def serve(self, invocation: Invocation) -> None:
        try:
            variables, body = _environment(invocation.exchange), invocation.exchange.body
            stdin = PIPE if isinstance(body, bytes) else body.rewound()
            spawned = self._command.spawn(stdin=stdin, stdout=PIPE, stderr=PIPE, env=variables)
        except OSError as error:
            if error.errno in _SHORTAGES:
                self.start_error = error
                self.dismiss()
                invocation.driver.undelivered(invocation)
            else:
                invocation.fail(Refusal(502, f"the command could not be started: {error.strerror}"))
                invocation.end()
        else:
            self._execution = _Execution(invocation, spawned)
            self._task = asyncio.create_task(self._execution.run(self._command, body))
            self._task.add_done_callback(self._forget)

    def _forget(self, task: asyncio.Task[None]) -> None:
        if task is self._task:
            self._execution = None

    def dismiss(self) -> None:
        self._command.runners.discard(self)
        self.exited()

    def kill(self) -> None:
        if self._execution and self.requests:
            log.warning("killing a run of %s, whose time is up (--grace)", self._command.argv[0])
            self._execution.interrupt()


class _Execution:
    waits_for_us = False

    def __init__(self, invocation: Invocation, spawned: Spawned) -> None:
        self._invocation, self._spawned = invocation, spawned
        self._readable = asyncio.Event()
        self._readable.set()
        self._pipes: list[asyncio.BaseTransport] = []
        invocation.begin(self, spawned.tree, 0.0)

    def pause(self) -> None:
        self._readable.clear()

    def resume(self) -> None:
        self._readable.set()

    def hang_up(self) -> None:
        """Do nothing. The program learns that its client has left at its next output."""

    def interrupt(self) -> None:
        self._spawned.tree.kill()
        self._close_pipes()

    def _close_pipes(self) -> None:
        for pipe in self._pipes:  # A process that has left the group may still hold them.
            pipe.close()

    async def run(self, command: Command, body: Body) -> None:
        invocation, (process, tree, ended) = self._invocation, self._spawned
        name, feed = command.argv[0], None
        try:
            if isinstance(body, bytes):
                feed, _ = await asyncio.get_running_loop().connect_write_pipe(asyncio.Protocol, process.stdin)
                feed.write(body)
                feed.write_eof()
            output = await self._open(process.stdout)
            errors = asyncio.create_task(_last_errors(await self._open(process.stderr)))
            rest = await self._relay(output)
            ending, text = await ended, await errors
            if feed and feed.get_write_buffer_size():
                feed.abort()
            if ending.status and not invocation.client_left:
                log.warning("%s %s; its standard error: %r", name, ending, text)
                invocation.fail(Refusal(502, f"the command {ending}"))
            else:
                if text:
                    log.info("standard error of %s: %r", name, text)
                self._send(rest, True, ending.cpu - tree.of_programs)
        except Exception as error:
            invocation.crash(error)
            tree.kill()
        finally:
            self._close_pipes()
            tree.resume()
            command.keep_leftovers(self._spawned)
            invocation.end()

    async def _open(self, pipe: IO[bytes] | None) -> asyncio.StreamReader:
        reader, loop = asyncio.StreamReader(), asyncio.get_running_loop()
        self._pipes.append((await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), pipe))[0])
        return reader

    async def _relay(self, output: asyncio.StreamReader) -> bytes:
        """Stream a long or slow output. Returns a short one whole, and unsent."""
        invocation, held = self._invocation, await output.read(CHUNK)
        until = invocation.running_time(time.monotonic()) + _HOLD
        while len(held) < WINDOW and (left := until - invocation.running_time(time.monotonic())) > 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(left, 0.01)):
                    if not (piece := await output.read(CHUNK)):
                        return held
                    held += piece
        while held:
            self._send(held, last=False)
            await self._readable.wait()
            if (held := await output.read(CHUNK)) and invocation.client_left:
                self._pipes[0].close()  # As in a shell, its next write brings SIGPIPE.
                break
        return b""

    def _send(self, body: bytes, last: bool, cpu: float = 0.0) -> None:
        if self._invocation.responding:
            self._invocation.write(body, last, cpu)
        else:
            self._invocation.respond(200, b"OK", [(b"Content-Type", b"application/octet-stream")], body, last, cpu)


def _environment(exchange: Exchange) -> dict[bytes, bytes]:
    variables = cgi_variables(exchange.method, exchange.target, forwarded(exchange), exchange.client)
    added = {"HTTP_X_REQUEST_ID": exchange.request_id, "HTTP_X_REQUEST_START": exchange.request_start}
    variables |= {name: value for name, value in added.items() if value}
    variables.pop("HTTP_PROXY", None)  # Many programs would take a client's Proxy header for their own proxy.
    return {**os.environb, **{name.encode(): value.encode("latin-1") for name, value in variables.items()}}


async def _last_errors(errors: asyncio.StreamReader) -> str:
    tail = b""
    while piece := await errors.read(CHUNK):
        tail = (tail + piece)[-_LOGGED_ERRORS:]
    return tail.decode(errors="replace").strip()

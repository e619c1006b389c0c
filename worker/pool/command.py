"""`--command`: one run of a program for each request, from standard input to standard output."""

import asyncio
import contextlib
import logging
import os
import shlex
import shutil
import time
from subprocess import PIPE
from typing import IO

from sizewise.child.environ import cgi_variables
from sizewise.errors import Refusal, UsageError, quoted
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.wire.codec import CHUNK, WINDOW
from worker.pool.run import Host, Run
from worker.pool.spawner import Spawned

log = logging.getLogger(__name__)

_HOLD = 0.25
"""Seconds, while it is not stopped. The first output waits this long for the exit status, so that a failure is
still a 502."""
_LOGGED_ERRORS = 16 * 2**10


def program(flag: str, command: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise UsageError(f"{flag} takes a program and its arguments: {error}") from None
    if not words or not shutil.which(words[0]):
        raise UsageError(f"{flag}: there is no program {quoted(''.join(words[:1]))} to run")
    return words


class Command(Host):
    name = "command"

    async def start(self) -> None:
        self._argv = program("--command", self.settings.command or "")
        self._tasks: set[asyncio.Task[None]] = set()

    def begin(self, run: Run) -> None:
        try:
            variables = _environment(run.exchange)
            spawned = self.spawner.spawn(self._argv, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=variables)
        except OSError as error:
            run.fail(Refusal(502, f"the command could not be started: {error.strerror}"))
            asyncio.get_running_loop().call_soon(run.end)
        else:
            self._tasks.add(task := asyncio.create_task(_Execution(run, spawned).see_through(self._argv[0])))
            task.add_done_callback(self._tasks.discard)


class _Execution:
    def __init__(self, run: Run, spawned: Spawned) -> None:
        self._run, self._spawned = run, spawned
        self._readable = asyncio.Event()
        self._readable.set()
        self._pipes: list[asyncio.BaseTransport] = []
        run.begin(
            self,
            spawned.family,
        )

    def pause(self) -> None:
        self._readable.clear()

    def resume(self) -> None:
        self._readable.set()

    def hang_up(self) -> None:
        """Its next output finds that nobody is there."""

    def interrupt(self) -> None:
        self._spawned.family.kill()
        for pipe in self._pipes:  # A process that has left the group may still hold them.
            pipe.close()

    async def see_through(self, name: str) -> None:
        run, (process, _, ended) = self._run, self._spawned
        try:
            feed, _ = await asyncio.get_running_loop().connect_write_pipe(asyncio.Protocol, process.stdin)
            feed.write(run.exchange.body)
            feed.write_eof()
            output = await self._open(process.stdout)
            errors = asyncio.create_task(_last_errors(await self._open(process.stderr)))
            rest = await self._relay(output)
            ending, text = await ended, await errors
            if feed.get_write_buffer_size():
                feed.abort()
            run.used(ending.cpu)
            if ending.status and not run.deserted:
                log.warning("%s %s; its standard error: %r", name, ending, text)
                run.fail(Refusal(502, f"the command {ending}"))
            else:
                if text:
                    log.info("standard error of %s: %r", name, text)
                self._send(rest, last=True)
        finally:
            self.interrupt()
            run.end()

    async def _open(self, pipe: IO[bytes] | None) -> asyncio.StreamReader:
        reader, loop = asyncio.StreamReader(), asyncio.get_running_loop()
        self._pipes.append((await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), pipe))[0])
        return reader

    async def _relay(self, output: asyncio.StreamReader) -> bytes:
        """Stream a long or slow output. Returns a short one whole, and unsent."""
        run, held = self._run, await output.read(CHUNK)
        until = run.running_for(time.monotonic()) + _HOLD
        while len(held) < WINDOW and (left := until - run.running_for(time.monotonic())) > 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(left, 0.01)):
                    if not (piece := await output.read(CHUNK)):
                        return held
                    held += piece
        while held:
            self._send(held, last=False)
            await self._readable.wait()
            if (held := await output.read(CHUNK)) and run.deserted:
                self._pipes[0].close()  # As in a shell, its next write brings SIGPIPE.
                break
        return b""

    def _send(self, body: bytes, last: bool) -> None:
        if self._run.exchange.started:
            self._run.write(body, last)
        else:
            self._run.respond(200, b"OK", [(b"Content-Type", b"application/octet-stream")], body, last)


def _environment(exchange: Exchange) -> dict[bytes, bytes]:
    variables = cgi_variables(exchange.method, exchange.target, forwarded(exchange), exchange.client)
    variables.pop("HTTP_PROXY", None)  # Many programs would take a client's Proxy header for their own proxy.
    return {**os.environb, **{name.encode(): value.encode("latin-1") for name, value in variables.items()}}


async def _last_errors(errors: asyncio.StreamReader) -> str:
    tail = b""
    while piece := await errors.read(CHUNK):
        tail = (tail + piece)[-_LOGGED_ERRORS:]
    return tail.decode(errors="replace").strip()

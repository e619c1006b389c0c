"""`--command`: one run of a program for each request, from standard input to standard output."""

import asyncio
import contextlib
import logging
import os
import shlex
import shutil
import time
from asyncio.subprocess import PIPE, Process

from sizewise.child.environ import cgi_variables
from sizewise.errors import Refusal, UsageError, quoted
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.wire.codec import CHUNK, WINDOW
from worker.pool.processes import ProcessTask, Run
from worker.runqueue import RunQueue

log = logging.getLogger(__name__)

_HOLD = 0.25
"""Seconds of service. The first output waits this long for the exit status, so that a failure is still a 502."""
_LOGGED_ERRORS = 16 * 2**10


class Command(ProcessTask):
    name = "command"

    def __init__(self, queue: RunQueue, limit: int, command: str) -> None:
        try:
            self._argv = shlex.split(command)
        except ValueError as error:
            raise UsageError(f"--command takes a program and its arguments: {error}") from None
        if not self._argv or not shutil.which(self._argv[0]):
            raise UsageError(f"--command: there is no program {quoted(''.join(self._argv[:1]))} to run")
        super().__init__(queue, limit)

    async def begin(self, run: Run) -> None:
        exchange = run.exchange
        try:
            process = await asyncio.create_subprocess_exec(
                *self._argv, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=_environment(exchange), process_group=0
            )
        except OSError as error:
            raise Refusal(502, f"the command could not be started: {error.strerror}") from None
        self.reaper.watch(process.pid)
        run.attach(process.pid)
        feeding = asyncio.create_task(_feed(process, exchange.body))
        errors = asyncio.create_task(_last_errors(process))
        try:
            rest = await _relay_output(process, run)
            status, text = await process.wait(), await errors
        finally:
            self.reaper.kill(process.pid)
            run.attach(None)
            feeding.cancel()
            errors.cancel()
            process._transport.close()  # type: ignore[attr-defined]  # Unread output would keep its pipes open.
        if status:
            ending = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
            log.warning("%s %s; its standard error: %r", self._argv[0], ending, text)
            raise Refusal(502, f"the command {ending}")
        if text:
            log.info("standard error of %s: %r", self._argv[0], text)
        _send(run, rest, last=True)


def _environment(exchange: Exchange) -> dict[bytes, bytes]:
    variables = cgi_variables(exchange.method, exchange.target, forwarded(exchange), exchange.client)
    variables.pop("HTTP_PROXY", None)  # Many programs would take a client's Proxy header for their own proxy.
    return {**os.environb, **{name.encode(): value.encode("latin-1") for name, value in variables.items()}}


def _send(run: Run, body: bytes, last: bool) -> None:
    if run.stamp().started:
        run.exchange.write(body, last)
    else:
        run.exchange.respond(200, b"OK", [(b"Content-Type", b"application/octet-stream")], body, last)


async def _relay_output(process: Process, run: Run) -> bytes:
    """Stream a long or slow output. Returns a short one whole, and unsent."""
    assert process.stdout
    held = await process.stdout.read(CHUNK)
    until = run.served(time.monotonic()) + _HOLD
    while len(held) < WINDOW and (left := until - run.served(time.monotonic())) > 0:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(left, 0.01)):
                if not (piece := await process.stdout.read(CHUNK)):
                    return held
                held += piece
    while held:
        _send(run, held, last=False)
        await run.readable.wait()
        held = await process.stdout.read(CHUNK)
    return b""


async def _feed(process: Process, body: bytes | bytearray) -> None:
    assert process.stdin
    with contextlib.suppress(ConnectionError):  # A program need not read its input.
        for offset in range(0, len(body), CHUNK):
            process.stdin.write(body[offset : offset + CHUNK])
            await process.stdin.drain()
    process.stdin.close()


async def _last_errors(process: Process) -> str:
    assert process.stderr
    tail = b""
    while piece := await process.stderr.read(CHUNK):
        tail = (tail + piece)[-_LOGGED_ERRORS:]
    return tail.decode(errors="replace").strip()

"""One child process, held by a lifeline: a socket on which it says that it is ready, and whose closing ends it."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sizewise.config.address import Address
from sizewise.config.gunicorn import STARTED
from sizewise.errors import SizewiseError, UsageError
from sizewise.runtime.output import STDERR
from sizewise.runtime.process import HELD, LAUNCHED, LIFELINE, restore_file_limit
from sizewise.wire.credentials import SECRET_VARIABLE

_INHERITED = (SECRET_VARIABLE, STARTED, "SIZEWISE_LOG_LEVEL")
"""Any other SIZEWISE_* variable was meant for the launcher, and would reach every child as a flag."""
_PATIENCE = 5.0
"""Seconds that a child gets to exit, once it should have, before it is killed."""


def _to_stderr(text: str) -> None:
    STDERR.add(text.encode(), wait=True)


@dataclass(frozen=True)
class Surroundings:
    """What all the children of one launcher share."""

    variables: Mapping[str, str] = field(default_factory=dict)
    """Beside those that they inherit."""
    echo: Callable[[str], None] = _to_stderr
    """Takes what they write to standard error."""


class _Stderr(asyncio.Protocol):
    """Holds back what a child writes while the cluster boots, so that a failure can be told in one line."""

    def __init__(self, echo: Callable[[str], None]) -> None:
        self._echo = echo
        self.held = bytearray()
        self.closed = asyncio.Event()
        self._released = False

    def data_received(self, data: bytes) -> None:
        self.held += data
        if self._released:
            self.release()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()

    def release(self) -> None:
        self._released = True
        self._echo(self.held.decode(errors="replace"))
        self.held.clear()


class Child:
    """Runs `python -m ARGUMENTS`. It uses no event loop's subprocess support, because uvloop's has no groups."""

    def __init__(
        self, name: str, arguments: Sequence[str], folder: Path | None, surroundings: Surroundings, held: bool
    ) -> None:
        self.name = name
        environment = {k: v for k, v in os.environ.items() if k in _INHERITED or not k.startswith("SIZEWISE_")}
        environment |= {LAUNCHED: "1"} | ({HELD: "1"} if held else {})
        environment |= {"PWD": str(folder)} if folder else {}  # With its links, for the worker to follow.
        try:
            self._lifeline, theirs = socket.socketpair()
            with theirs, contextlib.ExitStack() as unless_started:
                unless_started.enter_context(self._lifeline)
                self._reading = unless_started.enter_context(self._lifeline.dup())
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", *arguments],
                    cwd=folder,
                    preexec_fn=restore_file_limit,
                    env={**environment, **surroundings.variables, LIFELINE: str(theirs.fileno())},
                    stdin=subprocess.DEVNULL,
                    stderr=subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                    process_group=0,  # Ctrl-C reaches only the launcher, which then knows why its children end.
                )
                unless_started.pop_all()
        except OSError as error:
            raise SizewiseError(f"cannot start {name}: {error.strerror}") from None
        self.pid = self._process.pid
        self.stderr = _Stderr(surroundings.echo)
        self._lines: asyncio.Queue[bytes] = asyncio.Queue()
        self._booted = self._draining = False
        self._exit = asyncio.create_task(self._follow())

    @property
    def status(self) -> int | None:
        """Return the exit status. It is None while the process runs, and negative if a signal killed it."""
        return self._process.returncode

    @property
    def ending(self) -> str:
        status = self.status or 0
        return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"

    def release(self) -> None:
        """Let one that is `held` go on."""
        with contextlib.suppress(OSError):
            self._lifeline.send(b"+")

    async def ready(self) -> dict[str, Address]:
        """The addresses in its next ready line. If it exits instead, its error is raised here."""
        if line := await self._lines.get():
            self._booted = True
            return {name: Address.parse(text) for name, text in json.loads(line).items()}
        _, marked, cause = self.stderr.held.decode(errors="replace").rpartition("sizewise: ")
        if not marked:
            self.stderr.release()
            raise SizewiseError(f"{self.name} {self.ending} before it was ready")
        raise (UsageError if self.status == 2 else SizewiseError)(f"{self.name}: {cause.strip()}")

    async def reload(self) -> bool:
        """Returns False if it refuses. One that is only booting, or about to, loads what is new anyway."""
        if not self._booted or self.status is not None:
            return True
        while not self._lines.empty():  # Someone else's SIGHUP.
            self._lines.get_nowait()
        self._process.send_signal(signal.SIGHUP)
        return b'"refused"' not in await self._lines.get()

    def reopen_logs(self) -> None:
        if self._booted:
            self._process.send_signal(signal.SIGUSR1)

    async def wait(self) -> None:
        await asyncio.shield(self._exit)

    async def stop(self, grace: float | None) -> None:
        """Let it drain for `grace` seconds, or with None not at all. Returns once it is gone."""
        if not self._booted:
            self._process.kill()
        elif grace is None:
            with contextlib.suppress(OSError):
                self._lifeline.shutdown(socket.SHUT_WR)
        elif not self._draining:
            self._draining = True
            self._process.terminate()
        self._process.send_signal(signal.SIGCONT)
        await asyncio.wait([self._exit], timeout=(grace or 0) + _PATIENCE)
        self._process.kill()
        await self.wait()

    async def _follow(self) -> None:
        pipe, _ = await asyncio.get_running_loop().connect_read_pipe(lambda: self.stderr, self._process.stderr)
        reader, writer = await asyncio.open_connection(sock=self._reading)
        with self._lifeline, contextlib.closing(pipe), contextlib.closing(writer):
            async for line in reader:
                self._lines.put_nowait(line)
            while self._process.poll() is None:
                await asyncio.sleep(0.005)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            with contextlib.suppress(TimeoutError):  # A process that it started may keep the pipe open.
                await asyncio.wait_for(self.stderr.closed.wait(), 1)
        self._lines.put_nowait(b"")

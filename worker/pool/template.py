"""The worker's end of `sizewise.child`: one version of a Python application, and the children that run it."""

import asyncio
import contextlib
import logging
import os
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, Self

import msgspec

from sizewise.child.frameworks import SOCKET_IO
from sizewise.child.greeting import NATIVE_THREADS, PROTOCOL, Greeting, Orders
from sizewise.child.numeric import REMEDIES, thread_limits
from sizewise.config.settings import WorkerSettings
from sizewise.errors import UsageError
from sizewise.worker.pool.app_process import AppProcess, stays_single
from sizewise.worker.pool.core.processes import SLOW_START
from sizewise.worker.pool.ending import await_exit
from sizewise.worker.pool.process_tree import ProcessTree
from sizewise.worker.pool.sources import Sources
from sizewise.worker.pool.spawner import Spawned, Spawner

log = logging.getLogger(__name__)

_LOADING = 0.3
"""Seconds. If a lifespan takes longer, and a library for models has been imported, then it loads a model."""


class NewChild(NamedTuple):
    channel: socket.socket
    tree: ProcessTree
    greeting: Greeting

    @contextlib.contextmanager
    def killed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.tree.kill()
            self.channel.close()
            raise


def root_path_of(settings: WorkerSettings) -> str:
    given = os.environ.get("SCRIPT_NAME", "") if settings.root_path is None else settings.root_path
    return f"/{given.strip('/')}".rstrip("/")


def _advice(greeting: Greeting) -> str:
    if greeting.gpu:
        return "a process that holds a GPU cannot be forked"
    if greeting.libraries and NATIVE_THREADS in greeting.hazard:
        return f"to share one copy, for {greeting.libraries[0]}: {REMEDIES[greeting.libraries[0]]}"
    return "--preload forks it anyway, but a child may then hang or lack what the import started"


class Template:
    """Forks its children if it can. Else each imports the application by itself."""

    def __init__(
        self, settings: WorkerSettings, spawner: Spawner, adopt: Callable[[NewChild], Awaitable[AppProcess]]
    ) -> None:
        assert settings.code
        self._flag, target = settings.code
        root_path = root_path_of(settings)
        self._orders = Orders("asgi" if settings.asgi else "wsgi", target, root_path, settings.preload, PROTOCOL)
        self._orders.gunicorn_config = str(settings.gunicorn_config.absolute()) if settings.gunicorn_config else ""
        self._orders.tracebacks = bool(settings.reload)
        self._orders.log_level = "debug" if settings.log_level == "debug" else "info"
        self._spawner, self._adopt = spawner, adopt
        self._settings, self._folder, self._sources = settings, spawner.folder(), Sources()
        self._limits = thread_limits(settings.threads_per_request or 1)
        self.costly, self.single, self.fixed = True, False, False
        self._told_of_limits = self._has_forked = False
        self._unclaimed: NewChild | None = None
        self._control: socket.socket | None = None
        self._template: Spawned | None = None
        self._reviving = asyncio.Lock()

    async def load(self, strict: bool) -> Self:
        began = time.monotonic()
        spawned, child = await self._spawn()
        greeting = child.greeting
        with child.killed_on_error():
            if greeting.flaw and strict:
                raise self._failure(greeting.flaw)
            self._sources = await asyncio.to_thread(Sources, greeting.sources)
        if greeting.flaw:
            log.warning("%s cannot load its views: %s", self._orders.target, greeting.flaw)
        self._tell_of_limits(greeting)
        if greeting.framework:
            self._suit(greeting.framework)
        if self._control:  # That of a template that has ended.
            self._control.close()
        if greeting.template:
            self._template, self._control = spawned, child.channel
            self.costly = self._orders.interface == "asgi"  # A lifespan may load anything.
            spawned.ended.add_done_callback(lambda _: spawned.tree.kill())
            return self
        if greeting.hazard:
            facts = self._orders.target, greeting.hazard, _advice(greeting)
            log.warning("%s %s at import, so it cannot be forked and each process imports it; %s", *facts)
        self.fixed = greeting.has_model or time.monotonic() > began + SLOW_START
        self._orders.preload, self._template, self._unclaimed, self.costly = False, None, child, True
        return self

    def _tell_of_limits(self, greeting: Greeting) -> None:
        if greeting.libraries and self._limits and not self._told_of_limits:
            self._told_of_limits = True
            facts = greeting.libraries[0], " ".join(f"{name}={value}" for name, value in self._limits.items())
            log.warning("limiting each request's threads, so %s runs with %s (--threads-per-request)", *facts)

    def _judge_first_fork(self, greeting: Greeting, took: float) -> None:
        """FastAPI's manual has a model loaded in the lifespan, which runs after the fork."""
        self._has_forked = True
        self._tell_of_limits(greeting)
        if self._orders.interface == "asgi" and greeting.has_model and took > _LOADING:
            self.fixed = True
            if not greeting.gpu:
                log.warning(
                    "%s seems to load a model in its lifespan, so each process holds its own copy; "
                    "to share one copy, load the model at import",
                    self._orders.target,
                )

    def _suit(self, framework: str) -> None:
        """A poll of Socket.IO must be woken by another request to the same process, which WSGI's cannot take."""
        if self._settings.asgi:
            self.single = stays_single(framework, self._settings)
        elif framework == SOCKET_IO:
            target = shlex.quote(self._orders.target)
            server = shlex.quote(f"gunicorn --threads 50 --bind 127.0.0.1:{{port}} {target}")
            log.warning("Socket.IO cannot work under --wsgi; run: sizewise up --processes 1 --serve %s", server)

    async def make(self) -> AppProcess:
        async with self._reviving:
            if self._template and self._template.ended.done():
                await asyncio.to_thread(self._sources.check)
                log.warning("the template %s; importing the application again", self._template.ended.result())
                await self.load(strict=False)
        if child := self._unclaimed:
            self._unclaimed = None
        elif self._template:
            began = time.monotonic()
            child = await self._fork()
            if not self._has_forked:
                self._judge_first_fork(child.greeting, time.monotonic() - began)
        else:
            await asyncio.to_thread(self._sources.check)
            _, child = await self._spawn()
            with child.killed_on_error():  # An import takes long enough for a change to land in it.
                await asyncio.to_thread(self._sources.check)
        with child.killed_on_error():
            process = await self._adopt(child)
        process.says_gpu = child.greeting.gpu
        return process

    async def close(self) -> None:
        if self._unclaimed:
            self._unclaimed.channel.close()
        if self._control:
            with self._control, contextlib.suppress(OSError):
                self._control.send(b".")
        if template := self._template:
            # Its exit handlers run after its children have had their grace.
            await await_exit(template.tree, 2 * self._settings.grace + 1, "--grace", asyncio.shield(template.ended))

    async def _spawn(self) -> tuple[Spawned, NewChild]:
        ours, theirs = socket.socketpair()
        orders = msgspec.json.encode(self._orders).decode()
        with theirs:
            command = sys.executable, "-P", "-u", "-m", "sizewise.child", orders, str(theirs.fileno())
            options = {"stdin": subprocess.DEVNULL, "pass_fds": [theirs.fileno()], "env": os.environ | self._limits}
            try:
                spawned = self._spawner.spawn(command, self._folder, watches_us=True, **options)
            except Exception as error:
                ours.close()
                raise self._failure(error.strerror if isinstance(error, OSError) else repr(error)) from None
        try:
            return spawned, NewChild(ours, spawned.tree, await self._greeting(ours))
        except BaseException:
            spawned.tree.kill()
            raise

    async def _fork(self) -> NewChild:
        assert self._control
        ours, theirs = socket.socketpair()
        with theirs, contextlib.suppress(OSError):  # If the template is gone, no greeting comes.
            socket.send_fds(self._control, [b"+"], [theirs.fileno()])
        greeting = await self._greeting(ours)
        return NewChild(ours, ProcessTree(greeting.pid, self._spawner.reaper), greeting)

    async def _greeting(self, channel: socket.socket) -> Greeting:
        """Closes the channel unless a good one comes."""
        with contextlib.ExitStack() as unless_good:
            unless_good.enter_context(channel).setblocking(False)
            line = b""
            while not line.endswith(b"\n"):
                if not (more := await asyncio.get_running_loop().sock_recv(channel, 2**16)):
                    raise self._failure("its process ended")
                line += more
            if (greeting := msgspec.json.decode(line, type=Greeting)).error:
                raise self._failure(greeting.error)
            unless_good.pop_all()
        return greeting

    def _failure(self, cause: str | None) -> UsageError:
        return UsageError(f"--{self._flag}: cannot load {self._orders.target}: {cause}")

"""What every long-running Sizewise process does: connect, obey signals, and follow its launcher."""

import asyncio
import contextlib
import errno
import gc
import json
import logging
import os
import resource
import signal
import socket
import ssl
from collections.abc import Callable, Coroutine, Mapping
from functools import partial
from typing import Any, TypeVar

from sizewise.config.address import Address
from sizewise.runtime.systemd import READY, notify_ready

log = logging.getLogger(__name__)

P = TypeVar("P", bound=asyncio.BaseProtocol)
LIFELINE = "SIZEWISE_LIFELINE"
"""Names a socket that the launcher holds the other end of. We say on it when we are ready; it closes if the
launcher dies."""
LAUNCHED = "SIZEWISE_LAUNCHED"
"""Set for each process of a cluster. It may get SIGTERM both from the launcher and from a supervisor."""
HELD = "SIZEWISE_HELD"
"""If set, the launcher has started us early, so that we import while the workers boot."""
_GUNICORN_ONLY = {
    signal.SIGUSR2: "SIGHUP loads new code",
    **dict.fromkeys((signal.SIGTTIN, signal.SIGTTOU), "the pool follows the load, up to --processes"),
}


def await_launcher() -> None:
    """Returns once the launcher has written our settings, and has said so with a byte on the lifeline."""
    if os.environ.pop(HELD, None) and not os.read(int(os.environ[LIFELINE]), 1):
        raise SystemExit


def allow_many_files() -> int:
    """Raise the limit on open files as far as is allowed, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2**20 if hard < 0 else min(hard, 2**20)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


restore_file_limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE))
"""For a process that we start. `select` fails on a descriptor over 1023, which the usual limit rules out."""


async def connect(factory: Callable[[], P], address: Address, tls: ssl.SSLContext | None, name: str = "") -> P:
    """`name` is what the certificate must have, if not the address's host."""
    loop = asyncio.get_running_loop()
    options: dict[str, Any] = {"ssl": tls, "server_hostname": (name or address.host) if tls else None}
    if address.path:
        return (await loop.create_unix_connection(factory, sock=await _connected(address.path), **options))[1]
    return (await loop.create_connection(factory, address.host, address.port, **options))[1]


async def _connected(path: str) -> socket.socket:
    """Unlike TCP, a Unix socket does not wait by itself while the server's backlog is full."""
    with contextlib.ExitStack() as unless_connected:
        channel = unless_connected.enter_context(socket.socket(socket.AF_UNIX))
        channel.setblocking(False)
        while (error := channel.connect_ex(path)) == errno.EAGAIN:
            await asyncio.sleep(0.01)
        if error:
            raise OSError(error, os.strerror(error))
        unless_connected.pop_all()
    return channel


class Lifecycle:
    """SIGTERM asks for a drain. SIGINT, SIGQUIT, a second SIGTERM, or the launcher's death ends it at once."""

    def __init__(self, parent: socket.socket | None = None, speaks: bool = True) -> None:
        """The closing of `parent` ends it too. Of several processes on one lifeline, only one `speaks` on it."""
        self._parent, self._speaks = parent, speaks
        self._stopped_at: float | None = None
        self.stopping = asyncio.Event()
        self._hurried = asyncio.Event()
        self._booted = False
        self._loop = asyncio.get_running_loop()
        self._loop.add_signal_handler(signal.SIGTERM, self._terminate)
        self._loop.add_signal_handler(signal.SIGINT, self._hurry)
        self._loop.add_signal_handler(signal.SIGQUIT, self._hurry)
        self.on_reopen: list[Callable[[], None]] = []
        """Called on SIGUSR1, which says that logs have been rotated."""
        self._loop.add_signal_handler(signal.SIGUSR1, lambda: [reopen() for reopen in self.on_reopen])
        for number, advice in _GUNICORN_ONLY.items():
            self._loop.add_signal_handler(number, log.warning, "ignoring %s: %s", number.name, advice)
        self._lifeline = None
        if descriptor := os.environ.pop(LIFELINE, None):
            self._lifeline = socket.socket(fileno=int(descriptor))
        for line in filter(None, (self._lifeline, parent)):
            line.set_inheritable(False)
            self._loop.add_reader(line, self._orphaned, line)

    def on_reload(self, reload: Callable[[], None]) -> None:
        """Signals that were blocked until there were handlers arrive now."""
        self._loop.add_signal_handler(signal.SIGHUP, reload)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    def ready(self, addresses: Mapping[str, Address | None], refused: bool = False) -> None:
        """Booting is over, or a reload is, which may have been `refused`."""
        # What has been imported stays for good. Collections that skip it pause for microseconds, not for 20 ms.
        if not self._booted:  # Later it would also keep for good whatever is in flight.
            self._booted = True
            gc.freeze()
            gc.set_threshold(10_000)  # Requests leave no cycles, and most would be gone a moment later.
            if self._parent:
                with contextlib.suppress(OSError):
                    self._parent.send(b"+")
                    if os.environ.get("NOTIFY_SOCKET"):
                        os.kill(os.getppid(), READY)
            else:
                notify_ready()
        if self._lifeline and self._speaks:
            said = {name: str(address) for name, address in addresses.items() if address}
            line = json.dumps({**said, "refused": True} if refused else said)
            with contextlib.suppress(OSError):
                self._lifeline.sendall(line.encode() + b"\n")

    async def unless_stopped(self, step: Coroutine[Any, Any, None]) -> bool:
        """Run a step that may take long, or for ever. Returns False if it was cancelled by a signal to stop."""
        booting, stopping = asyncio.create_task(step), asyncio.create_task(self.stopping.wait())
        await asyncio.wait([booting, stopping], return_when=asyncio.FIRST_COMPLETED)
        stopping.cancel()
        if booting.cancel():
            await asyncio.wait([booting])
            return False
        booting.result()
        return True

    async def drain(self, done: Callable[[], bool], grace: float) -> bool:
        """Wait until `done`, until `grace` after the first call, or until hurried. Returns whether it is done."""
        self._stopped_at = self._stopped_at or self._loop.time()
        deadline = self._stopped_at + grace
        while not done() and not self._hurried.is_set() and self._loop.time() < deadline:
            await asyncio.sleep(0.01)
        return done()

    def _terminate(self) -> None:
        """A supervisor may signal every process, so one that has a parent leaves the counting to that."""
        is_second = self.stopping.is_set() and not (self._parent or LAUNCHED in os.environ)
        (self._hurried if is_second else self.stopping).set()

    def _hurry(self) -> None:
        self.stopping.set()
        self._hurried.set()

    def _orphaned(self, line: socket.socket) -> None:
        self._loop.remove_reader(line)
        self._hurry()

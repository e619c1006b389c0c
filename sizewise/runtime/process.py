"""What every long-running Sizewise process does: log, listen, obey signals, and follow its launcher."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import resource
import signal
import socket
import ssl
from collections.abc import Callable

from sizewise.config.address import Address
from sizewise.errors import SizewiseError

log = logging.getLogger(__name__)

LIFELINE = "SIZEWISE_LIFELINE"
"""Names a socket that the launcher holds the other end of. We say on it when we are ready; it closes if the
launcher dies."""


def start_logging(level: str, name: str) -> None:
    logging.basicConfig(level=level.upper(), format=f"%(asctime)s %(levelname)s {name}[%(process)d] %(message)s")
    logging.getLogger("asyncio").setLevel(logging.WARNING)


def allow_many_files() -> int:
    """Raise the limit on open files as far as is allowed, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2**20 if hard < 0 else min(hard, 2**20)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def explain(error: BaseException) -> str:
    """The cause of a network error, without Python's wrapping."""
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, ssl.SSLError | socket.gaierror):
        return error.strerror or str(error)
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or type(error).__name__


async def listen(
    factory: Callable[[], asyncio.BaseProtocol],
    address: Address,
    tls: ssl.SSLContext | None = None,
    patience: float = 10.0,
) -> tuple[asyncio.Server, Address]:
    """The server, and its address with the port filled in if that was 0. A TLS handshake may take `patience`."""
    try:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(
            factory,
            address.host,
            address.port,
            backlog=4096,
            ssl=tls,
            ssl_handshake_timeout=patience if tls else None,
        )
    except OSError as error:
        raise SizewiseError(f"cannot listen on {address}: {explain(error)}") from None
    return server, Address(address.host, server.sockets[0].getsockname()[1])


class Lifecycle:
    """SIGTERM asks for a drain. SIGINT, a second SIGTERM, or the launcher's death ends the process at once."""

    def __init__(self) -> None:
        self.stopping = asyncio.Event()
        self._hurried = asyncio.Event()
        self._booted = False
        self._loop = asyncio.get_running_loop()
        self._loop.add_signal_handler(signal.SIGTERM, self._terminate)
        self._loop.add_signal_handler(signal.SIGINT, self._hurry)
        self.on_reload(lambda: log.warning("SIGHUP ignored: there is no cluster file to read"))
        self._lifeline = None
        if descriptor := os.environ.pop(LIFELINE, None):
            self._lifeline = socket.socket(fileno=int(descriptor))
            self._lifeline.set_inheritable(False)
            self._loop.add_reader(self._lifeline, self._orphaned)

    def on_reload(self, reload: Callable[[], None]) -> None:
        self._loop.add_signal_handler(signal.SIGHUP, reload)

    def ready(self, **addresses: Address | None) -> None:
        """Booting is over, or a reload is."""
        # What has been imported stays for good. Collections that skip it pause for microseconds, not for 20 ms.
        if not self._booted:  # Later it would also keep for good whatever is in flight.
            self._booted = True
            gc.freeze()
            gc.set_threshold(20_000, 10, 10)
        if self._lifeline:
            line = json.dumps({name: str(address) for name, address in addresses.items() if address})
            with contextlib.suppress(OSError):
                self._lifeline.sendall(line.encode() + b"\n")

    async def drain(self, done: Callable[[], bool], grace: float) -> bool:
        """Wait until `done`, but no longer than `grace`, and not at all if hurried. Returns whether it is."""
        deadline = self._loop.time() + grace
        while not done() and not self._hurried.is_set() and self._loop.time() < deadline:
            await asyncio.sleep(0.01)
        return done()

    def _terminate(self) -> None:
        (self._hurried if self.stopping.is_set() else self.stopping).set()

    def _hurry(self) -> None:
        self.stopping.set()
        self._hurried.set()

    def _orphaned(self) -> None:
        assert self._lifeline
        self._loop.remove_reader(self._lifeline)
        self._hurry()

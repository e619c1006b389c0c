"""Listening sockets, and accepting connections only while there are descriptors to serve them with."""

import asyncio
import contextlib
import errno
import logging
import os
import resource
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

from sizewise.config.address import UNIX, Address
from sizewise.errors import SizewiseError
from sizewise.runtime.network_errors import explain
from sizewise.runtime.systemd import ACTIVATED

log = logging.getLogger(__name__)

_BACKLOG, _BURST = 4096, 64
_RETRY = 0.02


class Listener:
    """Connections get only the lower half of the descriptors, since each may need another for a backend or a file.
    Past that they wait in the kernel's backlog. uvloop's servers would accept them and close them unanswered."""

    def __init__(self, address: Address, sockets: Sequence[socket.socket] = (), mode: str | None = None) -> None:
        """`sockets` are bound to the address already. `mode` is a Unix socket's, in octal."""
        try:
            self.sockets = list(sockets) or _bind(address, int(mode or "666", 8))
        except OSError as error:
            raise SizewiseError(f"cannot listen on {address}: {explain(error)}") from None
        if address.descriptor is not None:
            name = self.sockets[0].getsockname()
            address = Address(
                name[0] if isinstance(name, tuple) else UNIX + os.fsdecode(name).replace("\0", "@"), 0
            )
        self.address = address if address.path else Address(address.host, self.sockets[0].getsockname()[1])
        self.on_full: Callable[[], None] = lambda: None
        """Called again and again while connections are kept waiting."""
        self.preface: Callable[[socket.socket], Awaitable[Callable[[], asyncio.BaseProtocol]]] | None = None
        """Reads what comes before TLS or the protocol, and gives the protocol's factory. Raises `OSError`."""
        self.full = self._warned = self._accepting = False
        self._adopting: set[asyncio.Task[None]] = set()
        self._retry: asyncio.TimerHandle | None = None

    def serve(
        self, factory: Callable[[], asyncio.BaseProtocol], tls: ssl.SSLContext | None = None, patience: float = 10.0
    ) -> None:
        """A TLS handshake may take `patience`."""
        self._loop, self._factory = asyncio.get_running_loop(), factory
        self._most = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2
        self._options: dict[str, Any] = {"ssl": tls, "ssl_handshake_timeout": patience} if tls else {}
        for each in self.tcp_sockets:
            # Connections inherit it. Unlike uvloop, asyncio's own loop would not set it on these.
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._set_accepting(True)

    @property
    def tcp_sockets(self) -> list[socket.socket]:
        return [each for each in self.sockets if each.family != socket.AF_UNIX]

    @property
    def idle(self) -> bool:
        """Whether every connection that it has accepted has reached its protocol."""
        return not self._adopting

    def close(self) -> None:
        """The kernel has completed the connections in the backlog, so their clients have sent their requests."""
        if self._retry:
            self._retry.cancel()
        for each in self.sockets if self._accepting else ():
            self._accept(each, _BACKLOG)
        self._set_accepting(False)
        while self.sockets:
            self.sockets.pop().close()

    def _set_accepting(self, accepting: bool) -> None:
        for each in self.sockets if accepting != self._accepting else ():
            if accepting:
                each.setblocking(False)
                self._loop.add_reader(each, self._accept, each)
            else:
                self._loop.remove_reader(each)
        self._accepting = accepting

    def _accept(self, listener: socket.socket, most: int = _BURST) -> None:
        for _ in range(most if self._accepting else 0):
            try:
                connection = listener.accept()[0]
            except (BlockingIOError, ConnectionError):
                return
            except OSError:
                break
            self._adopting.add(task := self._loop.create_task(self._adopt(connection)))
            task.add_done_callback(self._adopting.discard)
            if connection.fileno() >= self._most:
                break
        else:
            return
        if not self._warned:
            self._warned = True
            log.warning("new connections wait, since only %d open files are allowed (ulimit -n)", 2 * self._most)
        self._set_accepting(False)
        self._retry, self.full = self._loop.call_later(_RETRY, self._look_for_room), True

    async def _adopt(self, connection: socket.socket) -> None:
        try:
            factory = await self.preface(connection) if self.preface else self._factory
        except OSError:
            connection.close()
            return
        with contextlib.suppress(OSError):  # A handshake has failed.
            await self._loop.connect_accepted_socket(factory, connection, **self._options)

    def _look_for_room(self) -> None:
        with contextlib.suppress(OSError, IndexError):
            os.close(lowest_free := os.dup(self.sockets[0].fileno()))
            self.full = lowest_free >= self._most
        if self.full and self.sockets:
            self.on_full()
            self._retry = self._loop.call_later(_RETRY, self._look_for_room)
        else:
            self._set_accepting(True)


def _bind(address: Address, mode: int) -> list[socket.socket]:
    if any(address.descriptor == each or _is_bound_to(address, each) for each in ACTIVATED):
        return [_inherited(ACTIVATED.pop(0)) for _ in list(ACTIVATED)]
    if address.descriptor is not None:
        return [_inherited(address.descriptor)]
    if address.path:
        return [_bind_unix(address.path, mode)]
    sockets: list[socket.socket] = []
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    for family, where in dict.fromkeys((each[0], each[4]) for each in found):
        port = sockets[0].getsockname()[1] if sockets else address.port
        try:
            at, both = (where[0], port, *where[2:]), where[0] == "::" and socket.has_dualstack_ipv6()
            sockets.append(socket.create_server(at, family=family, backlog=_BACKLOG, dualstack_ipv6=both))
        except OSError as error:  # `localhost` may also name an address of IPv6, which the machine lacks.
            if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT) or (
                where == found[-1][4] and not sockets
            ):
                raise
    return sockets


def _inherited(descriptor: int) -> socket.socket:
    inherited = socket.socket(fileno=descriptor)
    inherited.set_inheritable(False)
    inherited.listen(_BACKLOG)
    return inherited


def _is_bound_to(address: Address, descriptor: int) -> bool:
    """Compare only the ports, since systemd binds a bare port to [::]."""
    with socket.socket(fileno=os.dup(descriptor)) as copy:
        name = copy.getsockname()
    if isinstance(name, tuple):
        return bool(name[1] == address.port)
    return bool(address.path) and os.fsdecode(name) == str(Path(address.path or "").absolute())


def _bind_unix(path: str, mode: int) -> socket.socket:
    """Bind a Unix socket, and replace an old one that nobody listens on."""
    with socket.socket(socket.AF_UNIX) as probe:
        if Path(path).is_socket() and probe.connect_ex(path) == errno.ECONNREFUSED:
            Path(path).unlink()
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    Path(path).chmod(mode)
    listener.listen(_BACKLOG)
    return listener

"""`--asgi`: copies of uvicorn, forked from the template. `sizewise.child.asgi` is the other end."""

import asyncio
import contextlib
import signal
import socket
from functools import lru_cache, partial
from urllib.parse import quote

import msgspec

from sizewise.child.environ import below_root
from sizewise.child.greeting import CLIENT, STOPPING, Connection
from sizewise.child.stacks import SHOW_STACK
from sizewise.config.address import UNIX, Address
from sizewise.config.settings import WorkerSettings
from sizewise.http.client import Origin
from sizewise.http.exchange import Exchange
from sizewise.http.headers import request_head, request_id_of
from sizewise.wire.messages import Endpoints
from sizewise.worker.pool.core.request import PAUSED
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.servers.copy import ServerProcess
from sizewise.worker.pool.spawner import Spawner
from sizewise.worker.pool.template import NewChild, Template, root_path_of

_VISIBLE = bytes(range(0x21, 0x7F))


async def load(settings: WorkerSettings, spawner: Spawner, strict: bool) -> Template:
    async def adopt(child: NewChild) -> ServerProcess:
        return _Uvicorn(child, quote(root_path_of(settings)))

    return await Template(settings, spawner, adopt).load(strict)


class _Uvicorn(ServerProcess):
    def __init__(self, child: NewChild, root: str) -> None:
        origin = Origin("localhost", at=Address(UNIX + child.greeting.socket, 0))
        super().__init__(child.tree, origin, partial(_hang_up, child.channel))
        self._channel, self._root, self._key = child.channel, root, child.greeting.key
        asyncio.get_running_loop().add_reader(self._channel, self._closed)

    def head_for(self, exchange: Exchange) -> bytes:
        target = exchange.target
        if self._root or not target.isascii():  # uvicorn puts the root back, and takes only ASCII.
            path, mark, query = quote(target, _VISIBLE).partition("?")
            target = f"{below_root(path, self._root) or '/'}{mark}{query}".encode()
        client = _client_header(
            exchange.client, exchange.peer, exchange.endpoints, exchange.secure, exchange.is_http11, self._key
        )
        return request_head(exchange, target, self.origin.host, more=client)

    def announce_stop(self) -> None:
        with contextlib.suppress(OSError):
            self._channel.send(STOPPING + b"\n")

    def reopen_logs(self) -> None:
        self.tree.signal_leader(signal.SIGUSR1)

    def show_stack(self, invocation: Invocation) -> None:
        """A loop that is blocked or paused cannot be asked, but then its own stack tells."""
        if not self.answering or invocation.state is PAUSED:
            self.signal_though_paused(SHOW_STACK)
        with contextlib.suppress(OSError):
            self._channel.send(request_id_of(invocation.exchange).encode("latin-1") + b"\n")

    def _closed(self) -> None:
        asyncio.get_running_loop().remove_reader(self._channel)
        self._channel.close()
        self.exited()


@lru_cache(maxsize=256)
def _client_header(client: str, peer: str, endpoints: Endpoints, secure: bool, is_http11: bool, key: str) -> bytes:
    client_port, host, port = endpoints
    ends = (client, client_port if client == peer else 0), (host, port or None) if host else None
    return b"%s: %s\r\n" % (
        CLIENT,
        msgspec.json.encode(Connection(*ends, secure, "1.1" if is_http11 else "1.0", key)),
    )


def _hang_up(channel: socket.socket) -> None:
    with contextlib.suppress(OSError):
        channel.shutdown(socket.SHUT_WR)

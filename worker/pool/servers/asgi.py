"""`--asgi`: copies of uvicorn, forked from the template. `sizewise.child.asgi` is the other end."""

import asyncio
import contextlib
import socket
from functools import cached_property
from urllib.parse import quote

from sizewise.child.environ import below_root
from sizewise.child.greeting import CLIENT
from sizewise.http.client import Origin
from sizewise.http.exchange import Exchange
from sizewise.http.headers import request_head
from worker.pool.servers.calls import Copy
from worker.pool.servers.copies import Copies
from worker.pool.template import Newborn, Template, root_path_of

_VISIBLE = bytes(range(0x21, 0x7F))


class Asgi(Copies):
    name = "asgi"

    async def load(self, strict: bool) -> Template[Copy]:
        return await Template(self.settings, self.spawner, _adopt).load(strict)

    @cached_property
    def _root(self) -> str:
        return quote(root_path_of(self.settings))

    def head_for(self, exchange: Exchange, copy: Copy) -> bytes:
        target = exchange.target
        if self._root or not target.isascii():  # uvicorn puts the root back, and takes only ASCII.
            path, mark, query = quote(target, _VISIBLE).partition("?")
            target = f"{below_root(path, self._root) or '/'}{mark}{query}".encode()
        client = f"{exchange.client} {'s' * exchange.secure}".encode()
        return request_head(exchange, target, copy.origin.host, more=b"%s: %s\r\n" % (CLIENT, client))


async def _adopt(newborn: Newborn) -> Copy:
    channel, loop = newborn.channel, asyncio.get_running_loop()

    def dismiss() -> None:
        with contextlib.suppress(OSError):
            channel.shutdown(socket.SHUT_WR)

    def ended() -> None:
        loop.remove_reader(channel)
        channel.close()
        copy.origin.close()
        copy.gone.set()

    copy = Copy(newborn.family, Origin(f"127.0.0.1:{newborn.greeting.port}"), dismiss)
    loop.add_reader(channel, ended)
    return copy

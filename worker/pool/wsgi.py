"""`--wsgi`: children that each serve one request at a time. `sizewise.child.wsgi` is the other end."""

import asyncio
import contextlib
import os
import signal
import typing
from collections.abc import Iterator

from sizewise.config.settings import WorkerSettings
from sizewise.errors import PeerError, Refusal
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.wire.codec import CHUNK, Decoder, encode
from sizewise.wire.messages import Cancel, Chunk, Failed, Message, Reply, Report, Submit, Upload
from worker.pool.invocation import Invocation
from worker.pool.process_tree import ProcessTree
from worker.pool.spawner import Spawner
from worker.pool.supervisor import AppProcess
from worker.pool.template import NewChild, Template

_FINISH_TIMEOUT, _UNWIND_TIMEOUT = 0.1, 1.0
"""Seconds that a request gets before it is interrupted, and then before its process is killed."""


async def load(settings: WorkerSettings, spawner: Spawner, strict: bool) -> Template:
    async def connect(child: NewChild) -> _WsgiProcess:
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(lambda: _WsgiProcess(child.tree), sock=child.channel))[1]

    return await Template(settings, spawner, connect).load(strict)


def _frames(exchange: Exchange) -> Iterator[Message]:
    body, head = exchange.body, (exchange.method, exchange.target, tuple(forwarded(exchange)))
    yield Submit(0, 0, 0, 1, 1, *head, exchange.client, exchange.secure, len(body), bytes(body[:CHUNK]))
    for offset in range(CHUNK, len(body), CHUNK):
        yield Upload(0, bytes(body[offset : offset + CHUNK]))


class _WsgiProcess(AppProcess, asyncio.Protocol):
    tree: ProcessTree
    delivered = True

    def __init__(self, tree: ProcessTree) -> None:
        super().__init__()
        self.tree, self._decoder = tree, Decoder()
        self._invocation: Invocation | None = None
        self._unsent: Iterator[Message] = iter(())
        self._writable = True
        self._timer: asyncio.TimerHandle | None = None

    def serve(self, invocation: Invocation) -> None:
        self._invocation, self._unsent = invocation, _frames(invocation.exchange)
        invocation.begin(self, self.tree, self.tree.begin_request(invocation.began))
        self._send()

    def dismiss(self) -> None:
        self._transport.write_eof()

    # From the invocation.

    def pause(self) -> None:
        self._transport.pause_reading()

    def resume(self) -> None:
        self._transport.resume_reading()

    def hang_up(self) -> None:
        self._transport.write(encode(Cancel(0)))

    def interrupt(self) -> None:
        """If it can be, the process is saved, with its connections and caches."""

        def ask() -> None:
            self._timer = loop.call_later(_UNWIND_TIMEOUT, self.kill)
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.tree.pid, signal.SIGINT)

        loop = asyncio.get_running_loop()
        self._timer = self._timer or loop.call_later(_FINISH_TIMEOUT, ask)

    # From the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = typing.cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._send()

    def _send(self) -> None:
        while self._writable and not self._transport.is_closing() and (frame := next(self._unsent, None)):
            self._transport.write(encode(frame))

    def data_received(self, data: bytes) -> None:
        try:
            for message in self._decoder.feed(data):
                self._handle(message)
        except PeerError:
            self._transport.abort()

    def _handle(self, message: Message) -> None:
        if not (invocation := self._invocation):
            raise PeerError("it speaks out of turn")
        if type(message) is Report:
            self._end(invocation)
        elif type(message) is Reply:
            head = message.status, message.reason, message.headers
            invocation.respond(*head, message.body, message.last, message.service)
        elif type(message) is Chunk:
            invocation.write(message.body, message.last, message.service)
            if invocation.deserted:  # It may have read the first `Cancel` together with the request.
                self.hang_up()
        elif type(message) is Failed:
            invocation.fail(Refusal(message.status, message.detail))

    def connection_lost(self, exc: Exception | None) -> None:
        self.exited()
        if invocation := self._invocation:
            invocation.fail(Refusal(502, "the application's process crashed"))
            self._end(invocation)

    def _end(self, invocation: Invocation) -> None:
        if self._timer:
            self._timer.cancel()
        if invocation.behind:
            self.resume()
        self._invocation = self._timer = None
        self._unsent = iter(())
        invocation.end()

"""`--wsgi`: children that each serve one request at a time. `sizewise.child.wsgi` is the other end."""

import asyncio
import contextlib
import logging
import os
import signal
import typing
from collections.abc import Iterator

from sizewise.errors import PeerError, Refusal
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.wire.codec import CHUNK, Decoder, encode
from sizewise.wire.messages import Cancel, Chunk, Failed, Message, Reply, Report, Submit, Upload
from worker.pool.run import Run
from worker.pool.standing import Pool, Process
from worker.pool.template import Newborn, Template

log = logging.getLogger(__name__)

_TO_FINISH, _TO_UNWIND = 0.1, 1.0
"""Seconds that a request gets before it is interrupted, and then before its process is killed."""


def _frames(exchange: Exchange) -> Iterator[Message]:
    body, head = exchange.body, (exchange.method, exchange.target, tuple(forwarded(exchange)))
    yield Submit(0, 0, 0, 1, 1, *head, exchange.client, exchange.secure, len(body), bytes(body[:CHUNK]))
    for offset in range(CHUNK, len(body), CHUNK):
        yield Upload(0, bytes(body[offset : offset + CHUNK]))


class _Child(Process, asyncio.Protocol):
    def __init__(self, newborn: Newborn, pool: "Wsgi") -> None:
        super().__init__(newborn.family)
        self._pool, self._decoder = pool, Decoder()
        self._run: Run | None = None
        self._unsent: Iterator[Message] = iter(())
        self._writable = True
        self._timer: asyncio.TimerHandle | None = None

    def serve(self, run: Run) -> None:
        self._run, self._unsent = run, _frames(run.exchange)
        run.begin(self, self.family)
        self._send()

    def dismiss(self) -> None:
        self._transport.write_eof()

    # For the run.

    def pause(self) -> None:
        self._transport.pause_reading()

    def resume(self) -> None:
        self._transport.resume_reading()

    def hang_up(self) -> None:
        self._transport.write(encode(Cancel(0)))

    def interrupt(self) -> None:
        """If it can be, the process is saved, with its connections and caches."""

        def ask() -> None:
            self._timer = loop.call_later(_TO_UNWIND, self.family.kill)
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.family.pid, signal.SIGINT)

        loop = asyncio.get_running_loop()
        self._timer = self._timer or loop.call_later(_TO_FINISH, ask)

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
        if not (run := self._run):
            raise PeerError("it speaks out of turn")
        if type(message) is Report:
            run.used(message.value)
            self._end(run)
        elif type(message) is Reply:
            run.used(message.service)
            run.respond(message.status, message.reason, message.headers, message.body, message.last)
        elif type(message) is Chunk:
            run.used(message.service)
            run.write(message.body, message.last)
            if run.deserted:  # It may have read the first `Cancel` together with the request.
                self.hang_up()
        elif type(message) is Failed:
            run.fail(Refusal(message.status, message.detail))

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone.set()
        self._pool.lost(self)
        if run := self._run:
            run.fail(Refusal(502, "the application's process crashed"))
            self._end(run)

    def _end(self, run: Run) -> None:
        if self._timer:
            self._timer.cancel()
        if run.paused:
            self.resume()
        self._run = self._timer = None
        self._unsent = iter(())
        self._pool.release(self, run)
        run.end()


class Wsgi(Pool[_Child]):
    name = "wsgi"

    async def load(self, strict: bool) -> Template[_Child]:
        return await Template(self.settings, self.spawner, self._connect).load(strict)

    async def _connect(self, newborn: Newborn) -> _Child:
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(lambda: _Child(newborn, self), sock=newborn.channel))[1]

    @property
    def ready(self) -> bool:
        return any(not child.runs for child in self.members)

    def begin(self, run: Run) -> None:
        child = next(child for child in self.members if not child.runs)  # The oldest, so that the rest can retire.
        self.assign(child, run)
        child.serve(run)

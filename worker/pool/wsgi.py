"""`--wsgi`: a pool of child processes that each hold the application and serve one request at a time."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Coroutine
from typing import Self, cast

from sizewise.errors import PeerError, Refusal, UsageError
from sizewise.http.exchange import Exchange
from sizewise.http.headers import forwarded
from sizewise.wire.codec import CHUNK, Decoder, encode
from sizewise.wire.messages import Bye, Chunk, Failed, Message, Reply, Submit, Upload
from worker.pool.processes import ProcessTask, Run
from worker.runqueue import RunQueue

log = logging.getLogger(__name__)

_TO_FINISH, _TO_UNWIND = 0.1, 1.0
"""Seconds that a cancelled request gets before it is interrupted, and then before its process is killed."""
_TO_EXIT = 2.0
"""Seconds that an idle child gets for the application's exit handlers."""


class _Child:
    """The worker's end of one `sizewise.child` process."""

    def __init__(
        self, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.process, self._reader, self.writer = process, reader, writer
        self._decoder = Decoder()
        self._messages: deque[Message] = deque()
        self.busy = False
        """Whether it has a whole request, and has not ended its response."""

    @classmethod
    async def spawn(cls, target: str) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            command = sys.executable, "-P", "-u", "-m", "sizewise.child", target, str(theirs.fileno())
            process = await asyncio.create_subprocess_exec(
                *command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], process_group=0
            )
        return cls(process, *await asyncio.open_connection(sock=ours))

    async def receive(self) -> Message:
        while not self._messages:
            if not (data := await self._reader.read(4 * CHUNK)):
                raise ConnectionError("its process ended")
            self._messages.extend(self._decoder.feed(data))
        return self._messages.popleft()

    async def serve(self, run: Run) -> None:
        await self._send_request(run.exchange)
        while self.busy:
            await run.readable.wait()
            match piece := await self._next_piece():
                case Reply():
                    run.stamp().respond(piece.status, piece.reason, piece.headers, piece.body, piece.last)
                case Chunk():
                    run.stamp().write(piece.body, piece.last)
                case Failed():
                    raise Refusal(piece.status, piece.detail)

    async def recall(self) -> None:
        """End a request that nobody waits for, and if possible save the seconds that a new process would take."""
        await self._discard_response(_TO_FINISH)
        if self.busy and self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.process.pid, signal.SIGINT)
            await self._discard_response(_TO_UNWIND)

    async def _send_request(self, exchange: Exchange) -> None:
        body, head = exchange.body, (exchange.method, exchange.target, tuple(forwarded(exchange)))
        request = Submit(0, 0, 0, 1, 1, *head, exchange.client, exchange.secure, len(body), bytes(body[:CHUNK]))
        self.writer.write(encode(request))
        for offset in range(CHUNK, len(body), CHUNK):
            await self.writer.drain()
            self.writer.write(encode(Upload(0, bytes(body[offset : offset + CHUNK]))))
        self.busy = True

    async def _next_piece(self) -> Reply | Chunk | Failed:
        piece = await self.receive()
        if not isinstance(piece, Reply | Chunk | Failed):
            raise PeerError("its process sent nonsense")
        self.busy = not (isinstance(piece, Failed) or piece.last)
        return piece

    async def _discard_response(self, patience: float) -> None:
        with contextlib.suppress(OSError, PeerError):  # TimeoutError too.
            async with asyncio.timeout(patience):
                while self.busy:
                    await self._next_piece()


class Wsgi(ProcessTask):
    name = "wsgi"

    def __init__(self, queue: RunQueue, limit: int, target: str) -> None:
        super().__init__(queue, limit)
        self._target = target
        self._idle: list[_Child] = []
        self._keepers: list[asyncio.Task[None]] = []

    @property
    def free(self) -> int:
        return len(self._idle)

    async def start(self) -> None:
        # One alone first, so that a broken application fails once.
        for count in (1, self.limit - 1):
            booted = await asyncio.gather(*(self._boot() for _ in range(count)), return_exceptions=True)
            children = [each for each in booted if isinstance(each, _Child)]
            self._idle += children
            self._keepers += [asyncio.create_task(self._keep(child)) for child in children]
            for each in booted:
                if isinstance(each, BaseException):
                    raise each

    async def stop(self) -> None:
        self.limit = 0
        idle, self._idle = self._idle, []
        for child in idle:
            child.writer.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TO_EXIT):
                for child in idle:
                    await child.process.wait()
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)
        await super().stop()

    async def _boot(self) -> _Child:
        try:
            child = await _Child.spawn(self._target)
        except OSError as error:
            raise UsageError(f"--wsgi: cannot start a process (--processes): {error.strerror}") from None
        self.reaper.watch(child.process.pid)
        try:
            if isinstance(first := await child.receive(), Bye):
                raise PeerError(first.reason)
        except BaseException as error:
            await self._bury(child)
            if isinstance(error, ConnectionError | PeerError):
                raise UsageError(f"--wsgi: cannot load {self._target}: {error}") from None
            raise
        return child

    async def _bury(self, child: _Child) -> None:
        self.reaper.kill(child.process.pid)
        child.writer.close()
        await child.process.wait()

    async def _keep(self, child: _Child) -> None:
        """Keep one place in the pool filled."""
        while True:
            try:
                await child.process.wait()
            finally:
                if child in self._idle:
                    self._idle.remove(child)
                await self._bury(child)
            if not self.limit:
                return
            child = await self._replace()
            self._idle.insert(0, child)
            self.changed()

    async def _replace(self) -> _Child:
        while True:
            try:
                return await self._boot()
            except UsageError as error:
                log.error("%s; trying again in a second", error)
                await asyncio.sleep(1)

    def begin(self, run: Run) -> Coroutine[None, None, None]:
        child = self._idle.pop()  # The one used last, whose caches are warm.
        run.attach(child.process.pid)
        return self._serve(child, run)

    async def _serve(self, child: _Child, run: Run) -> None:
        pid = child.process.pid
        try:
            await child.serve(run)
        except (ConnectionError, PeerError) as error:
            log.warning("the application crashed in process %d: %s", pid, error)
            child.busy = True
            raise Refusal(502, "the application's process crashed") from None
        except asyncio.CancelledError:
            cast(asyncio.Task[None], asyncio.current_task()).uncancel()
            run.attach(None)
            await child.recall()
            if child.busy and self.limit:
                log.warning("process %d is replaced: it did not give up a cancelled request", pid)
        finally:
            run.attach(None)
            if child.busy:
                self.reaper.kill(pid)
            elif child.process.returncode is None:
                self._idle.append(child)

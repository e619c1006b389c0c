"""`--wsgi`: a pool of child processes that each hold the application and serve one request at a time."""

import asyncio
import logging
import socket
import subprocess
import sys
from collections import deque
from typing import Self

from sizewise.codec import CHUNK, Decoder, encode
from sizewise.errors import PeerError, Refusal, UsageError
from sizewise.http.headers import forwarded
from sizewise.messages import Bye, Chunk, Failed, Message, Reply, Submit, Upload
from worker.runqueue import RunQueue
from worker.tasks.processes import ProcessTask, Run

log = logging.getLogger(__name__)


class _Child:
    """The worker's end of one `sizewise.wsgi` process."""

    def __init__(
        self, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.process, self._reader, self.writer = process, reader, writer
        self._decoder = Decoder()
        self._messages: deque[Message] = deque()

    @classmethod
    async def spawn(cls, target: str) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            command = sys.executable, "-P", "-m", "sizewise.wsgi", target, str(theirs.fileno())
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

    async def serve(self, run: Run) -> Failed | None:
        exchange, body = run.exchange, run.exchange.body
        head = exchange.method, exchange.target, tuple(forwarded(exchange)), exchange.client, exchange.secure
        self.writer.write(encode(Submit(0, 0, 0, 1, 1, *head, len(body))))
        for offset in range(0, len(body), CHUNK):
            self.writer.write(encode(Upload(0, bytes(body[offset : offset + CHUNK]))))
            await self.writer.drain()
        while True:
            match message := await self.receive():
                case Reply():
                    run.stamp().respond(message.status, message.reason, message.headers, message.body, message.last)
                case Chunk():
                    run.stamp().write(message.body, message.last)
                case Failed():
                    return message
                case _:
                    raise PeerError("its process sent nonsense")
            if message.last:
                return None
            await run.readable.wait()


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
        children = [await self._boot()]
        children += await asyncio.gather(*(self._boot() for _ in range(self.limit - 1)))
        self._idle += children
        self._keepers = [asyncio.create_task(self._keep(child)) for child in children]

    async def stop(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await super().stop()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    async def _boot(self) -> _Child:
        child = await _Child.spawn(self._target)
        self.reaper.watch(child.process.pid)
        try:
            first = await child.receive()
        except (ConnectionError, PeerError) as error:
            first = Bye(str(error))
        if isinstance(first, Bye):
            await self._bury(child)
            raise UsageError(f"--wsgi: cannot load {self._target}: {first.reason}")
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
            child = await self._replace()
            self._idle.insert(0, child)
            self.changed()

    async def _replace(self) -> _Child:
        while True:
            try:
                return await self._boot()
            except (UsageError, OSError) as error:
                log.error("%s; trying again in a second", error)
                await asyncio.sleep(1)

    def begin(self, run: Run) -> asyncio.Task[None]:
        child = self._idle.pop()
        task = asyncio.create_task(self._serve(child, run))
        task.add_done_callback(lambda _: self._recycle(child, run, task))
        return task

    async def _serve(self, child: _Child, run: Run) -> None:
        run.attach(child.process.pid)
        try:
            failed = await child.serve(run)
        except (ConnectionError, PeerError) as error:
            log.warning("the application crashed in process %d: %s", child.process.pid, error)
            raise Refusal(502, "the application's process crashed") from None
        if failed:
            run.exchange.fail(Refusal(failed.status, failed.detail))

    def _recycle(self, child: _Child, run: Run, task: asyncio.Task[None]) -> None:
        """A child that was cut off in mid-request cannot be trusted with another."""
        if task.cancelled() or task.exception():
            self.reaper.kill(child.process.pid)
        elif child.process.returncode is None:
            self._idle.append(child)
        run.attach(None)
        if not task.cancelled() and run.exchange.job not in self.queue.jobs:
            self.changed()

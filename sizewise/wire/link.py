"""One end of a link: batched writes, back-pressure, heartbeats, and closing with a reason."""

import asyncio
import random
import ssl
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable

from sizewise.config.address import Address
from sizewise.errors import PeerError, quoted
from sizewise.runtime.batch import batch
from sizewise.runtime.process import connect
from sizewise.wire.codec import Decoder, encode
from sizewise.wire.messages import Bye, Message

_HANDSHAKE_FRAME = 16 * 2**10
_PHASE = random.random()
BEATS = 4
"""Heartbeats in one timeout. Silence is noticed after between 1 and 1.25 timeouts."""
STANDBY = 32
"""How many times rarer they are on a link that stands by."""


class Link(asyncio.Protocol, ABC):
    _timer: asyncio.TimerHandle

    def __init__(self, timeout: float) -> None:
        self._loop, self._later = asyncio.get_running_loop(), batch().add
        self.decoder = Decoder(_HANDSHAKE_FRAME)
        """An unverified peer may send only small frames. The handshake raises the limit."""
        self.period, self.patience = timeout / BEATS, BEATS
        self.closed: asyncio.Future[str] = self._loop.create_future()
        """Its result says why."""
        self.writable = asyncio.Event()
        self.writable.set()
        self._outbox: list[bytes] = []
        self._flush_due = self._closing = False
        self._silent = 0
        self.has_written = False
        """Since the last beat. A link that is in use needs no other sign of life, which would wake both ends."""

    @abstractmethod
    def handle(self, message: Message) -> None:
        """Raising `PeerError` closes the link."""

    @abstractmethod
    def beat(self) -> None:
        """Send a sign of life, if one is needed."""

    @abstractmethod
    def lost(self, reason: str) -> None:
        """Called once, however the link ends."""

    async def open(self, address: Address, tls: ssl.SSLContext | None, name: str) -> None:
        """Connect to a peer whose certificate, if any, must have this name."""
        try:
            await connect(lambda: self, address, tls, name)
        except asyncio.CancelledError:
            if hasattr(self, "transport"):  # It had just connected. uvloop then closes it without telling us.
                self._end("connecting was given up")
            raise

    def send(self, message: Message) -> None:
        """Everything sent in one turn of the event loop goes out in one write."""
        self._outbox.append(encode(message))
        if not self._flush_due:
            self.flush_soon()

    def flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._later(self.flush)

    def flush(self) -> None:
        self._flush_due = False
        if self._outbox and not (self._closing or self.transport.is_closing()):
            self.write(b"".join(self._outbox))
            self.has_written = True
        self._outbox.clear()

    def close(self, reason: str) -> None:
        if not self._closing:
            self.send(Bye(reason))
            self.flush()
            self.transport.close()
            self._end(reason)
            # Closing waits for the write buffer, which a frozen peer never empties.
            self._timer = self._loop.call_later(1, self.transport.abort)

    def restart_heartbeat(self) -> None:
        self._timer.cancel()
        self._await_tick()

    def _await_tick(self) -> None:
        """Schedule the next tick. All links of a process tick together, so that it wakes once for them."""
        beats = (self._loop.time() - _PHASE) / self.period
        self._timer = self._loop.call_at((beats + 1.25) // 1 * self.period + _PHASE, self._tick)

    def _tick(self) -> None:
        # Counting ticks, not seconds, keeps a pause of our own from passing for the peer's silence.
        self._silent += 1
        if self._silent > self.patience:
            self.close(f"silent for {self.period * self.patience:.3g} s")
        else:
            self._await_tick()
            self.beat()
            self.has_written = False

    def _end(self, reason: str) -> None:
        if not self._closing:
            self._closing = True
            self._timer.cancel()
            self.writable.set()
            if not self.closed.done():
                self.closed.set_result(reason)
            self.lost(reason)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = typing.cast(asyncio.Transport, transport)
        self.write: Callable[[bytes], None] = self.transport.write
        self._await_tick()

    def data_received(self, data: bytes) -> None:
        self._silent = 0
        try:
            for message in self.decoder.feed(data):
                if self._closing:
                    return
                if type(message) is Bye:
                    self.transport.abort()
                    self._end(f"the other end said {quoted(message.reason)}")
                else:
                    self.handle(message)
        except PeerError as error:
            self.close(str(error))

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._end(f"the connection broke: {exc}" if exc else "the other end closed the connection")

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()


def unexpected(message: Message) -> PeerError:
    return PeerError(f"unexpected {type(message).__name__} message")

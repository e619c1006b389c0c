"""One copy of a server, and one request to it."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import cast

from sizewise.errors import Refusal
from sizewise.http.client import Call, Origin
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.http.headers import request_head
from sizewise.http.tunnel import Tunnel
from sizewise.runtime.process import connect
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.core.request import SHARING
from sizewise.worker.pool.invocation import Invocation, is_readable
from sizewise.worker.pool.process_tree import ProcessTree

log = logging.getLogger(__name__)

_QUIET, _SILENT = 0.03, 0.07
"""Seconds without a word, after which a copy that has requests is probed; and after which it gets no more."""
_UNWIND_TIMEOUT, _UNWIND_POLL = 1.0, 0.1
"""A copy that computes or is silent all through this time after an interruption, and answers nobody, is killed."""


class ServerProcess(AppProcess):
    tree: ProcessTree
    on_answering: Callable[["ServerProcess"], None] = staticmethod(lambda _: None)
    on_response: Callable[["ServerProcess", Exchange, int, HeaderList], None] = staticmethod(lambda *_: None)

    def __init__(self, tree: ProcessTree, origin: Origin, dismiss: Callable[[], None], probes: bool = True) -> None:
        super().__init__()
        self.tree, self.origin, self._dismiss, self._probes = tree, origin, dismiss, probes
        self.answering, self.heard_at = True, -math.inf
        self.websockets: set[Tunnel] = set()
        self._watcher: asyncio.Task[None] | None = None
        tree.scan(time.monotonic())
        self.tended_cpu = self._cpu = tree.cpu()

    def head_for(self, exchange: Exchange) -> bytes:
        return request_head(exchange, exchange.target, self.origin.host)

    def serve(self, invocation: Invocation) -> None:
        if len(self.requests) == 1:
            self._cpu = self.tree.begin_request(invocation.began)
        elif invocation.state is not SHARING:
            self._cpu = self.tree.cpu()
        if self._probes and not self._watcher:
            self.heard_at, self._watcher = invocation.began, asyncio.create_task(self._watch())
        invocation.begin(call := _ServerCall(invocation, self), self.tree, self._cpu)
        self.origin.send(call, self.head_for(invocation.exchange), invocation.exchange.body)

    def dismiss(self) -> None:
        """Ask the copy to exit once its WebSockets have closed. Any earlier, their last messages would be lost."""
        self.close_websockets()
        if self.websockets:
            asyncio.get_running_loop().call_later(0.01, self.dismiss)
        elif not self.gone.is_set():
            self.origin.close()
            self._dismiss()

    def close_websockets(self) -> None:
        for tunnel in list(self.websockets):
            tunnel.restart()

    def exited(self) -> None:
        self.origin.close()
        if self._watcher:
            self._watcher.cancel()
        super().exited()

    def replace(self, why: str) -> None:
        log.warning("killing the application's process %d: %s (--timeout)", self.tree.pid, why)
        self.kill()
        self.exited()

    def charge(self, invocation: Invocation) -> float:
        """The CPU time of a request that is ending: all that no other request has been charged for.

        That is exact for an event loop. Threads work on several requests at once, so a request is never charged
        for longer than it has been here. The rest is left for those that are still running.
        """
        cpu = self.tree.cpu() - self._cpu
        if len(self.requests) > 1 and invocation.state is SHARING:
            cpu = min(cpu, time.monotonic() - invocation.began)
        self._cpu += cpu
        return cpu

    def heard(self) -> None:
        self.heard_at = time.monotonic()
        if not self.answering:
            self.answering = True
            self.on_answering(self)

    async def _watch(self) -> None:
        """Probe the copy, since nothing else tells one whose requests wait from one that is blocked."""
        while self.requests or self.tunnels or not self.answering:
            await asyncio.sleep(max(self.heard_at + _QUIET - time.monotonic(), 0.001))
            if self.requests or self.tunnels or not self.answering:
                await self._probe()
        self._watcher = None

    async def _probe(self) -> None:
        if (since := self.heard_at) > time.monotonic() - _QUIET:
            return
        probing = asyncio.ensure_future(probe(self.origin))
        try:
            while self.heard_at == since and not (await asyncio.wait([probing], timeout=_SILENT - _QUIET))[0]:
                if self.heard_at == since and self.answering:
                    self.answering = False
                    self.on_answering(self)
        finally:
            probing.cancel()
        self.heard()


class _Probe(asyncio.Protocol):
    def __init__(self) -> None:
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()


async def probe(origin: Origin) -> None:
    """Connect, and hang up. A server that is alive then hangs up too, and its application notices nothing."""
    protocol = _Probe()
    with contextlib.suppress(OSError):
        await connect(lambda: protocol, origin.address, None)
        with contextlib.closing(protocol.transport):
            protocol.transport.write_eof()
            await protocol.closed.wait()


class _ServerCall(Call):
    def __init__(self, invocation: Invocation, copy: ServerProcess) -> None:
        self._invocation, self._copy = invocation, copy

    @property
    def waits_for_us(self) -> bool:
        channel = self.connection and self.connection.transport.get_extra_info("socket")
        return not channel or channel.fileno() < 0 or is_readable(channel.fileno())

    # From the server.

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self._copy.on_response(self._copy, self._invocation.exchange, status, headers)
        if status == 101:
            self._switch(reason, headers, body)
        else:
            self._invocation.respond(status, reason, headers, body, last, self._heard(last))
            self._end_if(last)

    def on_data(self, body: bytes, last: bool) -> None:
        self._invocation.write(body, last, self._heard(last))
        self._end_if(last)

    def on_failure(self, reason: str, sent: bool) -> None:
        if sent:
            self._invocation.fail(Refusal(502, f"the application gave no answer: {reason}"))
            self._invocation.end()
        else:  # We had not noticed its end yet.
            self._copy.exited()
            self._invocation.driver.undelivered(self._invocation)

    def _heard(self, last: bool) -> float:
        """Returns the CPU time of a request that shares the copy, once that is known."""
        self._copy.heard()
        cpu = self._copy.charge(self._invocation) if last else 0.0
        return cpu if self._invocation.state is SHARING else 0.0

    def _switch(self, reason: bytes, headers: HeaderList, body: bytes) -> None:
        invocation, copy = self._invocation, self._copy
        if invocation.client_left or not (invocation.exchange.websocket and self.connection):
            self.abandon()
            invocation.fail(
                Refusal(502, "the application switched protocols, although the client had not asked to")
            )
            invocation.end()
            return

        def closed() -> None:
            copy.websockets.discard(tunnel)
            copy.tunnels, copy.idle_since = len(copy.websockets), time.monotonic()

        invocation.end()
        copy.websockets.add(tunnel := Tunnel(invocation.exchange, self.connection, body, closed))
        copy.tunnels = len(copy.websockets)
        tunnel.on_response(101, reason, headers, body, False)

    # From the invocation.

    def hang_up(self) -> None:
        if self._invocation.responding:  # The server hears of it at once, as it would from the client.
            self._end_if(False)

    def interrupt(self) -> None:
        """Tell the server that its client has gone, which is all that it can be told."""
        self.abandon()
        asyncio.get_running_loop().call_later(_UNWIND_POLL, self._await_unwinding, time.monotonic())

    def _await_unwinding(self, since: float) -> None:
        copy, now = self._copy, time.monotonic()
        if copy.idle_since > since or copy.owner not in (None, self._invocation):
            self._invocation.end()  # It serves others, who have time limits of their own.
        elif copy.gone.is_set() or (copy.answering and not copy.tree.scan(now)):
            self._invocation.end()
        elif now < since + _UNWIND_TIMEOUT:
            asyncio.get_running_loop().call_later(_UNWIND_POLL, self._await_unwinding, since)
        else:
            copy.replace("it is stuck in a request whose time is up")
            self._invocation.end()

    def _end_if(self, last: bool) -> None:
        if self._invocation.client_left and not last:
            self.abandon()
        if last or self._invocation.client_left:
            self._invocation.end()

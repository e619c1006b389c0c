"""One copy of a server, and one request to it."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Protocol

from sizewise.errors import Refusal
from sizewise.http.client import Call, Origin
from sizewise.http.exchange import HeaderList
from sizewise.http.tunnel import Tunnel
from worker.pool.family import Family
from worker.pool.run import Run
from worker.pool.standing import Process

log = logging.getLogger(__name__)

_TO_UNWIND, _LOOKS = 1.0, 10
"""A copy that computes all through this time after an interruption, and answers nobody, is killed."""


class Copy(Process):
    def __init__(self, family: Family, origin: Origin, dismiss: Callable[[], None]) -> None:
        super().__init__(family)
        self.origin, self._dismiss = origin, dismiss
        self.lead: CopyCall | None = None
        family.census(time.monotonic())
        self.tended_cpu = self._cpu = family.cpu()

    def dismiss(self) -> None:
        self.origin.close()
        self._dismiss()

    def cpu_since_last_time(self) -> float:
        """Taken whenever a request begins or ends. An event loop has spent it on the one that has just ended."""
        before, self._cpu = self._cpu, self.family.cpu()
        return self._cpu - before


class Keeper(Protocol):
    """The pool, as a call needs it."""

    def release(self, process: Copy, run: Run) -> None: ...

    def rest(self, process: Copy) -> None: ...

    def resend(self, run: Run, dead: Copy) -> None: ...


class CopyCall(Call):
    def __init__(self, run: Run, copy: Copy, pool: Keeper) -> None:
        self.run, self._copy, self._pool = run, copy, pool
        copy.cpu_since_last_time()
        run.begin(self, copy.family)

    @property
    def is_waiting(self) -> bool:
        """Whether the server has the request, and is asleep."""
        return self.run.asleep and self.connection is not None

    # From the server.

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        if status == 101:
            self._switch(reason, headers, body)
            return
        self._charge(last)
        self.run.respond(status, reason, headers, body, last)
        self._end_if(last)

    def on_data(self, body: bytes, last: bool) -> None:
        self._charge(last)
        self.run.write(body, last)
        self._end_if(last)

    def on_failure(self, reason: str, sent: bool) -> None:
        if sent:
            self.run.fail(Refusal(502, f"the application gave no answer: {reason}"))
            self._end()
        else:
            self._leave()
            self._pool.resend(self.run, self._copy)

    def _switch(self, reason: bytes, headers: HeaderList, body: bytes) -> None:
        run, copy = self.run, self._copy
        if run.deserted or not (run.exchange.websocket and self.connection):
            self.abandon()
            run.fail(Refusal(502, "the application switched protocols unasked"))
            self._end()
            return

        def closed() -> None:
            copy.tunnels -= 1
            self._pool.rest(copy)

        copy.tunnels += 1
        self._end()
        Tunnel(run.exchange, self.connection, closed).on_response(101, reason, headers, body, False)

    def _charge(self, last: bool) -> None:
        if self.run.shares and last:
            self.run.used(self._copy.cpu_since_last_time())

    # From the run.

    def hang_up(self) -> None:
        if self.run.exchange.started:  # The server hears of it at once, as it would from the client.
            self._end_if(False)

    def interrupt(self) -> None:
        """All that a server can be told is that its client has gone."""
        self.abandon()
        asyncio.get_running_loop().call_later(_TO_UNWIND / _LOOKS, self._await_calm, time.monotonic(), _LOOKS)

    def _await_calm(self, since: float, looks: int) -> None:
        copy = self._copy
        if copy.idle_since > since or not copy.family.census(time.monotonic()):
            self._end()
        elif looks:
            asyncio.get_running_loop().call_later(_TO_UNWIND / _LOOKS, self._await_calm, since, looks - 1)
        else:
            copy.family.kill()
            self._end()

    def _end_if(self, last: bool) -> None:
        if self.run.deserted and not last:
            self.abandon()
        if last or self.run.deserted:
            self._end()

    def _end(self) -> None:
        self._leave()
        self.run.end()

    def _leave(self) -> None:
        if self._copy.lead is self:
            self._copy.lead = None
        self._pool.release(self._copy, self.run)

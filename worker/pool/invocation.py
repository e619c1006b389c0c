"""An invocation: one request for the user's code, with its way back to the client and its CPU time."""

import select
import time
from collections.abc import Callable
from typing import Protocol

from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange, HeaderList, Source
from sizewise.worker.pool.core.request import ASLEEP, SHARING, Request
from sizewise.worker.pool.process_tree import ProcessTree


class Execution(Source, Protocol):
    """An invocation as it runs in its process."""

    @property
    def waits_for_us(self) -> bool:
        """Whether the process only seems to sleep: it has yet to get the request, or its answer is unread."""

    def hang_up(self) -> None:
        """The client has left. Let the request finish, but end a stream."""

    def interrupt(self) -> None:
        """End the request now."""


def is_readable(descriptor: int) -> bool:
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(0))


class Driver(Protocol):
    """The task, as an invocation needs it."""

    wall_time: bool

    @property
    def failed(self) -> Callable[[Exchange, Exception], None]: ...

    def ended(self, invocation: "Invocation") -> None: ...

    def undelivered(self, invocation: "Invocation") -> None: ...

    def reader_changed(self, invocation: "Invocation") -> None: ...


class Invocation(Request):
    """It passes the response on while somebody waits for it. Its execution calls `end`, however it ends."""

    execution: Execution
    tree: ProcessTree | None = None
    behind = client_left = answered = False
    """Whether its reader is behind, has left, or has the whole response."""
    responding = False
    """Whether the application has begun its response. The client may have had an error from us instead."""
    shown = False
    """Whether the log has shown where it is."""
    why_interrupted = "its time is up (--timeout)"
    _cpu = 0.0

    def __init__(self, exchange: Exchange, driver: Driver) -> None:
        super().__init__(exchange.job, exchange.guessed, exchange.websocket)
        self.exchange, self.driver = exchange, driver

    def begin(self, execution: Execution, tree: ProcessTree, cpu: float) -> None:
        """`cpu` is the tree's so far."""
        self.execution, self.tree, self._cpu_before, self._programs_before = execution, tree, cpu, tree.of_programs
        self.exchange.source = self

    def sample(self, now: float) -> tuple[float, bool]:
        """Return its service so far, and whether it wants a core."""
        if self.driver.wall_time or not self.tree:
            return self.running_time(now), True
        cpu, runnable = self.tree.sample(now, self.state is ASLEEP)
        return cpu - self._cpu_before, runnable or (not self.behind and self.execution.waits_for_us)

    def cpu_time(self, now: float) -> float:
        """Return its CPU time, with that of the programs that it has started."""
        return self.tree.sample(now, self.state is ASLEEP)[0] - self._cpu_before if self.tree else 0.0

    def service(self, now: float) -> float:
        if self.driver.wall_time:
            return self.running_time(now)
        if self.state is SHARING or not self.tree:
            return self._cpu
        return max(self._cpu, self.tree.cpu() - self._cpu_before)

    # From the execution. Each `cpu` is the process's own account, since its clock may lag on another core.

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool, cpu: float) -> None:
        try:
            if self._stamp(last, cpu):
                self.responding = True
                self.exchange.respond(status, reason, headers, body, last)
        except Exception as error:
            self.crash(error)

    def write(self, body: bytes, last: bool, cpu: float) -> None:
        try:
            if self._stamp(last, cpu):
                self.exchange.write(body, last)
        except Exception as error:
            self.crash(error)

    def fail(self, refusal: Refusal) -> None:
        try:
            if self._stamp(True, 0.0):
                self.exchange.fail(refusal)
        except Exception as error:
            self.crash(error)

    def crash(self, error: Exception) -> None:
        """Our own code has raised. The client gets a 500, and no more of the response."""
        self.client_left = True
        self.driver.failed(self.exchange, error)

    def end(self) -> None:
        self.exchange.source = None
        self.driver.ended(self)

    def _stamp(self, last: bool, cpu: float) -> bool:
        """Bring the exchange's times up to date. Returns whether its client is there to be told."""
        now, wanted = time.monotonic(), not (self.client_left or self.answered)
        waited, self.answered = self.waiting_time(now), self.answered or last
        if self.state is SHARING or not self.tree:
            self._cpu = cpu or self._cpu
        else:
            if (last or not self.responding) and now - self.job.arrival - waited > 2 * cpu + 0.002:
                self.tree.scan(now)  # A program that it has started may have done the rest.
                self.tree.cpu()
            self._cpu = cpu and cpu + self.tree.of_programs - self._programs_before
        self.exchange.service = self._cpu if cpu and not self.driver.wall_time else self.service(now)
        self.exchange.queue = waited
        return wanted

    # From the reader.

    def pause(self) -> None:
        self._set_behind(True)

    def resume(self) -> None:
        self._set_behind(False)

    def _set_behind(self, behind: bool) -> None:
        if self.process and behind != self.behind:
            self.behind = behind
            (self.execution.pause if behind else self.execution.resume)()
            self.driver.reader_changed(self)

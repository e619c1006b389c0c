"""An exchange: one request and the way back for its response, whether that is a client's socket or a link."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sizewise.errors import Refusal
from sizewise.model.job import Job
from sizewise.runtime.spool import Body
from sizewise.wire.messages import NO_ENDPOINTS, Endpoints

HeaderList = Sequence[tuple[bytes, bytes]]


class Source(Protocol):
    """Whatever produces a response. It is paused while the reader is behind."""

    def pause(self) -> None: ...

    def resume(self) -> None: ...


class Sink(Protocol):
    """Where a client's bytes go once it has switched protocols."""

    def feed_data(self, data: bytes) -> None: ...

    def feed_eof(self) -> None: ...

    def restart(self) -> None:
        """Close it so that the client connects again."""


class Watcher(Protocol):
    """A dispatcher whose worker is in the same process, and answers the client directly."""

    def streams(self, exchange: "Exchange") -> None:
        """The response has begun, and more of it is to come."""

    def overran(self, exchange: "Exchange", service: float) -> None: ...


@dataclass(slots=True, eq=False, repr=False)
class RequestState:
    """A request, and all that is known of how it is going."""

    job: Job
    method: str
    target: bytes
    headers: HeaderList
    held_bytes: int
    """What its head and whole body take in memory. A spooled body takes none."""
    peer: str
    client: str
    secure: bool
    """The connection's other end; and the client's address and scheme, as far as trusted proxies tell them."""
    body: Body = b""
    websocket: bool = False
    """Whether the client asks to switch to that."""
    endpoints: Endpoints = NO_ENDPOINTS
    is_http11: bool = True
    """Whether the client speaks HTTP/1.1, and not 1.0."""
    appends_peer: bool = True
    """Whether a trusted proxy's X-Forwarded-For gets that proxy's own address added."""
    sink: Sink | None = None
    request_id: str = ""
    request_start: str = ""
    """The X-Request-ID and X-Request-Start that we add. Each is empty if the request has its own."""

    declared: bool = False
    """Whether the job's size was given, rather than assumed."""
    guessed: bool = False
    """Whether its size is a mere guess, since nothing like it has been seen."""
    size_is_sure: bool = False
    """Whether its size was given, or learned from more than two requests."""
    uncached_bytes: int | None = None
    """Under `--affinity`, the bytes of it that its backend has not seen before."""
    route: Any = None
    sizing: Any = None
    """Whatever the estimator wants to remember of its route, and of it."""
    client_deadline: float = math.inf
    """Its `Job-Deadline`: seconds from its arrival to the start of its response."""
    deadline: float = math.inf
    """When its time is up, unless its response makes progress first."""

    source: Source | None = None
    worker: str = ""
    queue: float = 0.0
    service: float = 0.0
    """The worker, and the seconds spent waiting and in service so far. Whoever answers sets them first."""
    watcher: Watcher | None = None
    measured: float | None = None
    """The job's true size, once it has run to its end."""
    started: bool = False
    over: bool = False
    """Whether the head of the response has gone out, and whether all of it has."""
    complete: bool = False
    """Whether it has been given a whole response that is no refusal."""
    status: int = 0
    client_left: bool = False

    @property
    def path(self) -> str:
        """The method and the path, cut short. It stands for the route where none has been learned."""
        return f"{self.method} {self.target[:256].partition(b'?')[0].decode(errors='backslashreplace')}"


class Exchange(RequestState, ABC):
    """Answer it with `respond` and then `write` until `last`, or at any point with `fail`."""

    __slots__ = ()

    def inform(self, status: int, reason: bytes, headers: HeaderList) -> None:
        """An interim response, such as 103. It may be dropped."""

    def announce_start(self) -> None:
        """The user's code is about to get it."""

    def overran(self, service: float) -> None:
        """Called if the job is still running, and has had far more service than its size."""
        if self.watcher:
            self.watcher.overran(self, service)

    @abstractmethod
    def switch(self, sink: Sink) -> None:
        """Send whatever the client sends after a 101 to `sink`."""

    @abstractmethod
    def hold(self, held: bool) -> None:
        """The sink is behind, or has caught up."""

    @abstractmethod
    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None: ...

    @abstractmethod
    def write(self, body: bytes, last: bool) -> None: ...

    @abstractmethod
    def fail(self, refusal: Refusal) -> None:
        """Refuse the request or, if the response has started, break it off so that it cannot pass for whole."""


class Service(Protocol):
    """What answers exchanges: a dispatcher or a worker."""

    def submit(self, exchange: Exchange) -> None:
        """Take the exchange on, or raise `Refusal`."""

    def withdraw(self, exchange: Exchange) -> None:
        """Nobody waits for it any more. This does nothing if it has been answered."""

    @property
    def tasks(self) -> str:
        """What runs the jobs, for a load generator to put in its results."""

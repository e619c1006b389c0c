"""What the core speaks of: a request, its states, and an upstream, which is a worker or a backend."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any

from sizewise.dispatcher.view import WorkerView
from sizewise.errors import Refusal
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe


class State(Enum):
    NEW = auto()
    DEFERRED = auto()
    """It waits because its client would probably leave before it ended."""
    UNSERVED = auto()
    """It waits for an upstream that can serve it to come up."""
    QUEUED = auto()
    """It waits for a free slot."""
    SENT = auto()
    STREAMING = auto()
    """Its response has begun, so it can be neither retried nor shed."""
    DONE = auto()


NEW, DEFERRED, UNSERVED, QUEUED, SENT, STREAMING, DONE = State


class Request(ABC):
    """The driver makes one for each job, and says how to reach its client."""

    job: Job
    state = NEW
    upstream: "Upstream | None" = None
    sent = 0.0
    """When it was last sent."""
    counted = False
    """Whether the router has counted it at its upstream."""
    slotless = False
    """Whether it needs no slot, and so is neither queued nor counted."""
    size_is_sure = True
    """Whether its size was declared, or learned from enough requests to be a reason for a refusal."""
    tried: tuple[WorkerView, ...] = ()
    """The upstreams that were lost while they had it."""
    retries = 0
    busy_upstreams: "tuple[tuple[Upstream, float], ...]" = ()
    """The backends that have said that they are too busy for it, and until when."""

    @abstractmethod
    def fail(self, refusal: Refusal) -> None:
        """Give the client an error in place of the result."""

    def is_repeatable(self, upstream: "Upstream") -> bool:
        """Return whether it does no harm that the upstream may have run it, wholly or in part."""
        return True


class Upstream(ABC):
    """It carries requests, and tells the balancer how each one goes. A driver narrows the type of `request`."""

    view: WorkerView
    task: str
    scheduler: str | None = None
    admin: str | None = None
    """Its admin port, if it has told of one."""
    has_slots = True
    """Whether it is known how many jobs it serves at once."""
    failures = 0
    """Jobs in a row that have ended in a server error."""

    @property
    def order(self) -> Any:
        """Return its place among the upstreams. All dispatchers must agree on it for a policy such as sita-e."""
        return self.view.name

    @abstractmethod
    def start(self, request: Any) -> None: ...

    @abstractmethod
    def abandon(self, request: Any) -> None:
        """Free the upstream of the request. The balancer hears no more of it."""

    def can_shed(self, request: Any) -> bool:
        return False

    def shed(self, request: Any) -> None:  # noqa: B027
        """Have the request refused, or tell the relay that it has begun and is kept."""

    def is_blameless(self, request: Any) -> bool:
        """Return whether the request cannot be why the upstream was lost."""
        return False

    def subscribe(self, wants: Subscribe) -> None:  # noqa: B027
        """Ask for the messages that the policy needs."""

    def released(self, request: Any, now: float) -> None:  # noqa: B027
        """The request is no longer here."""

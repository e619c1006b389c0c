"""An upstream is a worker or a backend, as the relay sees it. A flight is one request on its way through."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from sizewise.dispatcher.inference.affinity import Marks
from sizewise.dispatcher.view import WorkerView
from sizewise.http.exchange import Exchange, Source
from sizewise.model.job import Job
from sizewise.wire.messages import Subscribe


class Attempt(Source, Protocol):
    """One try at getting a flight's response from one upstream."""

    def abandon(self) -> None:
        """Free the upstream of the job. The relay hears no more of it."""


@dataclass(slots=True, eq=False, repr=False)
class Flight:
    exchange: Exchange
    job: Job
    sent: float
    """When it was last sent."""
    upstream: "Upstream | None" = None
    """None while the job is held in the dispatcher."""
    attempt: Attempt | None = None
    tried: tuple[WorkerView, ...] = ()
    retries: int = 0
    unbegun: bool = False
    """Whether its worker is to say when it begins, and has not yet."""
    rested: "tuple[tuple[Upstream, float], ...]" = ()
    """Those that have said that they are too busy for it, and until when."""
    marks: Marks | None = None
    """Until they have been left at its backend."""
    paused: bool = False
    """Whether the client is behind in reading."""
    recalled: bool = False
    recalling: bool = False
    """Whether its worker has been asked to give it back; and whether the answer is yet to come."""
    slotless: bool = False
    """Whether it needs no slot, and so is neither queued nor counted."""
    timing_unreliable: bool = False
    """Whether its service time holds more than its own work."""

    def pause(self) -> None:
        self.paused = True
        if self.attempt:
            self.attempt.pause()

    def resume(self) -> None:
        self.paused = False
        if self.attempt:
            self.attempt.resume()


class Upstream(ABC):
    """It tells the relay how each attempt goes, and the roster whether it can take jobs."""

    view: WorkerView
    task: str
    scheduler: str | None = None
    recalls = True
    """Whether it can give back a job that has not begun."""
    has_slots = True
    """Whether it is known how many jobs it serves at once."""
    failures = 0
    """Jobs in a row that have ended in a server error."""

    @abstractmethod
    def start(self, flight: Flight) -> Attempt: ...

    @abstractmethod
    def can_shed(self, flight: Flight) -> bool: ...

    @abstractmethod
    def shed(self, flight: Flight) -> None:
        """See that the flight is refused, or tell the relay that it has begun and is `kept`."""

    def is_blameless(self, flight: Flight) -> bool:
        """Whether the flight cannot be why it was lost: it was leaving anyway, or was gone before that began."""
        return False

    def subscribe(self, wants: Subscribe) -> None:  # noqa: B027
        """It has become a member, or the policy has changed."""

    def released(self, now: float) -> None:  # noqa: B027
        """One of its jobs is no longer counted."""

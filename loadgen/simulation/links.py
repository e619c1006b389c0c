"""A simulated worker, and a dispatcher's link to it."""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from random import Random
from typing import Protocol

from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.core.request import NEW, Request, Upstream
from sizewise.dispatcher.view import ReportedView, WorkerView
from sizewise.errors import Refusal
from sizewise.loadgen.simulation.machine import Machine
from sizewise.model.job import Job
from sizewise.wire.messages import Message, Subscribe
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.reporter import Peer, Reporter
from sizewise.worker.runqueue import MeasuredQueue, RunQueue

_LISTED = 256
"""Past this many waiting jobs, policies see a sketch. Listing an overloaded queue would take for ever."""


class ExactView(WorkerView):
    """The worker's true state, which the papers take a dispatcher to see."""

    # Policies read these very often, and such getters need no Python call.
    jobs, used = property(attrgetter("_queue.count")), property(attrgetter("_queue.used"))

    def __init__(self, name: str, queue: RunQueue) -> None:
        super().__init__(name, queue.speed, queue.slots)
        self._queue = queue

    @property
    def value(self) -> float:
        return self._queue.value

    def remaining(self, now: float) -> list[float]:
        (queue := self._queue).advance(now)
        return queue.remaining(self.slots + _LISTED)

    def work(self, now: float) -> float:
        return self._queue.overlap(math.inf, now) or super().work(now)

    def overlap(self, size: float, now: float) -> float:
        return self._queue.overlap(size, now) or super().overlap(size, now)

    def sent(self, job: Job, now: float) -> None:
        self.in_flight += job.slots  # No job is ever on its way, so neither end keeps a hash.


class ModelWorker:
    __slots__ = (
        "alive",
        "links",
        "machine",
        "name",
        "number",
        "peers",
        "queue",
        "reporter",
        "scheduled",
        "watchers",
    )

    def __init__(self, number: int, queue: RunQueue, rng: Random, rules: Rules) -> None:
        self.number, self.name, self.queue = number, f"worker-{number + 1}", queue
        self.reporter, self.alive = Reporter(queue, rng), True
        self.machine = Machine(queue, ProcessSet(queue.slots), rules) if isinstance(queue, MeasuredQueue) else None
        self.scheduled = math.inf
        """The time of its one event that counts. Others in the heap have been overtaken."""
        self.links: dict[Job, ModelLink] = {}
        """The link that each of its jobs came over."""
        self.peers: dict[Peer, ModelLink] = {}
        self.watchers: list[tuple[dict[WorkerView, None], ExactView]] = []
        """Its exact views at the dispatchers that keep their workers in order, each with `Router.stale`."""


class Network(Protocol):
    """The simulation, as a link needs it. Each of these takes the message's delay."""

    submit: Callable[["ModelLink", Job], None]
    cancel: Callable[["ModelLink", Job], None]
    subscribe: Callable[["ModelLink", Subscribe], None]
    tell: Callable[["ModelLink", Message], None]


class ModelLink(Upstream):
    def __init__(self, balancer: Balancer, worker: ModelWorker, network: Network, task: str, exact: bool) -> None:
        self.balancer, self.worker, self._network, self.task = balancer, worker, network, task
        name, queue = worker.name, worker.queue
        self.view = ExactView(name, queue) if exact else ReportedView(name, queue.speed, queue.slots)
        router = balancer.router
        if isinstance(self.view, ExactView) and router.stale is not None and router.policy.wants.reports:
            worker.watchers.append((router.stale, self.view))
        self.peer = Peer(partial(network.tell, self))
        worker.peers[self.peer] = self

    @property
    def order(self) -> int:
        return self.worker.number

    def start(self, request: Request) -> None:
        self._network.submit(self, request.job)

    def abandon(self, request: Request) -> None:
        self._network.cancel(self, request.job)

    def subscribe(self, wants: Subscribe) -> None:
        self._network.subscribe(self, wants)


class ModelRequest(Request):
    def __init__(self, job: Job, failed: Callable[[Job, int], None]) -> None:
        self.job, self._failed = job, failed
        # Python reads an instance's own attributes faster than its class's.
        self.state, self.upstream, self.tried, self.slotless = NEW, None, (), False

    def fail(self, refusal: Refusal) -> None:
        self._failed(self.job, refusal.status)

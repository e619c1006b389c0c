"""The link between a dispatcher and a worker in one process. Calls take the place of frames."""

from sizewise.dispatcher.relaying.flight import Flight, Upstream
from sizewise.dispatcher.relaying.relay import Relay
from sizewise.dispatcher.view import WorkerView
from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange, HeaderList, Sink
from sizewise.model.job import Job
from sizewise.worker.service import Worker


class _LocalView(WorkerView):
    """The worker's true state."""

    def __init__(self, worker: Worker) -> None:
        super().__init__(worker.name, worker.queue.speed, worker.queue.slots, worker.widest)
        self._queue = worker.queue

    @property
    def jobs(self) -> int:
        return len(self._queue.jobs)

    @property
    def used(self) -> int:
        return self._queue.used

    @property
    def value(self) -> float:
        return self._queue.value

    def remaining(self, now: float) -> list[float]:
        return self._queue.remaining(self.slots + 32)

    def split(self, now: float) -> tuple[list[float], list[float]]:
        remaining = sorted(self.remaining(now))
        return remaining[: self.slots], remaining[self.slots :]

    def sent(self, job: Job, now: float) -> None:
        self.in_flight += job.slots  # No job is ever on its way, so neither end keeps a hash.


class _LocalExchange(Exchange):
    """The worker's exchange and the relay's attempt in one. It can outlive the client's, so it has its own job."""

    __slots__ = ("_client", "_flight", "_link")

    def __init__(self, link: "LocalLink", flight: Flight) -> None:
        sent, job = flight.exchange, flight.job
        own = Job(job.id, job.size, 0.0, job.value, job.slots)
        own.route, own.tenant, own.weight, own.priority = job.route, job.tenant, job.weight, job.priority
        head = sent.method, sent.target, sent.headers, sent.held_bytes
        super().__init__(own, *head, sent.peer, sent.client, sent.secure, sent.body, sent.websocket)
        self.guessed, self.endpoints, self.modern = sent.guessed, sent.endpoints, sent.modern
        self.request_id, self.request_start = sent.request_id, sent.request_start
        self._link, self._client = link, sent
        self._flight: Flight | None = flight

    # From the worker.

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self.started = True
        if not (flight := self._stamp(last or status == 101)):
            return
        if status == 101:
            self._client.source = self
            self._link.relay.hand_over(flight)
            self._client.respond(status, reason, headers, body, last)
        else:
            self._link.relay.respond(flight, status, reason, headers, body, last)

    def write(self, body: bytes, last: bool) -> None:
        if flight := self._stamp(last):
            self._link.relay.write(flight, body, last)
        elif self._client.sink:
            self._client.write(body, last)

    def fail(self, refusal: Refusal) -> None:
        if flight := self._stamp(True):
            self._link.relay.refused(flight, refusal)
        elif self._client.sink:
            self._client.fail(refusal)

    def overran(self, service: float) -> None:
        if self._flight:
            self._link.relay.estimator.outran(self._client, service * self._link.view.speed)

    def switch(self, sink: Sink) -> None:
        self._client.switch(sink)

    def hold(self, held: bool) -> None:
        self._client.hold(held)

    def _stamp(self, last: bool) -> Flight | None:
        """The flight, unless the relay is done with it."""
        if flight := self._flight:
            self._client.queue, self._client.service = flight.sent - flight.job.arrival + self.queue, self.service
            if last:
                self._flight = None
        return flight

    # From the relay.

    def pause(self) -> None:
        if self.source:
            self.source.pause()

    def resume(self) -> None:
        if self.source:
            self.source.resume()

    def abandon(self) -> None:
        self._flight, self.deadline = None, self._client.deadline
        self._link.worker.withdraw(self)


class LocalLink(Upstream):
    def __init__(self, worker: Worker, relay: Relay) -> None:
        self.worker, self.relay, self.view = worker, relay, _LocalView(worker)
        self.task, self.scheduler = worker.tasks, worker.settings.scheduler

    def start(self, flight: Flight) -> _LocalExchange:
        """The relay has admitted it under the same limits, so the worker has no cause to refuse it."""
        self.worker.accept(exchange := _LocalExchange(self, flight))
        return exchange

    def can_shed(self, flight: Flight) -> bool:
        return isinstance(flight.attempt, _LocalExchange) and self.worker.task.can_shed(flight.attempt.job)

    def shed(self, flight: Flight) -> None:
        assert isinstance(flight.attempt, _LocalExchange)
        self.worker.shed(flight.attempt)
        flight.recalling = False

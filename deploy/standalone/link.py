"""The link between a dispatcher and a worker in one process. The worker gets the client's own exchange."""

import time

from sizewise.dispatcher.admission import HttpRequest
from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.view import WorkerView
from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.worker.service import Worker


class _LocalView(WorkerView):
    """The worker's true state."""

    def __init__(self, worker: Worker) -> None:
        super().__init__(worker.name, worker.queue.speed, worker.queue.slots, worker.widest)
        self._queue = worker.queue
        self._counted: dict[Job, int] = {}
        """The slots that each job was counted with. The worker may give it more."""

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
        self.in_flight += self._counted.setdefault(
            job, job.slots
        )  # No job is ever on its way, so there is no hash.

    def released(self, job: Job, now: float) -> None:
        self.in_flight -= self._counted.pop(job)


class LocalLink(Upstream):
    """The relay hears of a request's end from the front, as it hears of a client that leaves."""

    def __init__(self, worker: Worker, relay: Relay) -> None:
        self._worker, self._relay, self.view = worker, relay, _LocalView(worker)
        self.task, self.scheduler = worker.tasks, worker.settings.scheduler

    def join(self) -> None:
        """Connect the worker to the dispatcher. The policy is skipped unless it or its log is asked for."""
        self._relay.balancer.sole = (
            None if self._relay.settings.policy or self._relay.settings.decision_log else self
        )
        self._relay.join(self)

    # From the balancer.

    def start(self, request: HttpRequest) -> None:
        """Give the request to the worker, which has the same limits and so does not refuse it."""
        request.exchange.watcher = self
        self._worker.accept(request.exchange)

    def abandon(self, request: HttpRequest) -> None:
        self._worker.withdraw(request.exchange)

    def can_shed(self, request: HttpRequest) -> bool:
        return not request.exchange.over and self._worker.task.can_shed(request.job)

    def shed(self, request: HttpRequest) -> None:
        self._worker.shed(request.exchange)

    def released(self, request: HttpRequest, now: float) -> None:
        request.job.size = request.offered / request.slots  # The pool has rounded it, but logs show the estimate.

    # From the exchange.

    def streams(self, exchange: Exchange) -> None:
        if not (request := self._relay.requests.get(exchange.job)):
            return
        if exchange.status == 101:
            self._relay.hand_over(request)
        else:
            self._relay.balancer.responded(request, exchange.status, time.monotonic())

    def overran(self, exchange: Exchange, service: float) -> None:
        if request := self._relay.requests.get(exchange.job):
            self._relay.overran(request, service * self.view.speed)

"""The live driver of admission and the core. It gives them the time, keeps their timer, and passes responses on."""

import asyncio
import time
from collections import Counter
from random import Random

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.admission import Admission, HttpRequest
from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.policies import Policy
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.sizes.estimates import Estimator
from sizewise.errors import Refusal, internal_error
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.model.request import Request
from sizewise.model.traffic_profile import Traffic
from sizewise.runtime.clock import call_at


class Relay:
    def __init__(
        self, policy: Policy, estimator: Estimator, traffic: Traffic, settings: DispatcherSettings
    ) -> None:
        self.settings = settings
        self.router = Router(policy, traffic, Random(settings.seed), internal_error)
        self.balancer = Balancer(self.router, settings, self._wake)
        self.admission = Admission(self.balancer, estimator, settings)
        self.requests, self.upstreams = self.admission.requests, self.balancer.upstreams
        self.messages = Counter[str]()
        """On the links, by kind, apart from those of one job."""
        self._timer: asyncio.TimerHandle | None = None

    def reconfigure(self, settings: DispatcherSettings) -> None:
        self.settings = self.admission.settings = self.balancer.retries.settings = settings
        self.upstreams.subset_size = settings.subset

    def _wake(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = call_at(asyncio.get_running_loop(), when, lambda: self.balancer.timers.run(time.monotonic()))

    # From the front.

    @property
    def tasks(self) -> str:
        return ", ".join(sorted({upstream.task for upstream in self.upstreams.present.values()}))

    def submit(self, exchange: Exchange) -> None:
        if not self.balancer.sole:
            exchange.job.request = Request(exchange.method, exchange.target, exchange.headers)
        self.admission.submit(exchange, exchange.job.arrival)

    def withdraw(self, exchange: Exchange) -> None:
        if not (request := self.requests.get(exchange.job)):
            return
        if exchange.complete and request.upstream:  # A worker in this process has answered it directly.
            self.admission.complete(request, time.monotonic())
        else:
            self.balancer.cancel(request, time.monotonic(), exchange.client_left)

    # From the upstreams.

    def join(self, upstream: Upstream) -> None:
        self.upstreams.join([upstream], time.monotonic())

    def leave(self, upstream: Upstream) -> None:
        self.upstreams.leave([upstream], time.monotonic())

    def respond(
        self, request: HttpRequest, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool
    ) -> None:
        self.balancer.responded(request, status, now := time.monotonic())
        request.exchange.respond(status, reason, headers, body, last)
        if request.marks and (body or last):
            self.admission.leave_marks(request)
        if last:
            self.admission.complete(request, now)

    def write(self, request: HttpRequest, body: bytes, last: bool) -> None:
        request.exchange.write(body, last)
        if request.marks:
            self.admission.leave_marks(request)
        if last:
            self.admission.complete(request, time.monotonic())

    def hand_over(self, request: HttpRequest) -> None:
        """The exchange has become a tunnel, which holds no slot and has no deadline."""
        self.balancer.finished(request, request.job.size, time.monotonic())

    def overran(self, request: HttpRequest, work: float) -> None:
        """Learn from a request that is still running, and has cost far more than its size."""
        if not request.timing_unreliable:
            self.admission.estimator.outran(request.exchange, work)

    def refused(self, request: HttpRequest, refusal: Refusal) -> None:
        self.balancer.refuse(request, refusal, time.monotonic())

    def kept(self, request: HttpRequest) -> None:
        self.admission.keep(request, time.monotonic())

    def busy(self, request: HttpRequest, retry_after: float) -> bool:
        if moved := self.balancer.busy(request, retry_after, time.monotonic()):
            self.kept(request)
        return moved

    def lost(self, request: HttpRequest, reason: str, delivered: bool) -> None:
        self.balancer.lost(request, reason, delivered, time.monotonic())
        self.kept(request)  # Its worker may have been asked to shed it.

    def crashed(self, request: HttpRequest, error: Exception) -> None:
        self.balancer.crashed(request, error, time.monotonic())

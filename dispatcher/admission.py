"""Admission: what happens to a request before any worker is chosen, and what is learned when it ends.

It gets its route and its size, and is held to the stated limits and to its tenant's share. No I/O happens here.
"""

import math
from collections.abc import Callable
from typing import Any, cast

from sizewise.config.settings import BUILT_IN_TASKS, DEFAULT_QUEUE_POLICY, DispatcherSettings
from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.core.request import DONE, STREAMING, Request, Upstream
from sizewise.dispatcher.inference.affinity import Affinity, Marks
from sizewise.dispatcher.inference.models import Catalogue
from sizewise.dispatcher.inference.slotless import SlotlessRoutes
from sizewise.dispatcher.sizes.estimates import Estimator
from sizewise.dispatcher.view import BackendView
from sizewise.errors import Refusal
from sizewise.http.admission import AdmissionQueue, full
from sizewise.http.exchange import Exchange
from sizewise.http.headers import IDEMPOTENT
from sizewise.model.job import Job
from sizewise.model.shares import share_floor


class HttpRequest(Request):
    """A request of a real client."""

    awaiting_start = False
    """Whether its worker is to say when it begins, and has not yet."""
    marks: Marks | None = None
    """Under `--affinity`, until they have been left at its backend."""
    timing_unreliable = False
    """Whether its service time holds more than its own work."""
    offered, slots = 0.0, 1
    """The work that it was counted as in the demand, and the slots that it asked for."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange, self.job = exchange, exchange.job

    def fail(self, refusal: Refusal) -> None:
        self.exchange.fail(refusal)

    def is_repeatable(self, upstream: Upstream) -> bool:
        return (
            self.exchange.method in IDEMPOTENT
            or upstream.task in BUILT_IN_TASKS
            or any(name.lower() == b"idempotency-key" for name, _ in self.exchange.headers)
        )


class Admission:
    def __init__(self, balancer: Balancer, estimator: Estimator, settings: DispatcherSettings) -> None:
        self._balancer, self.estimator, self.settings = balancer, estimator, settings
        self.requests = cast(dict[Job, HttpRequest], balancer.requests)
        self.limits = AdmissionQueue(settings.max_jobs, settings.max_queued_bytes, self._can_shed)
        self.catalogue: Catalogue | None = None
        """Only backends have one."""
        self.affinity: Affinity | None = None
        self.backend_slots = False
        self.queue_order: Callable[[Job], float] | None = None
        self.offered = 0.0
        """All the work that has arrived: by its estimate, until it has been measured."""
        self._slotless = SlotlessRoutes()
        balancer.ended, balancer.regrouped = self._leave, self._set_shares

    def submit(self, exchange: Exchange, now: float) -> None:
        """Answer the request, give it to the balancer, or raise `Refusal`."""
        job, request, balancer = exchange.job, HttpRequest(exchange), self._balancer
        if (catalogue := self.catalogue) and catalogue.names and catalogue.answer(exchange):
            return
        if self.affinity and (marks := self.affinity.marks(exchange)):
            request.marks, cached, whole = marks, self.affinity.cached(marks), marks[-1][1]
            exchange.uncached_bytes = whole - max(cached.values(), default=0)
            self.estimator.size(exchange)
            if cached:
                self.affinity.prefer(exchange, cached, whole)
        else:
            self.estimator.size(exchange)
        if job.slots > 1:
            self._check_slots(request)
        request.size_is_sure = exchange.size_is_sure
        request.slotless = catalogue is not None and self._needs_no_slot(catalogue, exchange, now)
        if not request.slotless:
            request.offered = job.size * job.slots
            self.offered += request.offered
            if len(self.requests) >= balancer.overload.slots > 0:
                timeout = self.settings.timeout if balancer.guards else math.inf
                balancer.overload.check(request, timeout, exchange.client_deadline, now)
        if shed := self.limits.enter(exchange):
            self._shed(shed, now)
        if request.slotless:
            self._slotless.sent(job.route)
        balancer.submit(request, now)

    def _check_slots(self, request: HttpRequest) -> None:
        request.slots = slots = request.job.slots
        if slots > (widest := max((each.widest for each in self._balancer.router.members), default=slots)):
            raise Refusal(400, f"Job-Slots is {slots}, but no worker can give a job more than {widest}")

    def _needs_no_slot(self, catalogue: Catalogue, exchange: Exchange, now: float) -> bool:
        views = cast(list[BackendView], self._balancer.router.members) if self._balancer.queue.limits_slots else ()
        longest = now - min([view.busy_since for view in views], default=now)
        return catalogue.needs_no_slot(exchange) or self._slotless.admit(exchange, longest, now)

    def _set_shares(self) -> None:
        settings, balancer = self.settings, self._balancer
        given, upstreams = settings.fair_share, balancer.upstreams.present.values()
        built_in = bool(upstreams) and all(each.task in BUILT_IN_TASKS for each in upstreams)
        floor = self.limits.floor = share_floor(given, usual=not built_in)
        usual = settings.policy in (None, DEFAULT_QUEUE_POLICY) and not settings.queue_scheduler
        balancer.queue.configure(self.backend_slots, self.queue_order, share_floor(given, usual and not built_in))
        balancer.overload.floor, balancer.guards = floor, not built_in or bool(given)

    # Making room.

    def _can_shed(self, exchange: Exchange) -> bool:
        request = self.requests[exchange.job]
        return request.state is not STREAMING and (not request.upstream or request.upstream.can_shed(request))

    def _shed(self, exchanges: list[Exchange], now: float) -> None:
        for request in [self.requests[each.job] for each in exchanges]:
            if request.upstream:
                request.upstream.shed(request)
            elif request.state is not DONE:
                self._balancer.refuse(request, full(), now)

    def keep(self, request: HttpRequest, now: float) -> None:
        """If the request was to be shed, it stays after all, and the next largest goes instead."""
        if request.state is not DONE:
            self._shed(self.limits.keep(request.exchange), now)

    # Ending.

    def leave_marks(self, request: HttpRequest) -> None:
        """The backend's answer has begun, so its cache has the request."""
        exchange, upstream = request.exchange, request.upstream
        if self.affinity and request.marks and upstream and exchange.status < 400:
            work = None if request.timing_unreliable else exchange.service * upstream.view.speed
            exchange.uncached_bytes = self.affinity.served(request.marks, upstream.view.name, work)
        request.marks = None

    def complete(self, request: HttpRequest, now: float) -> None:
        """The whole response has come."""
        assert request.upstream
        exchange = request.exchange
        exchange.measured = work = exchange.service * request.upstream.view.speed
        self._balancer.finished(request, work, now)
        if not request.timing_unreliable:
            self.offered += 0.0 if request.slotless else work * request.slots - request.offered
            self.estimator.learn(exchange, work)
        if self.backend_slots and exchange.status < 400 and not exchange.declared:
            self._slotless.learn(request.job.route, exchange.service, now)

    def _leave(self, request: Any) -> None:
        self.limits.leave(request.exchange)
        if request.slotless:
            self._slotless.ended(request.job.route)

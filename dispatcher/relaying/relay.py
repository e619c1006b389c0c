"""The live dispatcher's core: every request that is accepted gets exactly one answer.

A flight is in `flights` from `submit` until `_finish`, and however it ends it passes through `_finish` once. While
it has an upstream, its job is counted on that upstream's view, and `_release` takes it off the very same view.
"""

import asyncio
import math
import time

from sizewise.config.settings import BUILT_IN_TASKS, DEFAULT_QUEUE_POLICY, DispatcherSettings
from sizewise.config.units import format_time
from sizewise.dispatcher.inference.affinity import Affinity
from sizewise.dispatcher.inference.models import Catalogue
from sizewise.dispatcher.inference.slotless import SlotlessRoutes
from sizewise.dispatcher.overload import OverloadControl
from sizewise.dispatcher.relaying.deferral import Deferrals
from sizewise.dispatcher.relaying.flight import Flight
from sizewise.dispatcher.relaying.health import Roster
from sizewise.dispatcher.relaying.retries import Retries, too_risky
from sizewise.dispatcher.relaying.throttling import Throttling
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.sizes.estimates import Estimator
from sizewise.dispatcher.view import WorkerView
from sizewise.errors import Refusal
from sizewise.http.admission import AdmissionQueue, full
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.model.job import ANYWHERE, Job
from sizewise.model.request import Request
from sizewise.model.shares import DEFAULT_FLOOR

_SECOND_WORKER_WAIT = 4
"""Heartbeat timeouts for which a job that is too risky for the last worker waits for a second one."""
_AFFINITY_RECHECK = 0.05
"""Seconds after which a job that waits for its favourite asks again whether that is worth it."""


class Relay:
    def __init__(self, router: Router, estimator: Estimator, settings: DispatcherSettings) -> None:
        self.router, self.estimator, self.settings = router, estimator, settings
        self.roster = Roster(router, self._regroup)
        self.retries = Retries(settings)
        self.throttling = Throttling(router, self.roster, self.retries)
        self.catalogue: Catalogue | None = None
        """Only backends have one."""
        self.affinity: Affinity | None = None
        self._slotless = SlotlessRoutes()
        self._in_slots: dict[Flight, None] = {}
        """Those that hold a backend's slot, the oldest first."""
        self.admission = AdmissionQueue(settings.max_jobs, settings.max_queued_bytes, self._can_shed)
        self.flights: dict[Job, Flight] = {}
        self.overload = OverloadControl(router, self.flights)
        self._deferrals = Deferrals(
            self.overload, router, self.flights, lambda each: self._route(each, time.monotonic())
        )
        self.offered = self._queue_floor = 0.0
        """The first is all the work that has arrived: by its estimate, until it has been measured."""
        self._awaiting_upstream: dict[Flight, asyncio.TimerHandle] = {}
        """Those that wait for a worker to come up."""
        self._recheck_due = self._guarding = False

    @property
    def tasks(self) -> str:
        return ", ".join(sorted({upstream.task for upstream in self.roster.present.values()}))

    def reconfigure(self, settings: DispatcherSettings) -> None:
        self.settings = self.retries.settings = settings

    # From the front.

    def submit(self, exchange: Exchange) -> None:
        job = exchange.job
        flight = Flight(exchange, job, job.arrival)
        job.request = Request(exchange.method, exchange.target, exchange.headers)
        if (catalogue := self.catalogue) and catalogue.names and catalogue.answer(exchange):
            return
        if self.affinity and (marks := self.affinity.marks(exchange)):
            flight.marks, cached, whole = marks, self.affinity.cached(marks), marks[-1][1]
            exchange.unseen = whole - max(cached.values(), default=0)
            self.estimator.size(exchange)
            if cached:
                self.affinity.prefer(exchange, cached, whole)
        else:
            self.estimator.size(exchange)
        if catalogue:
            oldest = next(iter(self._in_slots), None)
            longest = job.arrival - oldest.sent if oldest else 0.0
            flight.slotless = catalogue.needs_no_slot(exchange) or self._slotless.admit(
                exchange, longest, job.arrival
            )
        if job.slots > 1 and not self.router.able(job) and (refusal := self.router.refusal(job)).status == 400:
            raise refusal
        exchange.offered = 0.0 if flight.slotless else job.size * job.slots
        self.offered += exchange.offered
        overload, start = self.overload, True
        if overload.capacity and (self._guarding or exchange.client_deadline < math.inf) and not flight.slotless:
            start = overload.admit(job, job.arrival, self.settings.timeout, exchange.client_deadline)
        for shed in self.admission.enter(exchange):
            self._shed(self.flights[shed.job])
        exchange.source = self.flights[job] = flight
        self.retries.requests += 1
        if start:
            self._route(flight, job.arrival, False)
        else:
            self._deferrals.add(flight)
        if overload.patience.routes:
            self._deferrals.watch()

    def withdraw(self, exchange: Exchange) -> None:
        if flight := self.flights.get(exchange.job):
            if exchange.deserted and not exchange.started:
                self.overload.patience.left(exchange.job, time.monotonic())
            if flight.attempt:
                flight.attempt.abandon()
            self._finish(flight)

    # From the upstreams.

    def respond(
        self, flight: Flight, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool
    ) -> None:
        assert flight.upstream
        if status >= 500:
            self.roster.failed(flight.upstream)
        elif flight.upstream.failures:
            self.roster.succeeded(flight.upstream)
        flight.exchange.respond(status, reason, headers, body, last)
        if self.overload.patience.routes:
            self.overload.patience.answered(flight.job, time.monotonic())
        if flight.rested and status < 500:
            self.throttling.accepted(flight)
        self._progress(flight, body, last)

    def write(self, flight: Flight, body: bytes, last: bool) -> None:
        flight.exchange.write(body, last)
        self._progress(flight, body, last)

    def requeue_if_busy(self, flight: Flight, headers: HeaderList) -> bool:
        """Its backend is busy. Returns whether it has gone back to the queue, so that the answer is not needed."""
        assert flight.upstream and flight.attempt
        if flight.slotless or not self.throttling.refused(flight, flight.upstream, headers):
            return False
        flight.attempt.abandon()
        self.throttling.doubt(flight)
        self._release(flight, 0.0, now := time.monotonic())
        self._send_again(flight, now)
        return True

    def refused(self, flight: Flight, refusal: Refusal) -> None:
        """The upstream has answered, but not with a result."""
        if flight.recalling and flight.upstream and refusal.status == 503:
            flight.recalling = False
            self._release(flight, 0.0, time.monotonic())
            self._deferrals.add(flight)
            return
        if flight.upstream and refusal.outcome == "application_error":
            self.roster.failed(flight.upstream)
        flight.exchange.fail(refusal)
        self._finish(flight)

    def lost(self, flight: Flight, reason: str, delivered: bool) -> None:
        """No answer will come. Unless the whole request was `delivered`, it cannot have run."""
        assert flight.upstream
        upstream, now = flight.upstream, time.monotonic()
        self.roster.failed(upstream)
        self._release(flight, flight.job.size, now)

        def give_up(obstacle: str) -> None:
            detail = f"{upstream.view.name} was lost ({reason}); {obstacle}"
            self.refused(flight, Refusal(502, detail, "worker_lost"))

        if obstacle := self.retries.claim(flight, upstream, delivered, self.router.members):
            give_up(obstacle)
            return
        flight.tried += (upstream.view,)
        if too_risky(flight, self.router.members):
            self._awaiting_upstream[flight] = asyncio.get_running_loop().call_later(
                _SECOND_WORKER_WAIT * self.settings.heartbeat_timeout,
                give_up,
                "two workers have failed while running it, so it is not sent to the last one",
            )
        self._send_again(flight, now)

    def _send_again(self, flight: Flight, now: float) -> None:
        if flight not in self._awaiting_upstream:
            self._route(flight, now)
        if flight.job in self.flights:  # It may have come back while its worker was being asked to shed it.
            self.kept(flight)

    def kept(self, flight: Flight) -> None:
        """It was to be shed, but stays. The next largest goes instead."""
        flight.recalling = False
        for shed in self.admission.keep(flight.exchange):
            self._shed(self.flights[shed.job])

    def hand_over(self, flight: Flight) -> None:
        """The exchange has become a tunnel, which holds no slot and has no deadline."""
        self._finish(flight)

    # Sending.

    def _route(self, flight: Flight, now: float, again: bool = True) -> None:
        job, router = flight.job, self.router
        if flight.slotless or job.slots > 1 or job.placement is not ANYWHERE or not router.members:
            if not (able := router.able(job)):
                self._await_upstream(flight)
                return
            if flight.slotless:
                self._send(flight, min(able, key=lambda view: (view in flight.tried, view.used / view.slots)), now)
                return
        if view := router.route(job, now, flight.tried, again):
            self._send(flight, view, now)
        else:
            self._unhold(now)

    def _unhold(self, now: float) -> None:
        for job, view in self.router.unhold(now):
            self._send(self.flights[job], view, now)
        if self.affinity and self.router.held.items and not self._recheck_due:
            self._recheck_due = True
            asyncio.get_running_loop().call_later(_AFFINITY_RECHECK, self._recheck_affinity)

    def _recheck_affinity(self) -> None:
        self._recheck_due = False
        self._unhold(time.monotonic())

    def _await_upstream(self, flight: Flight) -> None:
        """Nothing is up that could serve it. A question about the servers' state has its answer in that."""

        def give_up() -> None:
            why = "; ".join(f"{name}: {problem}" for name, problem in list(self.roster.problems.items())[:3])
            what = "backend is up" if self.catalogue else "worker is connected"
            waited = f" after {format_time(patience)} (--queue-timeout)" if patience else ""
            self.refused(flight, Refusal(503, f"no {what} for the job{waited}" + (why and f": {why}"), "no_worker"))

        if patience := 0.0 if flight.slotless else self.settings.queue_timeout:
            self._awaiting_upstream[flight] = asyncio.get_running_loop().call_later(patience, give_up)
        else:
            give_up()

    def _send(self, flight: Flight, view: WorkerView, now: float) -> None:
        flight.upstream, flight.sent = self.roster.present[view], now
        flight.exchange.worker = view.name
        if flight.slotless:
            self._slotless.sent(flight.job.route)
        elif self.router.limits_slots:
            self._in_slots[flight] = None
        flight.attempt = flight.upstream.start(flight)

    def _regroup(self) -> None:
        """Workers have come or gone. A held job that has none left must not keep the others waiting."""
        router, now = self.router, time.monotonic()
        self._set_shares()
        able: dict[object, bool] = {}

        def is_served(job: Job) -> bool:
            if (need := (job.slots, job.placement.model)) not in able:
                able[need] = bool(router.able(job))
            return able[need]

        for job in [job for job in router.held.items if not is_served(job)]:
            if job in router.held.items:
                router.held.discard(job)
                self._await_upstream(self.flights[job])
        freed = [
            each for each in self._awaiting_upstream if is_served(each.job) and not too_risky(each, router.members)
        ]
        for flight in sorted(freed, key=lambda each: router.rank(each.job)):
            if timer := self._awaiting_upstream.pop(flight, None):
                timer.cancel()
                self._route(flight, now)
        self._unhold(now)

    def _set_shares(self) -> None:
        """Unless shares are asked for, built-in tasks and other policies stay as their papers have them."""
        given, upstreams = self.settings.fair_share, self.roster.present
        built_in = bool(upstreams) and all(each.task in BUILT_IN_TASKS for each in upstreams.values())
        floor = self.admission.floor = DEFAULT_FLOOR * (not built_in) if given is None else given
        usual = self.settings.policy in (None, DEFAULT_QUEUE_POLICY) and not self.settings.queue_scheduler
        queue_floor = floor if given is not None or usual else 0.0
        if queue_floor != self._queue_floor:
            self._queue_floor = queue_floor
            self.router.set_floor(queue_floor)
        known = all(upstreams[view].has_slots for view in self.router.members)
        self.overload.capacity = sum(view.capacity for view in self.router.members) if known else 0.0
        self.overload.floor, self._guarding = floor, not built_in or bool(given)

    # Ending.

    def _progress(self, flight: Flight, body: bytes, last: bool) -> None:
        assert flight.upstream
        exchange, view = flight.exchange, flight.upstream.view
        if flight.marks and (body or last) and self.affinity and exchange.status < 400:
            work = None if flight.timing_unreliable else exchange.service * view.speed
            exchange.unseen, flight.marks = self.affinity.served(flight.marks, view.name, work), None
        if last:
            exchange.measured = work = exchange.service * view.speed
            if not flight.timing_unreliable:
                self.offered += 0.0 if flight.slotless else work * flight.job.slots - exchange.offered
                self.estimator.learn(exchange, work)
            if self.router.limits_slots and exchange.status < 400 and not exchange.declared:
                self._slotless.learn(flight.job.route, exchange.service, time.monotonic())
            self._finish(flight, work)

    def _finish(self, flight: Flight, work: float | None = None) -> None:
        job, now = flight.job, time.monotonic()
        del self.flights[job]
        self.admission.leave(flight.exchange)
        if flight.exchange.source is flight:
            flight.exchange.source = None
        if flight.upstream:
            self._release(flight, job.size if work is None else work, now)
        elif timer := self._awaiting_upstream.pop(flight, None):
            timer.cancel()
        else:
            self._deferrals.waiting.discard(flight)
        if self.router.held.items:
            self.router.held.discard(job)
            self._unhold(now)

    def _release(self, flight: Flight, work: float, now: float) -> None:
        assert flight.upstream
        upstream, flight.upstream, flight.attempt = flight.upstream, None, None
        if flight.slotless:
            self._slotless.ended(flight.job.route)
        else:
            self._in_slots.pop(flight, None)
            self.router.release(flight.job, upstream.view, work, now)
        upstream.released(now)

    def _can_shed(self, exchange: Exchange) -> bool:
        flight = self.flights[exchange.job]
        return not exchange.started and (not flight.upstream or flight.upstream.can_shed(flight))

    def _shed(self, flight: Flight) -> None:
        if flight.upstream:
            flight.recalling = False
            flight.upstream.shed(flight)
        else:
            self.refused(flight, full())

"""The live dispatcher's core: every request that is accepted gets exactly one answer.

A flight is in `flights` from `submit` until `_land`, and however it ends it passes through `_land` once. While it
has an upstream, its job is counted on that upstream's view, and `_release` takes it off the very same view.
"""

import asyncio
import time

from dispatcher.relaying.flight import Flight
from dispatcher.relaying.health import Roster
from dispatcher.relaying.retries import Retries, too_risky
from dispatcher.router import Router
from dispatcher.sizes.estimates import Estimator
from dispatcher.view import WorkerView
from sizewise.config.settings import DispatcherSettings
from sizewise.config.units import format_time
from sizewise.errors import Refusal
from sizewise.http.admission import Room, full
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.model.job import Job
from sizewise.model.request import Request

_BENCHED = 4
"""Heartbeat timeouts for which a job that is too risky for the last worker waits for a second one."""


class Relay:
    def __init__(self, router: Router, estimator: Estimator, settings: DispatcherSettings) -> None:
        self.router, self.estimator, self.settings = router, estimator, settings
        self.roster = Roster(router, self._regroup)
        self.retries = Retries(settings)
        self.room = Room(settings.max_jobs, settings.max_queued_bytes, self._can_shed)
        self.flights: dict[Job, Flight] = {}
        """In the order of their last progress, so that one timer serves every deadline."""
        self._alarm: asyncio.TimerHandle | None = None
        self._benched: dict[Flight, asyncio.TimerHandle] = {}

    @property
    def tasks(self) -> str:
        return ", ".join(sorted({upstream.task for upstream in self.roster.present.values()}))

    def reconfigure(self, settings: DispatcherSettings) -> None:
        self.settings = self.retries.settings = settings
        self._expire()

    # From the front.

    def submit(self, exchange: Exchange) -> None:
        job = exchange.job
        job.request = Request(exchange.method, exchange.target, exchange.headers)
        self.estimator.size(exchange)
        self.router.check(job)
        for shed in self.room.enter(exchange):
            self._shed(self.flights[shed.job])
        exchange.source = self.flights[job] = flight = Flight(exchange)
        self.retries.earn()
        self._route(flight, job.arrival)
        if not self._alarm:
            self._expire()

    def withdraw(self, exchange: Exchange) -> None:
        if flight := self.flights.get(exchange.job):
            self._abandon(flight)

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
        self._progress(flight, last)

    def write(self, flight: Flight, body: bytes, last: bool) -> None:
        flight.exchange.write(body, last)
        self._progress(flight, last)

    def refused(self, flight: Flight, refusal: Refusal) -> None:
        """The upstream has answered, but not with a result."""
        if flight.upstream and refusal.outcome == "application_error":
            self.roster.failed(flight.upstream)
        flight.exchange.fail(refusal)
        self._land(flight)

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
            self._benched[flight] = asyncio.get_running_loop().call_later(
                _BENCHED * self.settings.heartbeat_timeout,
                give_up,
                "it has lost two workers, and is not risked on the last",
            )
        else:
            self._route(flight, now)
        if flight.job in self.flights:  # It may have been lost while its worker was being asked to shed it.
            self.kept(flight)

    def kept(self, flight: Flight) -> None:
        """It was to be shed, but stays. The next largest goes instead."""
        for shed in self.room.keep(flight.exchange):
            self._shed(self.flights[shed.job])

    def hand_over(self, flight: Flight) -> None:
        """The exchange has become a tunnel, which holds no slot and has no deadline."""
        self._land(flight)

    # Sending.

    def _route(self, flight: Flight, now: float) -> None:
        try:
            view = self.router.route(flight.job, now, flight.tried)
        except Refusal as refusal:
            self.refused(flight, refusal)
            return
        if view:
            self._send(flight, view, now)
        else:
            self._unhold(now)

    def _unhold(self, now: float) -> None:
        for job, view in self.router.unhold(now):
            self._send(self.flights[job], view, now)

    def _send(self, flight: Flight, view: WorkerView, now: float) -> None:
        flight.upstream, flight.sent = self.roster.present[view], now
        flight.exchange.worker = view.name
        flight.attempt = flight.upstream.start(flight)

    def _regroup(self) -> None:
        """Workers have come or gone. No held job may wait for one that is not there."""
        widest = max((view.widest for view in self.router.members), default=0)
        for job in [job for job in self.router.held if job.slots > widest]:
            self.router.held.discard(job)
            self.flights[job].exchange.fail(Refusal(503, "no worker that can serve the job is left", "no_worker"))
            self.room.leave(self.flights.pop(job).exchange)
        for flight in [each for each in self._benched if not too_risky(each, self.router.members)]:
            if timer := self._benched.pop(flight, None):
                timer.cancel()
                self._route(flight, time.monotonic())
        self._unhold(time.monotonic())

    # Ending.

    def _progress(self, flight: Flight, last: bool) -> None:
        assert flight.upstream
        if last:
            exchange = flight.exchange
            exchange.measured = work = exchange.service * flight.upstream.view.speed
            self.estimator.learn(exchange, work)
            self._land(flight, work)
        else:
            self._touch(flight)

    def _touch(self, flight: Flight) -> None:
        flight.active = time.monotonic()
        self.flights[flight.job] = self.flights.pop(flight.job)

    def _abandon(self, flight: Flight) -> None:
        if flight.attempt:
            flight.attempt.abandon()
        self._land(flight)

    def _land(self, flight: Flight, work: float | None = None) -> None:
        job, now = flight.job, time.monotonic()
        del self.flights[job]
        self.room.leave(flight.exchange)
        if flight.exchange.source is flight:
            flight.exchange.source = None
        if flight.upstream:
            self._release(flight, job.size if work is None else work, now)
        elif timer := self._benched.pop(flight, None):
            timer.cancel()
        if self.router.held.items:
            self.router.held.discard(job)
            self._unhold(now)

    def _release(self, flight: Flight, work: float, now: float) -> None:
        assert flight.upstream
        upstream, flight.upstream, flight.attempt = flight.upstream, None, None
        self.router.release(flight.job, upstream.view, work, now)
        upstream.released(now)

    def _can_shed(self, exchange: Exchange) -> bool:
        flight = self.flights[exchange.job]
        return not exchange.started and (not flight.upstream or flight.upstream.can_shed(flight))

    def _shed(self, flight: Flight) -> None:
        if flight.upstream:
            flight.upstream.shed(flight)
        else:
            self.refused(flight, full())

    def _expire(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._alarm, timeout = None, self.settings.timeout
        while flight := next(iter(self.flights.values()), None):
            if (left := flight.active + timeout - time.monotonic()) > 0:
                self._alarm = asyncio.get_running_loop().call_later(max(left, 0.002), self._expire)
                return
            if flight.paused:  # The delay is the client's, and has its own limit.
                self._touch(flight)
            else:
                flight.exchange.fail(Refusal(504, f"no response came within {format_time(timeout)} (--timeout)"))
                self._abandon(flight)

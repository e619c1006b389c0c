"""Backends: HTTP servers that know nothing of Sizewise, and cannot be preempted."""

import logging
import ssl
import time

from dispatcher.relaying.flight import Flight, Upstream
from dispatcher.relaying.relay import Relay
from dispatcher.relaying.retries import repeatable
from dispatcher.view import BackendView
from sizewise.errors import Refusal
from sizewise.http.admission import full
from sizewise.http.client import Call, Origin
from sizewise.http.exchange import HeaderList
from sizewise.http.headers import request_head
from sizewise.http.tunnel import Tunnel
from sizewise.wire.messages import Empty

log = logging.getLogger(__name__)


class _BackendAttempt(Call):
    def __init__(self, backend: "Backend", relay: Relay, flight: Flight) -> None:
        self._backend, self._relay, self._flight = backend, relay, flight

    def on_interim(self, status: int, reason: bytes, headers: HeaderList) -> None:
        self._flight.exchange.inform(status, reason, headers)

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self._stamp()
        if status != 101:
            self._relay.respond(self._flight, status, reason, headers, body, last)
        elif self._flight.exchange.websocket and self.connection:
            Tunnel(self._flight.exchange, self.connection).on_response(status, reason, headers, body, last)
            self._relay.hand_over(self._flight)
        else:
            self.abandon()
            self._relay.refused(self._flight, Refusal(502, "the backend switched protocols unasked"))

    def on_data(self, body: bytes, last: bool) -> None:
        self._stamp()
        self._relay.write(self._flight, body, last)

    def on_failure(self, reason: str, sent: bool) -> None:
        if not sent:
            self._backend.set_health(reason)
        elif reason != self._backend.complaint:  # Once, not for every request.
            self._backend.complaint = reason
            log.warning("backend %s: %s", self._backend.view.name, reason)
        self._relay.lost(self._flight, reason, delivered=sent)

    def _stamp(self) -> None:
        flight = self._flight
        flight.exchange.queue = flight.sent - flight.job.arrival
        flight.exchange.service = time.monotonic() - flight.sent


class Backend(Upstream):
    task = "backend"
    view: BackendView

    def __init__(self, url: str, slots: int | None, relay: Relay, tls: ssl.SSLContext | None) -> None:
        self.origin = Origin(url, tls, connect_timeout=max(relay.settings.heartbeat_timeout, 3.5))
        self.view = BackendView(self.origin.name, slots or 1)
        self._relay, self._prefix = relay, self.origin.path.rstrip(b"/")
        self.problem: str | None = "not checked yet"
        """Why it is out of use, if it is."""
        self.complaint = ""

    def set_health(self, problem: str | None) -> None:
        if bool(problem) != bool(self.problem):
            log.log(logging.WARNING if problem else logging.INFO, "backend %s: %s", self.view.name, problem or "up")
        self.problem = problem
        (self._relay.roster.leave if problem else self._relay.roster.join)(self)

    def start(self, flight: Flight) -> Call:
        exchange = flight.exchange
        attempt = _BackendAttempt(self, self._relay, flight)
        self.origin.send(
            attempt, request_head(exchange, self._prefix + exchange.target, self.origin.host), exchange.body
        )
        return attempt

    def can_shed(self, flight: Flight) -> bool:
        return self.view.is_waiting(flight.job) and repeatable(flight.exchange, self)

    def shed(self, flight: Flight) -> None:
        flight.exchange.fail(full())
        self._relay.withdraw(flight.exchange)

    def released(self, now: float) -> None:
        # A backend sends no resets. That none of our jobs is left there is all that we can know.
        if not self.view.in_flight and self._relay.router.policy.wants.resets:
            self._relay.router.receive(self.view, Empty(self.view.digest), now)

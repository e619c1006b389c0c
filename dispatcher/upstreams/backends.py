"""Backends: HTTP servers that know nothing of Sizewise, and cannot be preempted."""

import logging
import time
from email.utils import parsedate_to_datetime

from sizewise.config.backends import BackendSettings
from sizewise.dispatcher.admission import HttpRequest
from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.inference.models import untagged
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.view import BackendView
from sizewise.errors import Refusal
from sizewise.http.admission import full
from sizewise.http.client import Call, Origin
from sizewise.http.exchange import HeaderList
from sizewise.http.headers import request_head
from sizewise.http.tunnel import Tunnel
from sizewise.model.concurrency import ConcurrencyLimit
from sizewise.model.job import Job
from sizewise.runtime.overruns import Overruns
from sizewise.wire.messages import Empty

log = logging.getLogger(__name__)

_BUSY = 429, 503
_UNSTATED_BACKOFF, _LONGEST_BACKOFF = 1.0, 30.0


def _retry_after(headers: HeaderList) -> float:
    text = next((value for name, value in headers if name.lower() == b"retry-after"), b"").decode("latin-1")
    try:
        seconds = float(text) if text[:1].isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return _UNSTATED_BACKOFF
    return min(max(seconds, 0.0), _LONGEST_BACKOFF)


class _BackendAttempt(Call):
    _answered = False
    _received: int | None = None
    """Bytes, unless the response is an error."""

    def __init__(self, backend: "Backend", relay: Relay, request: HttpRequest) -> None:
        self._backend, self._relay, self._request = backend, relay, request

    def on_interim(self, status: int, reason: bytes, headers: HeaderList) -> None:
        self._request.exchange.inform(status, reason, headers)

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self._stamp()
        if status < 400:
            self._received = 0
            self._measure(body, last)
        else:
            self._backend.note_refusal(status)
            if status in _BUSY:
                self._request.timing_unreliable, self._answered = True, True
                if self._relay.busy(self._request, _retry_after(headers)):
                    return
        if status != 101:
            self._relay.respond(self._request, status, reason, headers, body, last)
        elif self._request.exchange.websocket and self.connection:
            Tunnel(self._request.exchange, self.connection, body).on_response(status, reason, headers, body, last)
            self._relay.hand_over(self._request)
        else:
            self.abandon()
            self._relay.refused(
                self._request, Refusal(502, "the backend switched protocols, although the client had not asked to")
            )

    def on_data(self, body: bytes, last: bool) -> None:
        self._stamp()
        self._measure(body, last)
        self._relay.write(self._request, body, last)

    def on_failure(self, reason: str, sent: bool) -> None:
        if not sent:
            self._backend.set_health(reason)
        elif reason != self._backend.complaint:  # Once, not for every request.
            self._backend.complaint = reason
            log.warning("backend %s: %s", self._backend.view.name, reason)
        self._relay.lost(self._request, reason, delivered=sent)

    def on_error(self, error: Exception) -> None:
        self._relay.crashed(self._request, error)

    def pause(self) -> None:
        self._request.timing_unreliable = True
        super().pause()

    def abandon(self) -> None:
        if self.connection and not self._answered:
            self._backend.mark_timing_unreliable()
        super().abandon()

    def _measure(self, body: bytes, last: bool) -> None:
        if (auto := self._backend.auto) and self._received is not None and not self._request.slotless:
            self._received += len(body)
            self._backend.measure(auto, len(body), self._request.sent, self._received if last else None)

    def _stamp(self) -> None:
        request = self._request
        request.exchange.queue = request.sent - request.job.arrival
        request.exchange.service = time.monotonic() - request.sent


class Backend(Upstream):
    task = "backend"
    view: BackendView

    def __init__(self, origin: Origin, relay: Relay) -> None:
        self.origin, self.view = origin, BackendView(origin.name)
        self._relay, self._prefix = relay, origin.path.rstrip(b"/")
        self.problem: str | None = "not checked yet"
        """Why it is out of use, if it is."""
        self.complaint = ""
        self.slots: int | None = None
        self.auto: ConcurrencyLimit | None = None
        self._may_be_working = self._advised = False
        self._attempts: dict[HttpRequest, _BackendAttempt] = {}
        self._overruns = Overruns(self.view.ages, self._overran)

    def configure(self, settings: BackendSettings) -> None:
        self._settings, slots = settings, settings.slots or self._relay.settings.backend_slots
        self.auto = (self.auto or ConcurrencyLimit()) if slots == "auto" else None
        self.slots = self.auto.limit if self.auto else int(slots) if slots else None
        self.has_slots = bool(self.slots) and not (self.auto and self.auto.doubling)
        self.view.reshape(settings.speed, self.slots or 1, frozenset(map(untagged, settings.models)))
        # A queue sends the next request just when a server is likeliest to close the connection of the last.
        self.origin.avoid_reuse |= bool(self.slots)
        if not self.problem:
            self._relay.upstreams.update(time.monotonic())

    def measure(self, auto: ConcurrencyLimit, size: int, sent: float, whole: int | None) -> None:
        auto.progress(size, sent, whole, self.view.in_flight, time.monotonic())
        if auto.limit != self.slots:
            log.debug("backend %s: %d slots", self.view.name, auto.limit)
            self.configure(self._settings)

    def set_health(self, problem: str | None) -> None:
        if bool(problem) != bool(self.problem):
            log.log(logging.WARNING if problem else logging.INFO, "backend %s: %s", self.view.name, problem or "up")
        self.problem = problem
        if problem:
            self._relay.upstreams.problems[self.view.name] = problem
        (self._relay.leave if problem else self._relay.join)(self)

    def start(self, request: HttpRequest) -> None:
        exchange, attempt = request.exchange, _BackendAttempt(self, self._relay, request)
        exchange.source = self._attempts[request] = attempt
        exchange.worker = self.view.name
        request.timing_unreliable = self._may_be_working
        if not request.slotless:
            self._may_be_working = False
            self._overruns.watch()
        own_host = self._relay.settings.backend_host == "backend"
        head = request_head(exchange, self._prefix + exchange.target, self.origin.host, own_host)
        self.origin.send(attempt, head, exchange.body)

    def abandon(self, request: HttpRequest) -> None:
        self._attempts[request].abandon()

    def mark_timing_unreliable(self) -> None:
        """We have hung up on a request. It may work on at that, while the next one waits."""
        self._may_be_working = True
        for job, _ in self.view.ages(0.0):
            self._relay.requests[job].timing_unreliable = True

    def _overran(self, job: Job, age: float) -> None:
        self._relay.overran(self._relay.requests[job], age)

    def note_refusal(self, status: int) -> None:
        if status in (403, 421) and not self._advised and self._relay.settings.backend_host == "client":
            self._advised = True
            advice = "if it answers only to its own Host, give --backend-host backend"
            log.warning("backend %s gave %d; %s", self.view.name, status, advice)

    def can_shed(self, request: HttpRequest) -> bool:
        return self.view.is_waiting(request.job) and request.is_repeatable(self)

    def shed(self, request: HttpRequest) -> None:
        request.exchange.fail(full())
        self._relay.withdraw(request.exchange)

    def released(self, request: HttpRequest, now: float) -> None:
        if self._attempts.pop(request) is request.exchange.source:
            request.exchange.source = None
        # A backend sends no resets. That none of our jobs is left there is all that we can know.
        if not self.view.in_flight and self._relay.router.policy.wants.resets:
            self._relay.router.receive(self.view, Empty(self.view.digest), now)

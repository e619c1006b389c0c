"""The state machine of a request in the dispatcher. Events come in with their time, and upstreams are called.

                ┌─ in the queue ────────────────────────────────────────────────────┐
    NEW ──────▶ │ DEFERRED ─────────▶ UNSERVED ◀──────────────▶ QUEUED              │
     │          │ its client would    no upstream that is up    no slot is free     │
     │          │ leave too soon      can serve it                                  │
     │          └───────────────────────────────┬───────▲───────────────────────────┘
     │                                          ▼       │ its upstream is lost or busy
     └────────────────────────────────────────▶   SENT ─┘
                                                    │ its response begins
                                                    ▼
                                                STREAMING

1. A request waits only where it must, and otherwise goes straight to SENT.
2. Any state can lead to DONE, which a request reaches exactly once, in `finished`.
3. While a request has an upstream, it is counted there. `_release` takes it off the very same view.
4. An exception from the policy or from our own code ends one request with a 500, and touches no other.
"""

from collections.abc import Callable, Sequence
from functools import partial

from sizewise.config.settings import DispatcherSettings
from sizewise.config.units import format_time
from sizewise.dispatcher.core.health import UpstreamSet
from sizewise.dispatcher.core.overload import COST_OF_COUNTING, Overload, Rules
from sizewise.dispatcher.core.queue import Queue
from sizewise.dispatcher.core.request import (
    DEFERRED,
    DONE,
    NEW,
    QUEUED,
    SENT,
    STREAMING,
    UNSERVED,
    Request,
    State,
    Upstream,
)
from sizewise.dispatcher.core.retries import Retries, too_risky
from sizewise.dispatcher.core.throttling import Throttling
from sizewise.dispatcher.core.timers import Timers
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import WorkerView
from sizewise.errors import Refusal
from sizewise.model.job import ANYWHERE, Job

_SECOND_WORKER_WAIT = 4
"""Heartbeat timeouts for which a job that is too risky for the last worker waits for a second one."""
_REVIEW = 0.05
"""Seconds after which a request that waits by our own choice is looked at again."""


class Balancer:
    ended: Callable[[Request], None] | None = None
    regrouped: Callable[[], None] = staticmethod(lambda: None)
    """Set by admission, to be told that a request is DONE, and that upstreams have come or gone."""

    def __init__(
        self, router: Router, settings: DispatcherSettings, wake: Callable[[float], None], rules: Rules = Rules()
    ) -> None:
        """`wake` asks the driver to call `timers.run` at a time."""
        self.router, self.timers = router, Timers(wake)
        self.requests: dict[Job, Request] = {}
        self.queue, self.overload = Queue(router), Overload(self.requests, rules)
        self.upstreams = UpstreamSet(router, self.timers, self._regroup)
        self.upstreams.subset_size, self.retries = settings.subset, Retries(settings)
        self.throttling = Throttling(router, self.upstreams, self.retries)
        self.guards = False
        """Whether overload is handled. The papers' experiments have no such thing."""
        self.sole: Upstream | None = None
        """An upstream that gets every request, with no choice made and no count kept."""
        self._sending = False

    # From the clients.

    def submit(self, request: Request, now: float) -> None:
        self.requests[request.job] = request
        self.retries.requests += 1
        subset = self.upstreams.subset
        if subset.adapts and subset.arrived(len(self.requests) * request.job.slots):
            self.upstreams.update(now)
        if self.guards and not request.slotless and self.overload.arrived(request, now):
            self._enqueue(request, DEFERRED, now)
            self._review_soon(now)
        else:
            self._place(request, now)

    def cancel(self, request: Request, now: float, client_left: bool = False) -> None:
        """Nobody waits for the request any more."""
        if client_left and self.guards and request.state is not STREAMING:
            self.overload.client_left(request.job, now)
        try:
            if request.upstream:
                request.upstream.abandon(request)
        finally:
            self.finished(request, request.job.size, now)

    def refuse(self, request: Request, refusal: Refusal, now: float) -> None:
        """End the request with an error. Its upstream, if it has one, is done with it."""
        if request.upstream and refusal.outcome == "application_error":
            self.upstreams.failed(request.upstream, now)
        request.fail(refusal)
        self.finished(request, request.job.size, now)

    def crashed(self, request: Request, error: Exception, now: float) -> None:
        """An unexpected exception was raised on behalf of the request."""
        refusal = self.router.on_error(error)
        if request.state is not DONE:
            request.fail(refusal)
            self.cancel(request, now)

    # From the upstreams.

    def responded(self, request: Request, status: int, now: float) -> None:
        assert request.upstream
        request.state = STREAMING
        if status >= 500:
            self.upstreams.failed(request.upstream, now)
            return
        if request.upstream.failures:
            self.upstreams.succeeded(request.upstream)
        if request.busy_upstreams:
            self.throttling.accepted(request, now)

    def finished(self, request: Request, work: float, now: float) -> None:
        """The request is over, and has cost its upstream `work`."""
        if request.state is DONE:
            return
        del self.requests[request.job]
        self._release(request, work, now)
        request.state = DONE
        if self.ended:
            self.ended(request)
        if self.queue.jobs:
            self._send_queued(now)

    def busy(self, request: Request, retry_after: float, now: float) -> bool:
        """Handle a backend's 429 or 503. Return whether the request goes to another backend instead."""
        upstream = request.upstream
        assert upstream
        if request.slotless or not self.throttling.refused(request, upstream, now + retry_after, now):
            return False
        upstream.abandon(request)
        self.throttling.start_provisional_backoff(request, now)
        self._release(request, 0.0, now)
        self._place(request, now)
        return True

    def lost(self, request: Request, reason: str, delivered: bool, now: float) -> None:
        """No answer will come. Unless the whole request was `delivered`, it cannot have run."""
        upstream = request.upstream
        assert upstream
        self.upstreams.failed(upstream, now)
        self._release(request, request.job.size, now)

        def give_up(obstacle: str, now: float) -> None:
            detail = f"{upstream.view.name} was lost ({reason}); {obstacle}"
            self.refuse(request, Refusal(502, detail, "worker_lost"), now)

        if obstacle := self.retries.claim(request, upstream, delivered, self.router.members):
            give_up(obstacle, now)
            return
        request.tried += (upstream.view,)
        if too_risky(request, self.router.members):
            obstacle = "two workers have failed while running it, so it is not sent to the last one"
            patience = _SECOND_WORKER_WAIT * self.retries.settings.heartbeat_timeout
            self.timers.set(request, now + patience, partial(give_up, obstacle))
            self._enqueue(request, UNSERVED, now)
        else:
            self._place(request, now)
        self._send_queued(now)

    # Sending.

    def _place(self, request: Request, now: float) -> None:
        """Send a request that is neither in the queue nor at an upstream, or put it in the queue."""
        job, router = request.job, self.router
        if self.sole:
            self._send(request, (), now)
            return
        workers: Sequence[WorkerView] = router.members
        if not workers or job.slots > 1 or job.placement is not ANYWHERE:
            workers = router.able(job)
        if router.learns and request.state is NEW:
            router.observe(job, now)
        if not workers:
            self._await_upstream(request, now)
        elif self.queue.limits_slots and not request.slotless:
            was_waiting = request.state in (DEFERRED, UNSERVED)
            self._enqueue(request, QUEUED, now)
            if not was_waiting:  # Else others may follow, and all must be in the queue before the first leaves it.
                self._send_queued(now)
        else:
            self._send(request, workers, now)

    def _send(self, request: Request, workers: Sequence[WorkerView], now: float) -> None:
        try:
            if not (upstream := self.sole):
                if request.tried:
                    workers = [each for each in workers if each not in request.tried] or workers
                elif (d := self.router.policy.sample_size) and workers is self.router.members:
                    workers = self.upstreams.candidates(d, now)
                if request.slotless:
                    view = min(workers, key=lambda each: each.used / each.slots)
                else:
                    view, request.counted = self.router.assign(request.job, workers, now), True
                upstream = self.upstreams.present[view]
            request.state, request.upstream, request.sent = SENT, upstream, now
            upstream.start(request)
        except Exception as error:
            self.crashed(request, error, now)

    def _release(self, request: Request, work: float, now: float) -> None:
        """Take the request out of the queue, or off its upstream."""
        upstream, request.upstream = request.upstream, None
        if self.queue.limits_slots or self.queue.jobs:
            self.queue.discard(request.job, now)
        if not upstream:
            self.timers.cancel(request)
            return
        if request.counted:
            request.counted = False
            self.router.release(request.job, upstream.view, work, now)
        upstream.released(request, now)

    # Waiting.

    def _enqueue(self, request: Request, state: State, now: float) -> None:
        request.state = state
        try:
            self.queue.push(request.job, request.job.placement if state is QUEUED else state, now)
        except Exception as error:
            self.crashed(request, error, now)

    def _send_queued(self, now: float) -> None:
        if self._sending:  # A request has ended as it was sent. The loop that sent it goes on.
            return
        self._sending = True
        try:
            while ready := self.queue.pop(now):
                self._send(self.requests[ready[0]], ready[1], now)
        finally:
            self._sending = False
        if self.queue.has_favourites:
            self._review_soon(now)

    def _await_upstream(self, request: Request, now: float) -> None:
        """Health and metadata requests fail at once. Others wait for `--queue-timeout`."""
        settings = self.retries.settings

        def give_up(now: float) -> None:
            why = "; ".join(f"{name}: {problem}" for name, problem in list(self.upstreams.problems.items())[:3])
            what = "backend is up" if settings.backend else "worker is connected"
            waited = f" after {format_time(patience)} (--queue-timeout)" if patience else ""
            detail = f"no {what} for the job{waited}" + (why and f": {why}")
            self.refuse(request, Refusal(503, detail, "no_worker"), now)

        if patience := 0.0 if request.slotless else settings.queue_timeout:
            self.timers.set(request, now + patience, give_up)
            self._enqueue(request, UNSERVED, now)
        else:
            give_up(now)

    def _place_again(self, request: Request, now: float) -> None:
        self._release(request, 0.0, now)
        self._place(request, now)

    def _review_soon(self, now: float) -> None:
        if self not in self.timers.actions:
            self.timers.set(self, now + max(_REVIEW, COST_OF_COUNTING * len(self.requests)), self._review)

    def _review(self, now: float) -> None:
        for request in [self.requests[job] for job in reversed(self.queue.lane(DEFERRED))]:
            if request.state is DEFERRED and self.overload.defers(request, now):
                self._review_soon(now)
            elif request.state is DEFERRED:
                self._place_again(request, now)
        self._send_queued(now)

    def _regroup(self, now: float) -> None:
        """Upstreams have come or gone, so a request may have lost its last one, or got its first."""
        router, served = self.router, dict[object, bool]()
        known = all(self.upstreams.present[view].has_slots for view in router.members)
        self.overload.resize(router.members if known else [])
        self.regrouped()

        def is_served(job: Job) -> bool:
            if (need := (job.slots, job.placement.model)) not in served:
                served[need] = bool(router.able(job))
            return served[need]

        for request in [self.requests[job] for job in (*self.queue.lane(UNSERVED), *self.queue.jobs)]:
            can_go = is_served(request.job) and not (
                request.state is UNSERVED and too_risky(request, router.members)
            )
            if request.state is (UNSERVED if can_go else QUEUED):
                self._place_again(request, now)
        self._send_queued(now)

"""Health: which upstreams the policy may choose from.

An upstream that fails fast looks idle, and would attract ever more jobs. After a run of failures it is ejected, for
twice as long each time. So is one that says that it is busy, for as long as it asks. An ejected upstream is still
used if no other serves its models.
"""

import logging
from collections.abc import Callable, Iterable
from functools import partial

import msgspec

from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.core.timers import Timers
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import WorkerView
from sizewise.wire.messages import Subscribe

log = logging.getLogger(__name__)

_FAILURES = 5
_FIRST_EJECTION, _LONGEST_EJECTION = 1.0, 30.0


class UpstreamSet:
    def __init__(self, router: Router, timers: Timers, changed: Callable[[float], None]) -> None:
        self._router, self._timers, self._changed = router, timers, changed
        self.present: dict[WorkerView, Upstream] = {}
        """Those that are connected and take jobs."""
        self.ejected: set[Upstream] = set()
        self.problems: dict[str, str] = {}
        """Why each of the others is absent, by name."""
        self._next_ejection: dict[Upstream, float] = {}
        self._subscribed: dict[Upstream, Subscribe] = {}

    def join(self, upstreams: Iterable[Upstream], now: float) -> None:
        if new := [each for each in upstreams if each.view not in self.present]:
            for upstream in new:
                self.present[upstream.view] = upstream
                self.problems.pop(upstream.view.name, None)
            self.update(now)

    def leave(self, upstreams: Iterable[Upstream], now: float) -> None:
        if gone := [each for each in upstreams if self.present.pop(each.view, None)]:
            for upstream in gone:
                self._next_ejection.pop(upstream, None)
                self.ejected.discard(upstream)
                self._timers.cancel(upstream)
            self.update(now)

    def succeeded(self, upstream: Upstream) -> None:
        upstream.failures = 0
        self._next_ejection.pop(upstream, None)

    def failed(self, upstream: Upstream, now: float) -> None:
        upstream.failures += 1
        if upstream.failures < _FAILURES or upstream in self.ejected or upstream.view not in self.present:
            return
        # If all fail alike the fault is in the requests, and taking capacity away would only add to it.
        if 2 * len(self.ejected) < len(self.present) - 1 and any(not u.failures for u in self.present.values()):
            self.eject(upstream, f"{upstream.failures} jobs in a row failed", now)

    def eject(self, upstream: Upstream, why: str, now: float) -> None:
        seconds = self._next_ejection.get(upstream, _FIRST_EJECTION)
        log.warning("sending nothing to %s for %g s: %s", upstream.view.name, seconds, why)
        self._next_ejection[upstream] = min(2 * seconds, _LONGEST_EJECTION)
        self.eject_until(upstream, now + seconds, now)

    def eject_until(self, upstream: Upstream, until: float, now: float) -> None:
        """Replace whatever was decided before. A time that has passed brings the upstream back."""
        if ejects := until > now and upstream.view in self.present:
            self._timers.set(upstream, until, partial(self.eject_until, upstream, until))
        else:
            self._timers.cancel(upstream)
        if ejects != (upstream in self.ejected):
            self.ejected ^= {upstream}
            self.update(now)

    def update(self, now: float, new_policy: bool = False) -> None:
        """Give the router its members, and ask each for the messages that the policy needs."""
        upstreams, ejected = sorted(self.present.values(), key=lambda each: each.order), self.ejected
        if ejected:
            served = {model for each in upstreams if each not in ejected for model in each.view.models or [""]}
            upstreams = [u for u in upstreams if u not in ejected or not served.issuperset(u.view.models or [""])]
        self._router.set_members([each.view for each in upstreams])
        wants = self._router.policy.wants
        if wants.only_news and len(upstreams) == 1:  # There is nothing to choose, so heartbeats are news enough.
            wants = msgspec.structs.replace(wants, reports=False)
        before, self._subscribed = self._subscribed, dict.fromkeys(upstreams, wants)
        for upstream in upstreams:
            if new_policy or before.get(upstream) != wants:
                upstream.subscribe(wants)
        self._changed(now)

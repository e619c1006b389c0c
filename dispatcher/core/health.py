"""Which upstreams the policy may choose from, and which messages each is asked for.

An upstream that fails fast looks idle, and would attract ever more jobs. After a run of failures it is ejected, for
twice as long each time. So is one that says that it is busy, for as long as it asks. An ejected upstream is still
used if no other serves its models.
"""

import logging
from collections.abc import Callable, Iterable
from functools import partial

from msgspec.structs import replace

from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.core.samples import Samples
from sizewise.dispatcher.core.subset import SMALL_CLUSTER, Subset
from sizewise.dispatcher.core.timers import Timers
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import WorkerView
from sizewise.wire.messages import Message, Place, QueueLength, Subscribe

log = logging.getLogger(__name__)

_FAILURES = 5
_FIRST_EJECTION, _LONGEST_EJECTION = 1.0, 30.0
_STANDBY = Subscribe(place=True, standby=True)
_FEW_DISPATCHERS = 4
"""Up to this many, hearing from every worker takes no more messages than choosing which to hear from."""


class UpstreamSet:
    def __init__(self, router: Router, timers: Timers, changed: Callable[[float], None]) -> None:
        self._router, self._timers, self._changed = router, timers, changed
        self.present: dict[WorkerView, Upstream] = {}
        """Those that are connected and take jobs."""
        self.ejected: set[Upstream] = set()
        self.problems: dict[str, str] = {}
        """Why each of the others is absent, by name."""
        self._next_ejection: dict[Upstream, float] = {}
        self.subset, self.samples = Subset(), Samples(router.rng, self._watch)
        self.subset_size: int | str | None = None
        """As `--subset` gives it."""
        self.sampling = False
        """Whether only the workers of the next samples report."""
        self._subscribed: dict[Upstream, Subscribe] = {}
        self._wants = self._unwatched = Subscribe()

    @property
    def uses_subset(self) -> bool:
        return self.subset_size != "all" and bool(self.subset_size or self._router.policy.subsets)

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
                self.subset.places.pop(upstream.view, None)
                self.ejected.discard(upstream)
                self._timers.cancel(upstream)
            self.update(now)

    def receive(self, worker: WorkerView, message: Message, now: float) -> QueueLength | None:
        """Take in what a worker says of itself. Returns the answer, if it asks for one."""
        if type(message) is not Place:
            return self._router.receive(worker, message, now)
        if worker in self.present:
            self.subset.places[worker] = message.place
            if len(self.present) > (self.subset.size or SMALL_CLUSTER) and self not in self._timers.actions:
                self._timers.set(self, now, self.update)  # Once for all the places that come together.
        return None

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
        members, wants = [each.view for each in upstreams], self._router.policy.wants
        self.subset.size, self.subset.adapts = self.subset_size if type(self.subset_size) is int else None, False
        standby = set[WorkerView]()
        if self.uses_subset:
            standby, wants = set(members) - self.subset.choose(members), replace(wants, place=True)
        self._router.set_members(members := [each for each in members if each not in standby], now)
        if wants.only_news and len(members) == 1:  # There is nothing to choose, so heartbeats are news enough.
            wants = replace(wants, reports=False)
        self._wants, self._unwatched, self.sampling = wants, replace(wants, reports=False), self._can_sample()
        self.samples.clear()
        before, usual = self._subscribed, self._unwatched if self.sampling else wants
        self._subscribed = {each: _STANDBY if each.view in standby else usual for each in upstreams}
        for upstream, asked in self._subscribed.items():
            if new_policy or before.get(upstream) != asked:
                upstream.subscribe(asked)
        self._changed(now)

    def candidates(self, d: int, now: float) -> list[WorkerView]:
        """Return the candidates for a policy that looks at only d of the members."""
        if self.sampling != self._can_sample():  # Reports have told of more dispatchers, or of fewer.
            self.sampling = not self.sampling
            self._timers.set(self, now, self.update)
        elif self.sampling and self not in self._timers.actions:
            return self.samples.take(self._router.members, d, now)
        return self._router.members

    def _can_sample(self) -> bool:
        router = self._router
        few = router.dispatchers <= _FEW_DISPATCHERS or len(router.members) <= SMALL_CLUSTER
        return not few and (router.policy.sample_size or SMALL_CLUSTER) < SMALL_CLUSTER

    def _watch(self, worker: WorkerView) -> None:
        upstream, wants = self.present[worker], self._wants if worker in self.samples.watched else self._unwatched
        self._subscribed[upstream] = wants
        upstream.subscribe(wants)

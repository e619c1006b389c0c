"""Health: which upstreams the policy may choose from.

An upstream that fails fast looks idle, and would attract ever more jobs. After a run of failures it is set
aside, for twice as long each time. So is one that says that it is busy, for as long as it asks. Those set aside are
still used if nobody else is left to serve their models.
"""

import asyncio
import logging
from collections.abc import Callable

import msgspec

from sizewise.dispatcher.policies import Policy
from sizewise.dispatcher.relaying.flight import Upstream
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import WorkerView
from sizewise.wire.messages import Subscribe

log = logging.getLogger(__name__)

_FAILURES = 5
_FIRST_REST, _LONGEST_REST = 1.0, 30.0


class Roster:
    def __init__(self, router: Router, changed: Callable[[], None]) -> None:
        self._router, self._changed = router, changed
        self.present: dict[WorkerView, Upstream] = {}
        """Those that are connected and take jobs."""
        self.aside: dict[Upstream, asyncio.TimerHandle] = {}
        self._rests: dict[Upstream, float] = {}
        self.problems: dict[str, str] = {}
        """Why each of the others is absent, by name."""

    def join(self, upstream: Upstream) -> None:
        if upstream.view not in self.present:
            self.present[upstream.view] = upstream
            self.problems.pop(upstream.view.name, None)
            self.update()

    def leave(self, upstream: Upstream) -> None:
        if self.present.pop(upstream.view, None):
            self._rests.pop(upstream, None)
            if timer := self.aside.pop(upstream, None):
                timer.cancel()
            self.update()

    def set_policy(self, policy: Policy) -> None:
        self._router.set_policy(policy)
        for upstream in self.present.values():
            upstream.subscribe(self._wants)
        self._changed()

    def succeeded(self, upstream: Upstream) -> None:
        upstream.failures = 0
        self._rests.pop(upstream, None)

    def failed(self, upstream: Upstream) -> None:
        upstream.failures += 1
        if upstream.failures < _FAILURES or upstream in self.aside or upstream.view not in self.present:
            return
        # If all fail alike the fault is in the requests, and taking capacity away would only add to it.
        if 2 * len(self.aside) < len(self.present) - 1 and any(not u.failures for u in self.present.values()):
            why = f"{upstream.failures} jobs in a row failed"
            self.set_aside(upstream, why)

    def set_aside(self, upstream: Upstream, why: str) -> None:
        rest = self._rests.get(upstream, _FIRST_REST)
        log.warning("sending nothing to %s for %g s: %s", upstream.view.name, rest, why)
        self._rests[upstream] = min(2 * rest, _LONGEST_REST)
        self.rest(upstream, rest)

    def rest(self, upstream: Upstream, seconds: float) -> None:
        """Set it aside for so long from now, whatever was decided before."""
        if timer := self.aside.pop(upstream, None):
            timer.cancel()
        if seconds and upstream.view in self.present:
            self.aside[upstream] = asyncio.get_running_loop().call_later(seconds, self.rest, upstream, 0.0)
        if bool(timer) != (upstream in self.aside):
            self.update()

    def update(self) -> None:
        # By name, so that every dispatcher gives the same worker the same place, as sita-e needs.
        views = sorted(self.present, key=lambda view: view.name)
        before, wanted = set(self._router.members), self._wants
        resting = {upstream.view for upstream in self.aside}
        served = {model for view in views if view not in resting for model in view.models or [""]}
        self._router.set_members([v for v in views if v not in resting or not served.issuperset(v.models or [""])])
        for view in self._router.members:
            if view not in before or self._wants != wanted:
                self.present[view].subscribe(self._wants)
        self._changed()

    @property
    def _wants(self) -> Subscribe:
        """With one worker there is nothing to choose. A forecast and the heartbeats do for the status page."""
        wants = self._router.policy.wants
        alone = wants.only_news and len(self._router.members) == 1
        return msgspec.structs.replace(wants, reports=False) if alone else wants

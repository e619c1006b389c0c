"""Turns out of rank, so that being passed over cannot do lasting harm.

A paused request may hold a lock that a sleeping one wants, and nothing shows who waits for whom. And under lasting
load, a request that is only a little larger than the rest would never run. So one request at a time may run beside
those that have the slots. At worst the machine is then shared as it would be without a scheduler.

With many requests paused, those turns would come too seldom, and a lease or a transaction could expire. So a
request that has been paused for too long, in proportion to its CPU time, is overdue. One overdue request for each
slot runs beside the others until it has caught up. One tenant gets half of those places, so that its
flood cannot take the others' time.

The kernel knows nothing of `--priority`, and may take such a turn from any core. So while a request of a higher
priority runs, the turn is taken in the slot of one of the tenant's other requests, and the two alternate there.
"""

import math
from collections.abc import Collection, Iterable, Sequence

from sizewise.worker.pool.core.request import PAUSED, RUNNING, Request
from sizewise.worker.pool.core.rules import Rules


class StarvationGuard:
    def __init__(self, rules: Rules, slots: int, speed: float) -> None:
        self._rules, self._slots, self._speed = rules, slots, speed
        self._current: Request | None = None
        self._until = 0.0
        self._next_turn = -math.inf

    def choose(self, passed_over: Collection[Request], sleepers: Iterable[Request], now: float) -> Request | None:
        """The one of `passed_over` that is to run all the same."""
        if self._current in passed_over and now < self._until:
            return self._current
        if now < self._next_turn:
            return None
        rules = self._rules
        fell_asleep = (each.since for each in sleepers if each.since < now - rules.lock_patience)
        blocked_at = max(fell_asleep, default=-math.inf)

        def due(request: Request) -> float:
            may_hold_lock = request.began < blocked_at
            if request.state is RUNNING:
                return now if may_hold_lock and request is self._current else math.inf
            since = request.since if request.state is PAUSED else request.job.arrival
            patience = rules.unwanted_patience if request.unwanted else rules.patience
            return since + (rules.lock_patience if may_hold_lock else patience)

        def place(request: Request) -> tuple[bool, float]:
            return request.began >= blocked_at, request.last_turn

        self._current = min((each for each in passed_over if due(each) <= now), key=place, default=None)
        self._until = now + rules.turn
        if self._current:
            self._current.last_turn = now
        return self._current

    def overdue(self, passed_over: Iterable[Request], chosen: Sequence[Request], now: float) -> list[Request]:
        rules, priority = self._rules, max((each.job.priority for each in chosen), default=0.0)

        def excess(request: Request) -> float:
            allowed = rules.pause_ratio * request.job.age / self._speed + rules.pause_slack
            return request.paused_time(now) - allowed

        late = [each for each in passed_over if not each.unwanted and each.job.priority >= priority]
        found: list[Request] = []
        for each in sorted((each for each in late if excess(each) > 0), key=excess, reverse=True):
            if 2 * sum(other.job.tenant == each.job.tenant for other in found) < self._slots:
                found.append(each)
        return found[: self._slots]

    def displace(self, extra: Request, chosen: Sequence[Request], unequal: bool) -> Request | None:
        """The one of `chosen` that is paused for the turn of `extra`, if any. The turn after is its own.

        `unequal` says that some of them are low for good, and so would get no time beside the others.
        """
        job = extra.job
        if not (unequal or any(each.job.priority > job.priority for each in chosen)):
            return None
        peers = (each for each in reversed(chosen) if each.job.priority <= job.priority)
        eligible = (each for each in peers if unequal or each.job.tenant == job.tenant)
        if displaced := min(eligible, key=lambda each: each.low, default=None):
            self._next_turn = self._until + self._rules.turn
        return displaced

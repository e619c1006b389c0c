"""Refusing at once what cannot finish in time. No I/O happens here.

A job finishes by the sooner of two ways. In the size order it waits for the smaller work that is here, and gets
the capacity that smaller arrivals leave. In its guaranteed share it waits only for its own flow. So the tenant that
is over its share is the first to be refused.

A deadline is stated, or else learned from the clients that leave. A learned one refuses only under lasting
overload, which is when the work that was offered would by now have built a backlog longer than that deadline. Short
of that, it only keeps a job from being started.
"""

import math
from bisect import bisect_right
from collections import OrderedDict, defaultdict
from collections.abc import Collection
from itertools import accumulate

from sizewise.config.units import format_time
from sizewise.dispatcher.router import Router
from sizewise.errors import Refusal
from sizewise.model.job import TINY, Job

_MEMORY = 10.0
"""Seconds over which the rates of arriving work are averaged."""
_MARGIN = 0.7
"""The share of a learned deadline that a job may be expected to take. A client that leaves wastes all its work."""
_DISPROVED = 1.1
"""A client that waits this many times as long as those that left shows that their patience is not the rule."""
_SHORTEST_PATIENCE, _PATIENCE_LASTS = 1.0, 120.0
"""Seconds. A client that leaves sooner has changed its mind, and has not timed out."""
_MIN_TENANTS, _MAX_ROUTES, _MAX_TENANTS = 3, 1000, 16
"""Tenants that must have left a route before that says anything of other tenants; and bounds on the table."""
_TRY_AGAIN = 10.0
"""Seconds after which a route whose jobs all seem too large gets one through, so that its size is learned anew."""


class Patience:
    """How long clients wait, by route and tenant."""

    def __init__(self) -> None:
        self.routes: OrderedDict[str, dict[str, tuple[float, float]]] = OrderedDict()
        """For each tenant, after how long a client left, and when."""

    def left(self, job: Job, now: float) -> None:
        if (waited := now - job.arrival) >= _SHORTEST_PATIENCE:
            tenants = self.routes.setdefault(job.route, {})
            tenants[job.tenant] = max(waited, self._of(tenants.pop(job.tenant, None), now)), now
            if len(tenants) > _MAX_TENANTS:
                del tenants[next(iter(tenants))]
            if len(self.routes) > _MAX_ROUTES:
                self.routes.popitem(last=False)

    def answered(self, job: Job, now: float) -> None:
        """A client that has waited for longer disproves what those that left have shown."""
        if tenants := self.routes.get(job.route):
            for tenant in [
                each for each, (waited, _) in tenants.items() if now - job.arrival > _DISPROVED * waited
            ]:
                if tenant == job.tenant or job.tenant not in tenants:
                    del tenants[tenant]

    def of(self, job: Job, now: float) -> float:
        if not (tenants := self.routes.get(job.route)):
            return math.inf
        if own := self._of(tenants.get(job.tenant), now):
            return own
        others = [waited for each in tenants.values() if (waited := self._of(each, now))]
        return max(others) if len(others) >= _MIN_TENANTS else math.inf

    @staticmethod
    def _of(entry: tuple[float, float] | None, now: float) -> float:
        return entry[0] if entry and now < entry[1] + _PATIENCE_LASTS else 0.0


class _Backlog:
    """The work that is here. A long one is counted only now and then, with the jobs admitted since added to it."""

    def __init__(self, router: Router, jobs: Collection[Job], now: float) -> None:
        self.oldest = min((job.arrival for job in jobs), default=now)
        self.expires = now + 2e-5 * len(jobs)
        sizes = [(job.size, job.size * job.slots) for job in router.held.items]
        for view in router.members:
            remaining = view.remaining(now)
            sizes += [(left, left * view.used / len(remaining)) for left in remaining]
        sizes.sort()
        self._sizes, self._sums = [size for size, _ in sizes], [0.0, *accumulate(work for _, work in sizes)]
        self._since = 0.0
        self._flows: dict[str, dict[str, float]] = {}
        self._weights = 0.0
        for job in jobs:
            self.add(job)
        self._since = 0.0

    def add(self, job: Job) -> None:
        self._since += job.size * job.slots
        self._weights += 0.0 if job.tenant in self._flows else job.weight
        routes = self._flows.setdefault(job.tenant, {})
        routes[job.route] = routes.get(job.route, 0.0) + job.size * job.slots

    def ahead_of(self, job: Job) -> float:
        return self._sums[bisect_right(self._sizes, 1.25 * job.size / job.priority)] + self._since

    def own_flow(self, job: Job) -> tuple[float, float]:
        """Its work, and its part of an equal share of everything."""
        routes = self._flows.get(job.tenant, {})
        weights = self._weights + (0.0 if routes else job.weight)
        return routes.get(job.route, 0.0), job.weight / weights / (len(routes) + (job.route not in routes))


class OverloadControl:
    def __init__(self, router: Router, jobs: Collection[Job]) -> None:
        """`jobs` are always those that have been admitted and are unanswered."""
        self._router, self._jobs = router, jobs
        self.patience = Patience()
        self.floor = self.capacity = 0.0
        """The guaranteed share; and the work that is done in a second, or 0 if that is not known."""
        self._excess = self._offered_at = 0.0
        """The work that would be waiting if none had been refused."""
        self._admitted: defaultdict[int, float] = defaultdict(float)
        """The recent work in each power of two of size."""
        self._span, self._faded_at = _MEMORY / 3, -math.inf
        self._backlog: _Backlog | None = None
        self._too_large_since: dict[str, float] = {}

    def admit(self, job: Job, now: float, timeout: float, deadline: float) -> bool:
        """Returns whether to start it, or raises `Refusal`. `deadline` is the client's own, as a time from now."""
        capacity, work = self.capacity, job.size * job.slots
        self._excess = (
            max(self._excess - (now - self._offered_at) * capacity, 0.0) + work * self._router.dispatchers
        )
        self._offered_at = now
        if now > self._faded_at + 1:
            self._fade(now)
        patience = self.patience.of(job, now) if self.patience.routes else math.inf
        if 20 * (self._excess / capacity + job.size) > min(timeout, deadline, patience):
            self._refuse_if_late(job, now, timeout, deadline, patience)
            if not self.may_start(job, now):
                return False
        self._admitted[math.frexp(job.size / job.priority + TINY)[1]] += work if work < capacity else capacity
        return True

    def may_start(self, job: Job, now: float) -> bool:
        """Unless its client is expected to leave before it ends."""
        waited, patience = now - job.arrival, self.patience.of(job, now)
        if waited > _DISPROVED * patience:
            self.patience.answered(job, now)
        elif patience < math.inf:
            ahead, expected = self._expected(job, now)
            limit = _MARGIN * patience if ahead else patience
            if waited + expected > limit and (ahead or waited):
                return False
        if self._backlog:
            self._backlog.add(job)
        return True

    def is_too_late(self, job: Job, now: float) -> bool:
        """For one that has waited already, and has not begun."""
        waited, patience = now - job.arrival, self.patience.of(job, now)
        return _MARGIN * patience - job.size < waited < patience and waited > patience / 10

    def _fade(self, now: float) -> None:
        if self._faded_at > -math.inf:
            kept = math.exp((self._faded_at - now) / _MEMORY)
            self._span = self._span * kept + _MEMORY * (1 - kept)
            for rank in self._admitted:
                self._admitted[rank] *= kept
        self._faded_at = now
        if self._excess > (most := 3 * _MEMORY * self.capacity):  # What was refused is soon forgotten.
            self._excess = min(self._excess, most + sum(job.size * job.slots for job in self._jobs))

    def _refuse_if_late(self, job: Job, now: float, timeout: float, deadline: float, patience: float) -> None:
        alone, (ahead, expected) = job.size / self._speed, self._expected(job, now)
        overloaded = self._excess - job.size * job.slots > patience * self.capacity
        if (
            alone > timeout
        ):  # It may be a stream, for which only the start counts; or its size may be in other units.
            timeout = timeout + alone if self._backlog and now > self._backlog.oldest + timeout / 4 else math.inf
        limits = {
            "--timeout": timeout,
            "Job-Deadline": deadline,
            "how long its clients have been waiting": _MARGIN * patience if overloaded else math.inf,
        }
        cause, limit = min(limits.items(), key=lambda each: each[1])
        if expected > limit and (ahead or (alone > deadline and not self._is_due_a_try(job, now))):
            wait = ahead / self.capacity
            detail = f"the request would take about {format_time(expected)}, which is too long ({cause})"
            raise Refusal(503, detail, retry_after=math.ceil(min(max(wait, 1), 3600)))
        self._too_large_since.pop(job.route, None)

    @property
    def _speed(self) -> float:
        return max(view.speed for view in self._router.members)

    def _expected(self, job: Job, now: float) -> tuple[float, float]:
        """The work ahead of the job, or 0 if that is slight beside its own; and the time that it will take."""
        if not self._backlog or now >= self._backlog.expires:
            self._backlog = _Backlog(self._router, self._jobs, now)
        backlog, speed = self._backlog, self._speed
        rank, capacity = math.frexp(job.size / job.priority + TINY)[1], self.capacity
        smaller = (
            sum(work for each, work in self._admitted.items() if each < rank)
            * self._router.dispatchers
            / self._span
        )
        ways = [(backlog.ahead_of(job), max(capacity - smaller, capacity / 100))]
        if self.floor:
            work, part = backlog.own_flow(job)
            ways.append((work, self.floor * part * capacity))
        times = [(max((ahead + job.size * job.slots) / rate, job.size / speed), ahead) for ahead, rate in ways]
        time, ahead = min(times)
        return ahead if ahead > job.size / 4 else 0.0, time

    def _is_due_a_try(self, job: Job, now: float) -> bool:
        if len(self._too_large_since) > _MAX_ROUTES:
            self._too_large_since.clear()
        return now > self._too_large_since.setdefault(job.route, now) + _TRY_AGAIN

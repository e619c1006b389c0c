"""Overload: which requests are refused, and which are deferred.

A request is refused only for a limit that somebody has stated, and only on sizes that are sure. For `--timeout`,
which few users think of as a deadline, the queue must also have stood for a while.

What is learned from clients that leave never refuses a request. Work that has begun cannot be taken back, so while
a route's clients are leaving, a request that would end too late for them is deferred, and the newest goes first. A
client that waits for longer than they did is served in its turn.

Each rule stays only because the simulated server does worse without it. `benchmarks/simulated/overload.py` takes
each out in turn, and gives this table.

| Rule        | Workload: 50 ms and 2 s requests on two slots | Figure                        | With | Without |
|-------------|-----------------------------------------------|-------------------------------|-----:|--------:|
| deferring   | load 1.5, and clients leave after 5 s         | useful work, % of the machine |   93 |      36 |
| `margin`    | the same                                      | the same                      |   93 |      40 |
| `outwaited` | the same, but one client in five waits        | the longest such wait, s      |   12 |     200 |
| `memory`    | load 0.9, and clients leave only at first     | the longest later wait, s     |   13 |    14.3 |
| `standing`  | 4 s at load 8, with sizes 3 times too large   | needless refusals             |    0 |      18 |
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from sizewise.config.units import format_time
from sizewise.dispatcher.core.request import DEFERRED, NEW, SENT, STREAMING, Request
from sizewise.dispatcher.view import WorkerView
from sizewise.errors import Refusal
from sizewise.model.job import TINY, Job

_MAX_ROUTES = 1000
COST_OF_COUNTING = 1e-4
"""Seconds for each request here, for which a count of the backlog is reused. A long queue then costs no more."""


@dataclass(frozen=True, kw_only=True)
class Rules:
    margin: float = 0.5
    """The share of its clients' patience that a request may be expected to take."""
    outwaited: float = 1.1
    """A client that has waited this many times as long as those that left is patient."""
    memory: float = 10.0
    """Seconds for which a client's leaving counts, and over which the arriving work is averaged."""
    standing: float = 0.25
    """The share of `--timeout` for which a queue must have stood before a request is refused for that."""


class _Backlog:
    """The work that some requests have left. The oldest that were sent are taken to be in service."""

    def __init__(self, requests: Iterable[Request], slots: int, speed: float, now: float) -> None:
        self.since: list[Job] = []
        """The jobs that have been added since it was counted."""
        self._flows: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._weights = 0.0
        works = []
        for request in requests:
            job, served = request.job, request.job.age
            if request.state is SENT and (slots := slots - job.slots) >= 0:
                served = served or (now - request.sent) * speed
            works.append((job.size / job.priority, left := max(job.size - served, 0.0) * job.slots))
            self._add_to_flow(job, left)
        works.sort()
        self._sizes, self._sums = [size for size, _ in works], [0.0, *accumulate(work for _, work in works)]
        self.expires = now + COST_OF_COUNTING * len(works)

    def add(self, job: Job) -> None:
        self.since.append(job)
        self._add_to_flow(job, job.size * job.slots)

    def _add_to_flow(self, job: Job, work: float) -> None:
        self._weights += 0.0 if job.tenant in self._flows else job.weight
        self._flows[job.tenant][job.route] += work  # type: ignore[assignment]

    def between(self, least: float, most: float) -> tuple[int, float]:
        """The count and the work of the jobs of these sizes."""
        low, high = bisect_left(self._sizes, least), bisect_right(self._sizes, most)
        new = [job.size * job.slots for job in self.since if least <= job.size / job.priority <= most]
        return high - low + len(new), self._sums[high] - self._sums[low] + sum(new)

    def own_flow(self, job: Job) -> tuple[float, float]:
        """The work of the job's tenant on its route, and the part of an equal share that this flow has."""
        routes = self._flows.get(job.tenant, Counter())
        weights = self._weights + (0.0 if routes else job.weight)
        return routes[job.route], job.weight / weights / (len(routes) + (job.route not in routes))


class Overload:
    def __init__(self, requests: Mapping[Job, Request], rules: Rules) -> None:
        self._requests, self._rules = requests, rules
        self.slots, self.capacity, self.speed, self.floor = 0, 0.0, 1.0, 0.0
        """Of the upstreams together, or 0 if unknown; the speed of the fastest; and the guaranteed share."""
        self._patience: OrderedDict[str, tuple[float, float]] = OrderedDict()
        """For each route, how long the last client to leave had waited, and until when that counts."""
        self._started: defaultdict[int, float] = defaultdict(float)
        """The recent work in each power of two of size."""
        self._faded_at = self._first_at = self._no_queue_at = math.inf
        self._backlogs: dict[bool, _Backlog] = {}

    def resize(self, workers: Sequence[WorkerView]) -> None:
        self.slots, self.capacity = sum(each.slots for each in workers), sum(each.capacity for each in workers)
        self.speed = max((each.speed for each in workers), default=1.0)

    # Refusing.

    def check(self, request: Request, timeout: float, deadline: float, now: float) -> None:
        """Raise `Refusal` if the request cannot begin its response within a stated limit."""
        job, standing = request.job, now > self._no_queue_at + self._rules.standing * timeout
        if not (standing or deadline < math.inf) or len(self._requests) < self.slots or not request.size_is_sure:
            return
        # A job that is larger than the timeout may be a stream, for which only the start counts.
        timeout = timeout + job.size * (job.size > timeout * self.speed) if standing else math.inf
        backlog = self._backlog(True, now)
        ahead, expected = self._expected(job, backlog, backlog.between(0.0, job.size / job.priority)[1], now)
        if ahead and expected > min(timeout, deadline):
            cause = "Job-Deadline" if deadline < timeout else "--timeout"
            detail = f"the request would take about {format_time(expected)}, which is too long ({cause})"
            raise Refusal(503, detail, retry_after=math.ceil(min(ahead / self.capacity, 3600)))

    # Deferring.

    def arrived(self, request: Request, now: float) -> bool:
        """Return whether to defer the new request."""
        job = request.job
        if len(self._requests) <= self.slots:
            self._no_queue_at = now
        if not now - 1 < self._faded_at <= now:
            kept = math.exp(min(self._faded_at - now, 0.0) / self._rules.memory)
            self._started = defaultdict(float, {rank: work * kept for rank, work in self._started.items()})
            self._faded_at, self._first_at = now, min(self._first_at, now)
        if (self._patience or self._backlogs) and self.defers(request, now):
            return True
        if request.size_is_sure:
            self._started[math.frexp(job.size / job.priority + TINY)[1]] += job.size * job.slots
        return False

    def client_left(self, job: Job, now: float) -> None:
        """A client that had no queue ahead of it has only changed its mind."""
        if len(self._requests) > self.slots:
            self._patience.pop(job.route, None)
            self._patience[job.route] = (waited := now - job.arrival), now + waited + self._rules.memory
            if len(self._patience) > _MAX_ROUTES:
                self._patience.popitem(last=False)

    def defers(self, request: Request, now: float) -> bool:
        """Return whether the request should wait. If not, it counts as ahead of the next."""
        job = request.job
        patience, until = self._patience.get(job.route, (0.0, now))
        if until < now:
            del self._patience[job.route]
        elif self.capacity and now - job.arrival < self._rules.outwaited * patience:
            backlog, size = self._backlog(False, now), job.size / job.priority
            like, _ = backlog.between(size / 2, size * 2)
            has_slot = (like + 1) * self.speed <= self._spare(job, now) or (
                not like and request.state is not DEFERRED
            )
            _, expected = self._expected(job, backlog, backlog.between(0.0, size * 2)[1], now)
            if not has_slot and now - job.arrival + expected > self._rules.margin * patience:
                return True
        self._backlogs = {sure: each for sure, each in self._backlogs.items() if now < each.expires}
        for sure, backlog in self._backlogs.items():
            if request.size_is_sure or not sure:
                backlog.add(job)
        return False

    # Estimating.

    def _backlog(self, sure: bool, now: float) -> _Backlog:
        if not (backlog := self._backlogs.get(sure)) or now >= backlog.expires or len(backlog.since) > 64:
            ahead = (
                each
                for each in self._requests.values()
                if each.state not in (NEW, DEFERRED, STREAMING) and not each.slotless and each.size_is_sure >= sure
            )
            backlog = self._backlogs[sure] = _Backlog(ahead, self.slots, self.speed, now)
        return backlog

    def _spare(self, job: Job, now: float) -> float:
        """The capacity that clearly smaller arrivals leave."""
        rank, memory = math.frexp(job.size / job.priority + TINY)[1], self._rules.memory
        span = memory * (1 - math.exp(-max(now - self._first_at, memory / 2) / memory))
        return self.capacity - sum(work for each, work in self._started.items() if each < rank - 1) / span

    def _expected(self, job: Job, backlog: _Backlog, smaller: float, now: float) -> tuple[float, float]:
        """The work ahead of the job and the time that it will take, by the sooner of its two ways.

        In the size order it waits for the `smaller` work, and gets the spare capacity. In its guaranteed share it
        waits only for its own flow. So the tenant that is over its share is the first to be refused.
        """
        work, part = backlog.own_flow(job)
        ways = (smaller, self._spare(job, now)), (work, self.floor * part * self.capacity)
        time, ahead = min(((ahead + job.size * job.slots) / max(rate, TINY), ahead) for ahead, rate in ways)
        return ahead, max(time, job.size / self.speed)

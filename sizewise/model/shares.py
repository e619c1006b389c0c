"""Guaranteed shares: small jobs go first, but only above a floor that every tenant and route is sure of.

A flow is one tenant's jobs on one route. The tenants that have jobs here split `floor` × the capacity by their
weights, and each tenant's flows split its part by their priorities. A flow earns credit at that rate, and pays for
the work that it is measured to get, in whatever order it got that. While a flow is not in debt it is owed service,
and its first job may go ahead of the size order.

As in start-time fair queueing (Goyal, Vin and Cheng, 1996), one virtual clock stands for all the earning. A flow's
`tag` is the virtual time at which it is out of debt. The owed go by the tag at which their job would end.

A flow that is in debt and whose queue stays long is a flood. While there is one, the floor is 1 for all the others.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

from sizewise.model.heap import Heap
from sizewise.model.job import Job

_DEFAULT_FLOOR = 0.5
TURN = 0.01
"""Seconds of work. A flow that is owed is served for this long at a time, since each switch has a cost."""
_MAX_BALANCE = 100
"""The most turns of credit or of debt; or one job, if that is more. A flow that is alone gains no credit."""
_CROWD, _FLOOD_TIME, _FLOOD_JOBS = 3, 2.0, 100
"""A flood has had more jobs than this for each slot, for so many seconds and while so many of them ended."""
_MAX_ABSENT = 4096
"""Flows that have no job here and whose balance is remembered."""


def share_floor(given: float | None, usual: bool = True) -> float:
    """Return `--fair-share` or its default. That is 0 for built-in tasks and other orders, as in their papers."""
    return _DEFAULT_FLOOR * usual if given is None else given


@dataclass(slots=True, eq=False)
class _Tenant:
    weight: float
    priorities: float = 0.0
    flows: int = 0


@dataclass(slots=True, eq=False)
class _Flow:
    key: Hashable
    tag: float
    tenant: _Tenant = field(init=False)
    priority: float = 1.0
    jobs: int = 0
    waiting: Heap[Job] = field(default_factory=Heap)
    """Its jobs that have not been taken."""
    crowded_since: float = math.inf
    crowded_for: int = 0
    """Since when it has had a long queue, and how many of its jobs have ended since."""

    @property
    def weight(self) -> float:
        return self.tenant.weight * self.priority / max(self.tenant.priorities, self.priority)


def _key_of(job: Job) -> Hashable:
    return job.tenant, job.route, job.priority, job.placement.model


class FairShares:
    """Call `advance` before any other method, whenever time has passed."""

    slots, speed = 1, 1.0

    def __init__(self, floor: float, rank: Callable[[Job], float], turn: float = TURN, slack: float = 0.0) -> None:
        """A job that can be preempted may first fall behind its share by `slack` × what it has left. It makes that
        up as it runs, and so ends no later. Meanwhile the burst that passed it over has often gone by itself."""
        self.floor, self.turn, self._rank, self._slack = floor, turn, rank, slack
        self._now = self._virtual = self._weights = 0.0
        self._tenants: dict[str, _Tenant] = {}
        self._flows: dict[Hashable, _Flow] = {}
        self.flow_of: dict[Job, _Flow] = {}
        self._owed: Heap[_Flow] = Heap()
        self._indebted: Heap[_Flow] = Heap()
        self._absent: Heap[_Flow] = Heap()
        self._floods: set[_Flow] = set()

    @property
    def contested(self) -> bool:
        return len(self._flows) - len(self._absent) > 1

    @property
    def most_slots(self) -> int:
        """That the guarantees need at once. The others are left to the size order."""
        return self.slots if self._floods else math.ceil(self.floor * self.slots)

    @property
    def next_due(self) -> float:
        """When the next flow will be out of debt. One that is served at just its rate is always about to be."""
        if not self._indebted.items:
            return math.inf
        return self._now + max((self._indebted.peek()[0] - self._virtual) / self._pace + 1e-9, self.turn / 4)

    @property
    def _pace(self) -> float:
        return self.floor * self.slots * self.speed / self._weights

    def is_contesting(self, job: Job) -> bool:
        """Whether the job's flow has jobs here, and so has another."""
        return self.contested and bool((flow := self._flows.get(_key_of(job))) and flow.jobs)

    def advance(self, now: float) -> None:
        if self._tenants and now > self._now:
            self._virtual += (now - self._now) * self._pace
        self._now = now
        while self._indebted.items and self._indebted.peek()[0] <= self._virtual:
            self._file(self._indebted.pop())
        while self._absent.items and (self._absent.peek()[0] <= self._virtual or len(self._absent) > _MAX_ABSENT):
            del self._flows[self._absent.pop().key]

    def add(self, job: Job) -> None:
        if not (flow := self._flows.get(key := _key_of(job))):
            flow = self._flows[key] = _Flow(key, self._virtual, priority=job.priority)
        if not flow.jobs:
            self._absent.discard(flow)
            if not (tenant := self._tenants.get(job.tenant)):
                tenant = self._tenants[job.tenant] = _Tenant(job.weight)
                self._weights += job.weight
            flow.tenant, tenant.flows, tenant.priorities = (
                tenant,
                tenant.flows + 1,
                tenant.priorities + job.priority,
            )
        flow.jobs += 1
        if flow.jobs > _CROWD * self.slots:
            flow.crowded_since = min(flow.crowded_since, self._now)
        self.flow_of[job] = flow
        self.put_back(job)

    def remove(self, job: Job) -> None:
        flow = self.flow_of.pop(job)
        flow.waiting.discard(job)
        flow.jobs -= 1
        flow.crowded_for += 1
        if flow.jobs < _CROWD * self.slots:
            flow.crowded_since, flow.crowded_for = math.inf, 0
            self._floods.discard(flow)
        elif (
            flow.crowded_for > _FLOOD_JOBS
            and self._now > flow.crowded_since + _FLOOD_TIME
            and flow.tag > self._virtual
        ):
            self._floods.add(flow)
        self._file(flow)
        if not flow.jobs:
            # A client that sends one job after another keeps its credit over the gap between them.
            self._absent.push(max(flow.tag, self._virtual + self.turn / flow.weight), flow)
            tenant = flow.tenant
            tenant.flows, tenant.priorities = tenant.flows - 1, tenant.priorities - flow.priority
            if not tenant.flows:
                self._weights -= self._tenants.pop(job.tenant).weight
        if not self._tenants:  # Nobody is kept waiting, so nothing is owed to anybody.
            self._flows, self._absent, self._virtual, self._weights = {}, Heap(), 0.0, 0.0

    def charge(self, job: Job, work: float) -> None:
        flow = self.flow_of[job]
        weight = flow.weight
        bound, tag = (
            max(_MAX_BALANCE * self.turn, job.size * job.slots) / weight,
            flow.tag + work * self._discount(flow) / weight,
        )
        flow.tag = min(max(tag, self._virtual - bound * self.contested), self._virtual + bound)
        if job in flow.waiting.items:
            flow.waiting.discard(job)
            flow.waiting.push(self._rank(job), job, job.arrival)
        self._file(flow)

    def owed(self, most: int = 1) -> Iterator[Job]:
        """The first job of each of the `most` flows that come first."""
        flows = [(self._owed.peek()[0], self._owed.pop()) for _ in range(min(most, len(self._owed)))]
        for key, flow in flows:
            self._owed.push(key, flow)
        return (flow.waiting.peek()[1] for _, flow in flows)

    def take(self, job: Job) -> None:
        """Stop offering a job, because it is being served."""
        self.flow_of[job].waiting.discard(job)
        self._file(self.flow_of[job])

    def put_back(self, job: Job) -> None:
        self.flow_of[job].waiting.push(self._rank(job), job, job.arrival)
        self._file(self.flow_of[job])

    def _file(self, flow: _Flow) -> None:
        self._owed.discard(flow)
        self._indebted.discard(flow)
        if not flow.waiting.items:
            return
        job, weight = flow.waiting.peek()[1], flow.weight
        left = abs(job.size - job.age) * job.slots
        slack = 0.0 if self._floods or left <= self.turn else self._slack * left
        if (due := flow.tag + slack / weight) > self._virtual:
            self._indebted.push(due, flow)
        elif (flow.jobs - len(flow.waiting)) * self.speed < self._pace * weight / self._discount(flow):
            self._owed.push(flow.tag + left / weight, flow)

    def _discount(self, flow: _Flow) -> float:
        return self.floor if self._floods and flow not in self._floods else 1.0


class TenantQuota:
    """The same floor for what is held and not consumed: places in a queue, bytes and processes."""

    def __init__(self, floor: float = 0.0) -> None:
        self.floor = floor
        self.held: dict[str, int] = {}
        self._weight_of: dict[str, float] = {}
        self._weights = 0.0

    def change(self, job: Job, amount: int) -> None:
        if (tenant := job.tenant) not in self.held:
            self.held[tenant], self._weight_of[tenant] = 0, job.weight
            self._weights += job.weight
        self.held[tenant] += amount
        if not self.held[tenant]:
            del self.held[tenant]
            weight = self._weight_of.pop(tenant)
            self._weights = self._weights - weight if self.held else 0.0

    def share(self, job: Job, limit: float) -> float:
        """What the job's tenant is sure of. A tenant that is alone has nobody to be protected from."""
        others = self._weights - self._weight_of.get(job.tenant, 0.0)
        return self.floor * limit * job.weight / (others + job.weight) if others > 0 else 0.0

    def is_within_share(self, job: Job, limit: float, more: int = 0) -> bool:
        return self.held.get(job.tenant, 0) + more <= math.ceil(self.share(job, limit))

"""Who may have a process, and the requests that wait for one.

While processes are plentiful, any request may. The last few are reserved, as Perséphone (SOSP 2021) reserves
cores, so that neither routes that hang nor one tenant can shut the others out. A route that has been quick and
holds no process is idle. Each idle route is kept one, and a few more are spare.

| A request                            | Must leave free                                       |
|--------------------------------------|-------------------------------------------------------|
| of an idle route                     | the last one, if another idle route was far quicker   |
| of a tenant that holds none          | those that are kept                                   |
| whose tenant holds none on its route | and one that is spare                                 |
| any other                            | and all that are spare                                |

A process that comes free goes to a tenant or a route that is below its guaranteed share, and else to the first in
rank. No event looks at more than the table of quick routes, whose size is fixed.
"""

import math
from collections import OrderedDict

from sizewise.model.heap import Heap
from sizewise.model.shares import TenantQuota
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.pool.core.request import Request
from sizewise.worker.runqueue import RunQueue

QUICK = 0.25
"""Seconds of running and sleeping, within which a request is quick."""
_MAX_QUICK_ROUTES = 64
_SHARED_CORE = 3
"""A request that only computes can take this many times its CPU time, if it is lowered or shares a core."""
_Flow = tuple[str, str]
"""A tenant and a route."""


class ProcessLimits:
    def __init__(self, processes: ProcessSet, reserve: bool, queue: RunQueue) -> None:
        self._slots, self._speed, self._scheduler = queue.slots, queue.speed, queue.scheduler
        self._reserve, self._growth = reserve, processes.growth
        self._watches_waits = processes.waits_take_processes and not processes.count_is_given
        self.resize(processes.most_requests)
        self._quick: dict[str, float] = {}
        """The shortest time of each route whose last request was quick."""
        self.waiting: Heap[Request] = Heap()
        self._waiting_in: dict[_Flow, Heap[Request]] = {}
        self._neediest: Heap[_Flow] = Heap()
        self._related: tuple[dict[str, OrderedDict[_Flow, None]], ...] = {}, {}
        """The flows that wait, by tenant and by route."""
        self.forget_holders()

    def resize(self, limit: int) -> None:
        self._limit = limit
        self._most_kept, self._spare = (limit // 4, (limit + 12) // 16) if self._reserve else (0, 0)

    def forget_holders(self) -> None:
        """New code has processes of its own, whatever the old ones are doing."""
        self._holders: set[Request] = set()
        self._uncounted: set[Request] = set()
        """Holders are only counted once processes are short, or somebody asks."""
        self._routes: dict[str, int] = {}
        """By route; and below, by flow and by tenant."""
        self._flows: dict[_Flow, int] = {}
        self._tenants = TenantQuota(self._scheduler.floor)
        for flow in self._waiting_in:
            self._refile(flow)

    @property
    def held(self) -> dict[str, int]:
        """The processes that each route holds."""
        self._count_all()
        return self._routes

    def allows(self, request: Request) -> bool:
        free, job = self._limit - len(self._holders), request.job
        if not self._may_grow(job.tenant, job.route):
            return False
        if free > self._most_kept + self._spare or len(self._holders) < self._slots:
            return True
        self._count_all()
        idle = {route: time for route, time in self._quick.items() if route not in self._routes}
        if job.route in idle:
            return free > (idle[job.route] > 2 * min(idle.values()))
        if (job.tenant, job.route) in self._flows:
            spare = self._spare
        else:
            spare = job.tenant in self._tenants.held and self._spare > 1
        return free > min(len(idle), self._most_kept) + spare

    def _may_grow(self, tenant: str, route: str) -> bool:
        """A tenant that holds no process on a congested route may go one beyond its limit, and so pass a flood."""
        if most := self._growth.congestion.limits.get(route):
            held = self.held.get(route, 0)
            if held > most or (held == most and (tenant, route) in self._flows):
                return False
        return self.fits(route)

    def fits(self, route: str) -> bool:
        """Whether there is memory for one more request of the route."""
        return self._growth.fits(route, self._holders)

    def next_allowed(self) -> Request | None:
        """The waiting request that is to get the next process."""
        if not self.waiting.items:
            return None
        while (top := self._neediest.peek())[0] != self._need(flow := top[1]):
            self._refile(flow)
        first, needy = self.waiting.peek()[1], self._waiting_in[flow].peek()[1]
        route_share = self._scheduler.floor * self._tenants.held.get(flow[0], 0) / (len(self._routes) or 1)
        owed = self._tenants.is_within_share(needy.job, self._limit, 1) or self._flows.get(flow, 0) < route_share
        return next(filter(self.allows, (needy, first) if owed else (first, needy)), None)

    def add_waiting(self, request: Request) -> None:
        self._count_all()
        job = request.job
        self.waiting.push(rank := (self._scheduler.rank(job), job.arrival), request)
        self._waiting_in.setdefault(flow := (job.tenant, job.route), Heap()).push(rank, request)
        for name, related in zip(flow, self._related, strict=True):
            related.setdefault(name, OrderedDict())[flow] = None
        self._refile(flow)

    def remove_waiting(self, request: Request) -> None:
        self.waiting.discard(request)
        self._waiting_in[flow := (request.job.tenant, request.job.route)].discard(request)
        if not self._waiting_in[flow]:
            del self._waiting_in[flow]
            self._neediest.discard(flow)
            for name, related in zip(flow, self._related, strict=True):
                del related[name][flow]
                if not related[name]:
                    del related[name]
        self._refile_related(flow)

    def acquire(self, request: Request) -> None:
        self._holders.add(request)
        request.began_within_base = len(self._holders) <= self._growth.base
        if self._waiting_in:
            self._count(request, 1)
        else:
            self._uncounted.add(request)

    def release(self, request: Request, now: float) -> None:
        if request not in self._holders:
            return
        route, took = request.job.route, request.running_time(now)
        if self._watches_waits:
            self._note_wait(request, took, now)
        self._holders.remove(request)
        if took > QUICK:
            self._quick.pop(route, None)
        elif took < self._quick.get(route, math.inf):
            self._quick[route] = took
            if len(self._quick) > _MAX_QUICK_ROUTES:
                del self._quick[max(self._quick, key=self._quick.__getitem__)]
        if request in self._uncounted:
            self._uncounted.remove(request)
        else:
            self._count(request, -1)

    def _note_wait(self, request: Request, took: float, now: float) -> None:
        route, congestion = request.job.route, self._growth.congestion
        wait = max(took - _SHARED_CORE * request.job.age / self._speed, 0.0)
        if len(self._holders) > self._growth.base or route in congestion.limits:
            congestion.ended(route, wait, request.began, self.held[route], now)
        elif request.began_within_base:
            congestion.ended_within_base(route, wait)

    def _count_all(self) -> None:
        while self._uncounted:
            self._count(self._uncounted.pop(), 1)

    def _count(self, request: Request, change: int) -> None:
        job = request.job
        if count := self._routes.pop(job.route, 0) + change:
            self._routes[job.route] = count
        if count := self._flows.pop(flow := (job.tenant, job.route), 0) + change:
            self._flows[flow] = count
        self._tenants.change(job, change)
        if self._waiting_in:
            self._refile_related(flow)

    def _refile_related(self, flow: _Flow) -> None:
        """A change also bears on its tenant's and its route's other flows. One of each can stand for the rest."""
        if flow in self._waiting_in:
            self._refile(flow)
        for name, related in zip(flow, self._related, strict=True):
            if name in related:
                self._refile(next(iter(related[name])))

    def _refile(self, flow: _Flow) -> None:
        self._neediest.discard(flow)
        self._neediest.push(self._need(flow), flow)

    def _need(self, flow: _Flow) -> tuple[object, ...]:
        """Lowest first, in the order of the table above."""
        (tenant, route), (rank, first) = flow, self._waiting_in[flow].peek()
        quickness = math.inf if route in self._routes else self._quick.get(route, math.inf)
        held = self._tenants.held.get(tenant, 0) / first.job.weight if flow in self._flows else 0.0
        too_large = not self._may_grow(tenant, route)
        return too_large, quickness, held, tenant in self._tenants.held, self._flows.get(flow, 0), rank

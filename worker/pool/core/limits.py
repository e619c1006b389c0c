"""Who may have a process, and the requests that wait for one.

While processes are plentiful, any request may. The last few are reserved, as Perséphone (SOSP 2021) reserves
cores, so that routes that hang cannot shut the others out:

| A request whose route                     | Must leave free                                    |
|-------------------------------------------|----------------------------------------------------|
| holds a process already                   | one for each idle quick route, and a few spare     |
| holds none, and has not been quick        | one for each idle quick route                      |
| holds none, and has been quick            | the last one, if an idle route has been far quicker |

No event looks at more than the table of quick routes, whose size is fixed.
"""

import math
from collections.abc import Callable

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from worker.pool.core.request import Request

QUICK = 0.25
"""Seconds of running and sleeping, within which a request is quick."""
_MAX_QUICK_ROUTES = 64


class ProcessLimits:
    def __init__(self, limit: int, slots: int, reserve: bool, rank: Callable[[Job], float]) -> None:
        self._limit, self._slots, self._rank = limit, slots, rank
        self._most_kept, self._spare = (limit // 4, (limit + 12) // 16) if reserve else (0, 0)
        self._holders: set[Request] = set()
        self.held: dict[str, int] = {}
        """How many of the holders each route has."""
        self._quick: dict[str, float] = {}
        """The shortest time of each route whose last request was quick."""
        self.waiting: Heap[Request] = Heap()
        self._waiting_on: dict[str, Heap[Request]] = {}
        self._idle_routes: Heap[str] = Heap()
        """Those that have a request waiting and hold no process, the quickest first."""

    def allows(self, request: Request) -> bool:
        free, route = self._limit - len(self._holders), request.job.route
        if free > self._most_kept + self._spare or len(self._holders) < self._slots:
            return True
        idle = [time for each, time in self._quick.items() if each not in self.held]
        kept = min(len(idle), self._most_kept)
        if route in self.held:
            return free > kept + self._spare
        if route in self._quick:
            return free > (self._quick[route] > 2 * min(idle))
        return free > kept

    def next_allowed(self) -> Request | None:
        """The waiting request that is to get the next process."""
        if self.waiting.items and self.allows(first := self.waiting.peek()[1]):
            return first
        if self._idle_routes.items and self.allows(
            first := self._waiting_on[self._idle_routes.peek()[1]].peek()[1]
        ):
            return first
        return None

    def add_waiting(self, request: Request) -> None:
        job = request.job
        rank = self._rank(job), job.arrival
        self.waiting.push(rank, request)
        self._waiting_on.setdefault(job.route, Heap()).push(rank, request)
        self._refile(job.route)

    def remove_waiting(self, request: Request) -> None:
        self.waiting.discard(request)
        self._waiting_on[route := request.job.route].discard(request)
        if not self._waiting_on[route]:
            del self._waiting_on[route]
        self._refile(route)

    def acquire(self, request: Request) -> None:
        self._holders.add(request)
        route = request.job.route
        self.held[route] = self.held.get(route, 0) + 1
        if route in self._waiting_on:
            self._refile(route)

    def release(self, request: Request, took: float) -> None:
        if request not in self._holders:
            return
        self._holders.remove(request)
        if count := self.held.pop(route := request.job.route) - 1:
            self.held[route] = count
        if took > QUICK:
            self._quick.pop(route, None)
        elif took < self._quick.get(route, math.inf):
            self._quick[route] = took
            if len(self._quick) > _MAX_QUICK_ROUTES:
                del self._quick[max(self._quick, key=self._quick.__getitem__)]
        if route in self._waiting_on:
            self._refile(route)

    def forget_holders(self) -> None:
        """New code has processes of its own, whatever the old ones are doing."""
        routes, self.held, self._holders = self.held, {}, set()
        for route in routes:
            self._refile(route)

    def _refile(self, route: str) -> None:
        self._idle_routes.discard(route)
        if route in self._waiting_on and route not in self.held:
            self._idle_routes.push((self._quick.get(route, math.inf), self._waiting_on[route].peek()[0]), route)

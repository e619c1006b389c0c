"""How far the pool may go beyond its base, which is the 2 × slots + 1 processes that gunicorn's manual advises.

Under gunicorn, that number also protects the database and the memory. Within the base, nothing here applies.

Beyond it:

1. No process is added if the connections that are kept to one server would then exceed the budget.
2. No process is added for a while, once a new one has failed on a route on which the older ones succeed.
3. No request starts, even in an idle process, unless its route's peak memory fits. Until a route has answered,
   its peak is unknown, so it starts no more requests while a base pool's worth of them are still computing.
4. A route gets more processes only while they bring more answers. `Congestion` decides that.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from sizewise.worker.pool.core.congestion import Congestion
from sizewise.worker.pool.core.request import PAUSED, RUNNING, Process, Request

T = TypeVar("T")

CONNECTION_BUDGET = 40
"""A default PostgreSQL allows 100."""
HOLD = 60.0
"""Seconds for which the pool stays at the size beyond which its processes failed."""
_NOTABLE_MEMORY = 32 * 2**20
_MOST_ROUTES = 1024


class Growth:
    def __init__(
        self, slots: int, budget: int | None = None, spare_memory: Callable[[], float] = lambda: math.inf
    ) -> None:
        """`spare_memory` gives bytes. It is asked only about routes that need much."""
        self.base, self._budget, self._spare_memory = 2 * slots + 1, budget, spare_memory
        self.forget()

    def forget(self) -> None:
        """New code has habits of its own."""
        self.congestion = Congestion(self.base)
        self._kept = Counter[str]()
        """By server: the most connections that one process has kept between requests."""
        self._working: OrderedDict[str, None] = OrderedDict()
        """The routes whose last answer from a proven process was no error."""
        self._peaks: OrderedDict[str, int] = OrderedDict()
        self._failed_beyond, self._held_until = math.inf, math.inf
        self._decide()

    def _decide(self) -> None:
        self.ceiling, self.reason = self._failed_beyond, "further processes have failed their first request"
        if self._budget and self._kept:
            [(server, each)] = self._kept.most_common(1)
            if self._budget // each < self.ceiling:
                self.ceiling = self._budget // each
                self.reason = (
                    f"each keeps {each} of the {self._budget} connections to {server} (--connection-budget)"
                )
        self.ceiling = max(self.ceiling, self.base)

    def keeps(self, connections: Mapping[str, int]) -> None:
        """A process that is between requests has so many, by server."""
        self._kept |= Counter(connections)
        self._decide()

    def answered(self, process: Process, route: str, count: int, now: float) -> bool:
        """One of `count` processes has ended a request. Returns whether it is one too many.

        A process that cannot reach the database fails at once, so it would soon get most of the requests.
        """
        if not process.failed:
            process.proven = True
            if route not in self._working:
                _remember(self._working, route, None)
        elif process.proven:
            self._working.pop(route, None)
        elif count > self.base and route in self._working:
            self._failed_beyond, self._held_until = min(count - 1, self._failed_beyond), now + HOLD
            self._decide()
            return True
        return False

    def tend(self, now: float) -> None:
        self.congestion.tend(now)
        if now > self._held_until:
            self._failed_beyond = self._held_until = math.inf
            self._decide()

    def uses_memory(self, request: Request, size: int) -> None:
        request.memory = max(request.memory, size)
        if size > self._peaks.get(request.job.route, _NOTABLE_MEMORY):
            _remember(self._peaks, request.job.route, size)

    def fits(self, route: str, begun: Collection[Request]) -> bool:
        """There must be room for it, for what those that have begun have yet to take, and for one more."""
        if len(begun) < self.base:
            return True
        if route not in self._working:
            unfinished = sum(each.job.route == route and each.state in (RUNNING, PAUSED) for each in begun)
            if unfinished >= self.base:
                return False
        if route not in self._peaks:
            return True
        promised = sum(max(self._peaks.get(each.job.route, 0) - each.memory, 0) for each in begun)
        return self._spare_memory() >= promised + 2 * self._peaks[route]


def _remember(table: OrderedDict[str, T], route: str, value: T) -> None:
    table[route] = value
    if len(table) > _MOST_ROUTES:
        table.popitem(last=False)

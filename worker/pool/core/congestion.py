"""More processes for a route must bring more answers.

A route that waits for a busy database gains nothing from more processes: each request only waits longer. So when a
route holds more than the base pool, and its requests wait twice as long as they do within that, it gets a
`ConcurrencyLimit`, as under `--backend-slots auto`. That starts at the base, and grows while it pays.
A route whose waits do not grow, as on a large HTTP API, is never limited.
"""

import math
from collections import OrderedDict

from sizewise.model.concurrency import ConcurrencyLimit

_LONGER, _WEIGHT = 2.0, 0.1
"""By what factor the waits must have grown; and the weight of one request in their moving averages."""
_NOTABLE = 0.005
"""Seconds. Shorter waits are mostly the kernel's and ours."""
_EXPIRY = 5.0
"""Seconds for which a limit stands after the route last came near it."""
_MOST_ROUTES = 1024


class _Waits:
    def __init__(self, first: float) -> None:
        self.usual = self.crowded = first
        self.limit: ConcurrencyLimit | None = None
        self.needed_at = -math.inf


class Congestion:
    def __init__(self, base: int) -> None:
        self._base = base
        self._routes: OrderedDict[str, _Waits] = OrderedDict()
        self.limits: dict[str, int] = {}
        """The most processes for each route that has a limit."""

    def ended_within_base(self, route: str, wait: float) -> None:
        """The pool was within its base when the request began, and is so now."""
        if waits := self._routes.get(route):
            waits.crowded = waits.usual = waits.usual + _WEIGHT * (wait - waits.usual)
        elif wait > _NOTABLE:
            self._routes[route] = _Waits(wait)
            if len(self._routes) > _MOST_ROUTES:
                self.limits.pop(self._routes.popitem(last=False)[0], None)

    def ended(self, route: str, wait: float, began: float, holders: int, now: float) -> None:
        """`holders` are the processes that the route holds, this request's included."""
        if not (waits := self._routes.get(route)):
            return
        if waits.limit:
            waits.limit.progress(1, began, 0, holders, now)
        elif holders > self._base:
            waits.crowded += _WEIGHT * (min(wait, 2 * _LONGER * waits.usual) - waits.crowded)
            if waits.crowded > _LONGER * max(waits.usual, _NOTABLE):
                waits.limit = ConcurrencyLimit(self._base)
        if waits.limit:
            self.limits[route] = waits.limit.limit
            if 2 * holders > waits.limit.limit:
                waits.needed_at = now

    def tend(self, now: float) -> None:
        for route in [each for each in self.limits if now > self._routes[each].needed_at + _EXPIRY]:
            del self.limits[route], self._routes[route]
